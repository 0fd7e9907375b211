import csv
import os
import pty
import shutil
import subprocess
import sys

import msgspec
import numpy as np
import pytest

import onebit_doa
from pipeline.settings.units import expand_range
from tests import scenes
from tests.support import ROOT, command, refusal, words

SWEEP = ROOT / "replay_data/samples/sweep.1bit"
FIELDS = "sample,snapshots,time,detected,bearing_deg,pcrlb_deg,ci95_deg,snr_db"
FIELDS += ",track_deg,track_rate_deg_s,flags,emitter,track_ci95_deg,emitter_id"


def test_the_public_names():
    assert onebit_doa.__all__ == [
        "Bearing",
        "Bound",
        "Calibration",
        "InputError",
        "Model",
        "RunError",
        "bound",
        "calibrate",
        "covariance",
        "estimate",
        "model",
        "read",
        "simulate",
        "stream",
        "to_columns",
    ]
    assert [msgspec.to_builtins(record) for record in onebit_doa.stream(SWEEP)] == command(
        "replay", SWEEP
    ).records
    with pytest.raises(onebit_doa.InputError, match="did you mean 'window'"):
        onebit_doa.stream("synthetic", windows=5)


def test_the_callers_array_is_left_as_it_was():
    samples = scenes.receive(scenes.line(4, 20), 5, 5000)
    assert (
        onebit_doa.estimate(samples)
        == onebit_doa.estimate(samples.T)
        == onebit_doa.estimate(samples.tolist())
    )
    assert samples.flags.writeable


def test_demo_shows_the_truth():
    records = command("demo --no-realtime").records
    assert len(records) == 50
    assert (
        np.mean(
            [
                abs(record["bearing_deg"] - record["true_bearing_deg"]) < record["ci95_deg"]
                for record in records
            ]
        )
        > 0.9
    )


def test_a_terminal_gets_a_table_and_a_progress_bar():
    ours, theirs = pty.openpty()
    shown = b""
    with subprocess.Popen(
        words("replay", SWEEP), stdout=theirs, stderr=theirs, env=os.environ | {"TERM": "xterm"}
    ):
        os.close(theirs)
        with pytest.raises(OSError, match="Input/output"):
            while True:
                shown += os.read(ours, 9999)
    assert all(
        text in shown.decode() for text in ("bearing°", "replaying sweep.1bit", "60 windows")
    )


def test_csv_and_json_hold_the_same_record(tmp_path):
    command("replay", SWEEP, "--output", tmp_path / "x.csv")
    row, record = (
        next(csv.DictReader((tmp_path / "x.csv").read_text().splitlines())),
        command("replay", SWEEP).records[0],
    )
    assert list(row) == list(record) == FIELDS.split(",")
    assert (float(row["bearing_deg"]), row["detected"], row["time"]) == (
        record["bearing_deg"],
        "true",
        "",
    )


def test_start_duration_and_plot(tmp_path):
    records = command("replay --start 2s --duration 1.5 --plot", tmp_path / "x.png", SWEEP).records
    assert [record["sample"] for record in records] == list(range(81920, 81920 + 15 * 4096, 4096))
    assert (tmp_path / "x.png").read_bytes().startswith(b"\x89PNG")


def test_samples_counts_only_usable_input():
    samples = scenes.receive(scenes.line(4, 20), 5, 9000)
    samples[1, 1000:3000] = np.inf
    assert [
        (record.sample, record.flags)
        for record in onebit_doa.estimate(samples, window=1000, samples=3000)
    ] == [(0, []), (3000, ["gap"]), (4000, [])]


def test_each_names_the_file_as_text_and_goes_on_past_a_bad_one(tmp_path):
    names = ["=1+1.1bit", "bad.npy", "\x1b[31m[bold]é.1bit"]
    for name in names:
        shutil.copy(SWEEP, tmp_path / name)
    (tmp_path / "bad.npy").write_text("no")
    each = "replay --each --window 1M --format"
    done = command(each, "jsonl", *names, cwd=tmp_path, status=2)
    assert [record["file"] for record in done.records] == names[::2]
    assert "bad.npy: its .npy header is damaged" in done.stderr
    assert [
        row[11]
        for row in csv.reader(command(each, "csv", *names[::2], cwd=tmp_path).stdout.splitlines())
    ] == ["file", "'=1+1.1bit", r"\x1b[31m[bold]é.1bit"]
    assert "\x1b" not in command(each, "table", names[2], cwd=tmp_path).stdout


