"""Settings, and the text files that users write."""

import json
import re

import numpy as np
import pytest

import onebit_doa
from onebit_doa import InputError
from pipeline.array_files.geometry_file import read_positions
from pipeline.settings import flag_of, options
from pipeline.settings.load import load_settings
from pipeline.settings.units import expand_range
from tests import scenes
from tests.replay_data.writers import sigmf_pair
from tests.support import ROOT, command, refusal

ENCODINGS = ["utf-8-sig", "utf-16", "utf-32", "cp1252"]


@pytest.mark.parametrize(
    ("name", "texts", "value"),
    [
        ("sample_rate", ["2400000", "2.4e6", "2.4M", "2.4 MS/s", "2400kHz", 2.4e6], 2.4e6),
        ("frequency", ["433.92MHz", "0.43392G"], 433_920_000),
        ("window", ["50ms", "0.05s"], (0.05, True)),
        ("window", ["1000", "1e3", "1k", 1000.0, np.int64(1000)], (1000, False)),
        ("spacing", ["17.3cm", "173 mm"], (pytest.approx(0.173), True)),
        ("sector", ["-30:45", (-30, 45)], (-30, 45)),
        ("http", ["8081", ":8081", "127.0.0.1:8081"], ("127.0.0.1", 8081)),
    ],
)
def test_values_as_people_write_them(name, texts, value):
    assert [getattr(load_settings({name: text}), name) for text in texts] == [value] * len(texts)


@pytest.mark.parametrize("text", ["", "nan", "-inf", "1e999", "9" * 5000, "²", "1,x", "\0"])
def test_nonsense_is_refused_by_every_setting_that_is_not_free_text(text):
    free_text = "array", "gpsd", "label", "emitter", "tiles_credit"
    for name, option in options().items():
        if option.kind.parse is not str and name not in free_text and option.kind.has_flag:
            with pytest.raises(InputError, match=f"^{flag_of(name)} is .*: give "):
                load_settings({name: text})


def test_ranges():
    assert expand_range("2,4:6,0:-0.3:-0.1") == ["2", "4", "5", "6", "0", "-0.1", "-0.2", "-0.3"]


@pytest.mark.parametrize("encoding", ["utf-16-le", "utf-16-be"])
def test_utf_16_with_no_mark_is_refused_by_name(encoding, tmp_path):
    (path := tmp_path / "doa.toml").write_text('station_id = "Zürich"', encoding)
    with pytest.raises(onebit_doa.InputError, match="UTF-16 with no byte order mark"):
        load_settings({"config": path})


@pytest.mark.parametrize("encoding", ENCODINGS)
def test_every_text_file_reads_the_same_however_it_is_saved(encoding, tmp_path):
    def save(name, text):
        (tmp_path / name).write_bytes(text.replace("\n", "\r\n").encode(encoding))
        return tmp_path / name

    save("array.csv", "Antenne ouest, mesurée\nx;y\n0;0\n0;0,5\n0;1\n0;1,5\n")
    save(
        "cal.json",
        json.dumps({"phases_deg": [0, 0, 0, 0], "note": "é"}, ensure_ascii=False, indent=1),
    )
    config = save(
        "doa.toml",
        'array = "array.csv" # à jour\ncalibration = "cal.json"\n'
        'frequency = 299792458\nstation_id = "Zürich"\n',
    )
    plain = list(onebit_doa.stream(meta := sigmf_pair(tmp_path / "x")))
    save(meta.name, meta.read_text().replace("{", '{"note": "é",\n', 1))
    assert list(onebit_doa.stream(meta, config=config)) == plain
    assert load_settings({"config": config}).station_id == "Zürich"


