import json
import resource
import signal
import struct
from pathlib import Path

import numpy as np
import pytest
import sigmf
import xxhash

import onebit_doa
from tests import scenes
from tests.hardware.imitations import Heimdall, kraken_frame, kraken_samples
from tests.support import ROOT, Running, command, refusal

FIXTURES = Path(__file__).with_name("fixtures")
SCENE = "run synthetic --no-realtime --samples 1M --window 10000"


@pytest.fixture(scope="module")
def recording(tmp_path_factory):
    path = tmp_path_factory.mktemp("recording") / "x.1bit"
    return path, command(SCENE, "--record", path).records


def test_replay_reproduces_a_live_run_with_its_gaps_and_retune(tmp_path):
    frames = [
        kraken_frame(kraken_samples(25, 9999, seed=n), n, frequency_hz=(400 - (n > 5)) * 10**6)
        for n in (0, 1, 4, 5, 6, 7)
    ]
    (tmp_path / "cal.json").write_text(json.dumps({"phases_deg": [0, 1, -1, 2]}))
    with Heimdall(frames) as server:
        options = "--samples 59994 --window 3000 --hop 777 --spacing 37cm"
        options += " --channel-map 0,1,2,3 --sector 0:80"
        live = command(
            f"run kraken:127.0.0.1:{server.port} {options} --calibration cal.json --record x.1bit",
            cwd=tmp_path,
        )
    assert live.stdout.count('"gap"') == 2
    assert command("replay", tmp_path / "x.1bit").stdout == live.stdout
    command("convert x.1bit y.sigmf-meta", cwd=tmp_path)
    assert command("replay", tmp_path / "y").stdout == live.stdout


def test_the_version_1_fixture_opens_whole():
    records = list(onebit_doa.stream(FIXTURES / "version1.1bit"))
    assert [(record.sample, record.flags) for record in records] == [
        (0, []),
        (2048, []),
        (5000, ["gap"]),
        (7048, []),
    ]
    assert [record.bearing_deg for record in records] == pytest.approx([250] * 4, abs=1.5)
    assert records[0].time == "2026-01-01T00:00:00.001024Z"
    calibrated = onebit_doa.stream(
        FIXTURES / "version1.1bit", calibration=FIXTURES / "calibration1.json"
    )
    assert next(calibrated).bearing_deg == records[0].bearing_deg


def test_the_layout_is_as_documented_and_lean(recording, tmp_path):
    assert recording[0].stat().st_size < 1.01 * 1_000_000 * 8 / 8
    samples = scenes.receive(scenes.line(3, 0), 0, 100)
    onebit_doa.estimate(samples, record=tmp_path / "y.1bit")
    data = (tmp_path / "y.1bit").read_bytes()
    assert data[:32] == b"\x891BIT\r\n\x1a\x04" + bytes(23)
    description = data[64:][: struct.unpack_from("<I", data, 36)[0]]
    assert json.loads(description)["channels"] == 3
    frame = data[64 + len(description) :]
    tag, *checks = (
        xxhash.xxh3_64_intdigest(part) % 2**32 for part in (description, frame[32:], frame[:28])
    )
    assert struct.unpack_from("<4sIIIQII", frame) == (b"\xb1tFr", 96, 100, tag, 0, *checks)
    rows = np.unpackbits(np.frombuffer(frame[32:], np.uint8), bitorder="little").reshape(3, 2, 128)
    assert np.array_equal(rows[..., :100], np.stack([samples.real, samples.imag], axis=1) >= 0)


@pytest.mark.parametrize("damage", ["flip", "remove", "zero", "first description"])
def test_damage_is_a_reported_gap(recording, damage, tmp_path, caplog):
    data = bytearray(recording[0].read_bytes())
    at = 70 if damage == "first description" else len(data) // 2
    data[at : at + 3] = {"remove": b"", "zero": bytes(5000)}.get(damage, b"\xde\xad\xbe")
    (tmp_path / "x.1bit").write_bytes(data)
    records = list(onebit_doa.stream(tmp_path / "x.1bit"))
    assert sum("gap" in record.flags for record in records) == (damage != "first description")
    assert len(records) >= 80
    assert scenes.rms(scenes.errors_deg(records, 20)) < 0.2
    assert "is damaged at bytes" in caplog.text


def test_after_kill_9_all_but_the_last_second_replays(tmp_path):
    with Running(
        "run synthetic --sample-rate 2k --window 200 --record", tmp_path / "x.1bit"
    ) as running:
        live = [running.record() for _ in range(30)]
        running.stop(signal.SIGKILL)
    replayed = command("replay", tmp_path / "x.1bit").records
    assert len(replayed) >= 18
    assert replayed[:18] == live[:18]


def test_a_full_disk_keeps_the_bearings_and_what_was_written(recording, tmp_path):
    def shrink_disk():
        resource.setrlimit(resource.RLIMIT_FSIZE, (300_000, 300_000))

    done = command(SCENE, "--record", tmp_path / "x.1bit", status=1, preexec_fn=shrink_disk)
    assert done.records == recording[1]
    assert "is incomplete" in done.stderr
    replayed = command("replay", tmp_path / "x.1bit")
    assert replayed.records[:27] == recording[1][:27]
    assert "cut or damaged in its last" in replayed.stderr


def test_nothing_is_overwritten_without_force(recording, tmp_path):
    (path := tmp_path / "x.1bit").write_text("precious")
    assert "--force" in refusal(SCENE, "--record", path)
    assert "--force" in refusal("convert", recording[0], path)
    assert "--force" in refusal("replay", recording[0], "--output", path)
    assert path.read_text() == "precious"
    command("convert --force", recording[0], path)
    assert "also the input" in refusal("convert --force", path, path)
    assert "also the input" in refusal("replay --force", path, "--record", path)
    assert command("replay", path).records == recording[1]


@pytest.mark.parametrize(
    ("option", "files"), [("--rotate-size 300kB", 4), ("--rotate-time 0.2", 5)]
)
def test_rotated_files_replay_as_one(recording, option, files, tmp_path):
    command(f"{SCENE} {option} --record", tmp_path / "x.1bit")
    assert sorted(path.name for path in tmp_path.iterdir()) == [
        f"x-{n + 1:04d}.1bit" for n in range(files)
    ]
    assert max(path.stat().st_size for path in tmp_path.iterdir()) < 301_000
    assert command("replay", *tmp_path.iterdir()).records == recording[1]


def test_converted_sigmf_is_valid(tmp_path):
    command("convert", FIXTURES / "version1.1bit", tmp_path / "x.sigmf-meta")
    converted = sigmf.fromfile(tmp_path / "x.sigmf-meta", autoscale=False)
    converted.validate()
    assert converted.read_samples().shape == (8192, 5)
    assert set(np.unique(converted.read_samples())) == {-1 - 1j, -1 + 1j, 1 - 1j, 1 + 1j}


def test_the_shipped_captures():
    folder = ROOT / "replay_data" / "samples"
    for name, first_bearing in [("sweep.1bit", -30), ("beacon.1bit", 305), ("echo.1bit", 15)]:
        record = next(onebit_doa.stream(folder / name))
        assert record.bearing_deg == pytest.approx(first_bearing, abs=1 + record.ci95_deg)
        assert ("poor_fit" in record.flags) == (name == "echo.1bit")