def test_bound_takes_ranges_and_draws_them(tmp_path):
    rows = command(
        "bound --elements 2,4 --bearing 5 --snr-db -6:0:6 --window 1000 --plot", tmp_path / "x.svg"
    ).records
    assert [row["pcrlb_deg"] for row in rows[2:]] == pytest.approx([0.786, 0.333], abs=1e-3)
    assert "K = 4" in (tmp_path / "x.svg").read_text()


def test_bound_takes_as_many_steps_as_rows():
    assert len(expand_range("0:99.999:0.001")) == 100_000
    assert "limit is 100,000" in refusal("bound --elements 2,4 --snr-db -20:10:0.0005")


def test_info():
    (facts,) = command("info", ROOT / "tests/replay_data/fixtures/version1.1bit").records
    assert (facts["channels"], facts["snapshots"], facts["gaps"], facts["calibrated"]) == (
        5,
        8192,
        1,
        True,
    )
    assert "sign_bias 3" in command("info --format table", SWEEP).stdout


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("run synthetic --elements 1", "from 2 to 256"),
        ("run synthetic --window 0", "--window is '0': give a positive"),
        ("run synthetic --windwo 5", "--window"),
        ("run synthetic --sector 50:10", "rising"),
        ("run synthetc", "did you mean synthetic"),
        ("run gnuradio:nowhere --elements 4", "tcp://HOST:PORT"),
        ("replay absent.npy", "cannot read absent.npy"),
        ("run synthetic --record same --output same", "the same file"),
        ("run bits:tcp://127.0.0.1:99999", "tcp://HOST:PORT"),
        ("daemon kraken:127.0.0.1 --check --spacing 10cm --sector 100:200", "rising"),
        ("rplay", "replay"),
        ("bound", "add --elements"),
        ("bound --elements 4 --snr-db 5:0", "FROM:TO:STEP"),
        (
            f"replay {SWEEP} --channel-bandwidth 1k --channel-offset 1k,20k",
            "at 20000 Hz reaches beyond",
        ),
        (
            f"replay {SWEEP} --channel-bandwidth 9 --survey",
            "4,551 channels, and may have 1 to 4,096",
        ),
        (f"replay {SWEEP} --survey", "add --channel-bandwidth"),
        (f"replay {SWEEP} --channel-bandwidth 1k --channel-offset -250,000", "no comma"),
        (f"replay {SWEEP} --channel-bandwidth 1k,2k --channel-offset 0,3k,6k", "one for each"),
        (f"replay {SWEEP} --real --channel-bandwidth 1k", "holds I and Q"),
        (f"replay {SWEEP} --start 1h", "beyond the end"),
        (f"replay {SWEEP} --output absent/x", "create the folder"),
    ],
)
def test_bad_input_gets_one_line(line, cause):
    assert cause in refusal(line)


def test_a_script_can_end_with_its_iterator_open():
    script = "import onebit_doa; records = onebit_doa.stream('synthetic'); next(records)"
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, timeout=100)
    assert (done.returncode, done.stderr) == (0, b"")


def test_the_api_refuses_what_is_not_its_input():
    for call in (
        lambda: onebit_doa.estimate([[1j, 1j], [1j]]),
        lambda: onebit_doa.stream(np.ones(3)),
    ):
        with pytest.raises(onebit_doa.InputError):
            call()


def test_a_channel_left_out_of_a_recording_keeps_the_others_positions():
    record = next(
        onebit_doa.stream(SWEEP.with_name("beacon.1bit"), channel_map=np.array([0, 1, 2, 4]))
    )
    assert (record.bearing_deg, record.flags) == (pytest.approx(305, abs=1.5), [])


def test_force_never_overwrites_a_file_behind_the_name_of_the_input(tmp_path):
    command("convert", SWEEP, tmp_path / "x.sigmf-meta")
    for line in ("replay x --output x.sigmf-data", "convert x.sigmf-data x.sigmf-meta"):
        assert "also the input" in refusal(line, "--force", cwd=tmp_path)