@pytest.mark.parametrize(
    "text",
    [
        "0,0.25\n-0.5,1.5",
        "0 0.25\n\n  -0.5\t1.5 # far\n",
        "My array, 2 elements\n\nElement,Y (m),X (m)\n1,0.25,0\n,,\n2,1.5,-0.5\n",
        "2024 roof survey\nX;Y\n0;0,25\n-0,5;1,5",
        'x_cm,y_cm\n"0","25"\n"-50","150,0"',
        "x [mm] y [mm]\n0 250\n-500 1500",
        "north 0 0,25\nsouth −0,5 1,5",
        "x,y,z\n0,.25,2\n-5e-1,+1.5,2",
        "# y_cm x_cm\n25 0\n150 -50",
        "# The x and y of each element\nArray 2\n0 0.25\n-0.5 1.5",
        "Antenna Y (left) [mm];X-pos (cm)\n250;0\n1500;-50",
        "0cm, 25cm\n-50cm, 1.5m",
        "left,forward\n0.25,0\n1.5,-0.5",
        "dy dx\n0.25 0\n1.5 -0.5",
        "# ypos,xpos\n0.25,0\n1.5,-0.5",
        "PosY;PosX\ncm;mm\n25;0\n150;-500",
        "y x\n[cm] [cm]\n25 0\n150 -50",
        "East,North,Up\n-0.25,0,3\n-1.5,-0.5,3",
        "x (east),y (north)\n-0.25,0\n-1.5,-0.5",
        "right,forward\n-0.25,0\n-1.5,-0.5",
        "channel,x,y\n1,-0.5,1.5\n0,0,0.25",
        "name,x,y,RX\nfar,-0.5,1.5,rx2\nnear,0,0.25,rx1",
        "# y x\n0.25,0\n1.5,-0.5",
        "left;forward\n0.25,0\n1.5,-0.5",
        "x,y\n# north, east\n0,0.25\n-0.5,1.5",
        "x,y,rx gain\n0,0.25,31\n-0.5,1.5,30",
        "x1,y1,port\n0,0.25,B\n-0.5,1.5,A",
        "#,x,y (cm)\n2,-50,150\n1,0,25",
        "# roof, north side\n# x is forward, y left\n0,0.25\n-0.5,1.5",
        "# north mast\n0 0.25\n-0.5 1.5",
        "Roof array\n0 0.25\n-0.5 1.5",
        "name,x,y\nfront,0,25e-2\nback,-0.5,1.5",
        'x,y,note\n0,0.25,"\n-0.5,1.5,"',
        '0,0.25 # mast, "tall\n-0.5,1.5 # 6"',
        "name,x,y\nAnt 1,0,0.25\nAnt 2,-0.5,1.5\nTotal,-0.5,1.75",
        "Ant 1,0,0.25\nAnt 2,-0.5,1.5",
        'name x y\n"Ant 1" 0 0.25\n"Ant 2" -0.5 1.5',
        "cm,cm\n0,25\n-50,150",
        "North east mast\n0,0.25\n-0.5,1.5",
        "x,y,433,868\n0,0.25,1,2\n-0.5,1.5,3,4",
        "front,0,25e-2\nback,-0.5,1.5",
        "x,y,end,side\n0,0.25,front,left\n-0.5,1.5,back,left",
        'x,y,note\n0,0.25,"two\nlines"\n-0.5,1.5,"and, two\nmore"',
    ],
)
def test_geometry_tables(text, tmp_path):
    (tmp_path / "a").write_text(text)
    assert [point[:2] for point in read_positions(tmp_path / "a")] == [(0, 0.25), (-0.5, 1.5)]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("0,0,0,25\n0,0,0,5", "line 1 .* ambiguous"),
        ("1,0,0.25\n2,0,0.5", "line 1 .* ambiguous"),
        ("0,0\n0,oops\n0,1", "line 2 .* not a position"),
        ("0,O.5\n0,1\n0,2", "line 1 .* not a position"),
        ("x (furlong),y (furlong)\n0,0\n0,1", "furlong"),
        ("NaN,0\n0,1\n0,2", "line 1 .* not a position"),
        ("x,y\n#REF!,0\n0,1\n0,2", "line 2 .* not a position"),
        ("name,x,y\n", "a header and no rows"),
        ("name x y\nAnt 1 0 1\nAnt 2 0 2", "line 2 has more cells"),
        ("0,0\nx,y\n0,1\n0,2", "line 1 .* above the header"),
        ("r,theta\n1,0\n1,90", "line 1 .* both x and y"),
        ("across,along\n1,0\n1,2", "line 1 .* both x and y"),
        ("# a,b\n1,0\n1,2", "line 1 .* both x and y"),
        ("# lateral (m), longitudinal (m)\n1,0\n1,2", "line 1 .* both x and y"),
        ("# y and x in metres\n1,0\n1,2", "line 1 .* both x and y"),
        ("# x = east, y = north\nx,y\n1,0\n1,2", "line 1 .* both x and y"),
        ("y,depth\n1,0\n1,2", "line 1 .* both x and y"),
        ("x,y\nλ,λ\n1,0\n1,2", "line 2 .* not a position"),
        ("channel,x,y\n0,1,0\n0,1,2", "channel column"),
        ("name,x,y\nfront,,1e-3\nleft,0,1\nback,0,2", "line 2 .* not a position"),
        ("front,,1e-3\nleft,0,1\nback,0,2", "line 1 .* not a position"),
        ("x,y\n0,0", "lists 1 position"),
    ],
)
def test_geometry_tables_that_are_not_clear(text, cause, tmp_path):
    (tmp_path / "a").write_text(text)
    with pytest.raises(InputError, match=cause):
        read_positions(tmp_path / "a")


def test_a_channel_column_follows_the_channel_map(tmp_path):
    (tmp_path / "a").write_text("ch,x,y\n0,0,0\n1,0,1\n2,0,2\n")
    assert read_positions(tmp_path / "a", [2, 0]) == ((0, 2), (0, 0))


def test_systemds_credentials_stand_in_for_files_beside_the_settings(tmp_path, monkeypatch):
    (config := tmp_path / "a.toml").write_text('control_token = "secrets/token"\ncurve_key = "b"')
    (credentials := tmp_path / "run").mkdir()
    (credentials / "secrets_token").touch()
    monkeypatch.setenv("CREDENTIALS_DIRECTORY", str(credentials))
    settings = load_settings({"config": config})
    assert settings.control_token == str(credentials / "secrets_token")
    assert settings.curve_key == str(tmp_path / "b")


def test_a_run_says_what_it_assumes():
    said = command("run synthetic --no-realtime --samples 16384 --frequency 433.92M").stderr
    assert (
        "4 elements: ula, spacing 0.5 wavelengths, right-to-left (a line, since no --array" in said
    )
    assert "; 1 MS/s; 433.92 MHz; window 16,384 (16.38 ms)" in said
    assert "did you mean --array uca?" in refusal("run synthetic --array circular")


def test_flags_override_the_file_which_overrides_the_capture(tmp_path):
    capture = ROOT / "replay_data/samples/sweep.1bit"
    (config := tmp_path / "doa.toml").write_text("window = 3000\n")
    given = [[], ["--config", config], ["--config", config, "--window", 2000]]
    assert [command("replay", capture, *more).records[0]["snapshots"] for more in given] == [
        4096,
        3000,
        2000,
    ]
    config.write_text("windw = 3000\n")
    assert "did you mean 'window'?" in refusal("replay", capture, "--config", config)


def test_element_order_and_channel_map():
    samples = scenes.receive(scenes.line(4, 20), 5, 8192)
    (plain,) = onebit_doa.estimate(samples)
    (mirrored,) = onebit_doa.estimate(samples, element_order="left-to-right")
    assert mirrored.bearing_deg == pytest.approx(-plain.bearing_deg, abs=1e-3)
    shuffled = np.vstack([samples[[2, 0, 3, 1]], np.full((1, 8192), np.nan)])
    assert onebit_doa.estimate(shuffled, channel_map=[1, 3, 0, 2]) == [plain]


def test_grating_lobes_warn_at_the_start(caplog):
    samples = scenes.receive(scenes.line(4, 20), 5, 100)
    onebit_doa.estimate(samples)
    onebit_doa.estimate(samples, spacing=0.8, sector="-20:20")
    assert "grating" not in caplog.text
    onebit_doa.estimate(samples, spacing=0.55)
    assert "grating lobes" in caplog.text


def test_the_manual_lists_every_setting():
    manual = (ROOT / "docs/commands.md").read_text()
    named = {
        name: flag_of(name) if option.kind.has_flag else name for name, option in options().items()
    }
    assert [name for name in named if not re.search(f"`{named[name]}[ `]", manual)] == ["source"]
