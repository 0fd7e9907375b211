"""Second writers, --force, full disks, and files that move."""

import json
import resource
import signal

import numpy as np
import pytest

import onebit_doa
from blocks import cmle
from tests import scenes
from tests.replay_data.writers import sigmf_pair
from tests.support import ROOT, Running, command, refusal, wait_for

SWEEP = ROOT / "replay_data/samples/sweep.1bit"


def has_content(path):
    return path.exists() and path.stat().st_size > 0


@pytest.mark.parametrize(
    "option",
    ["--record x.1bit", "--record x.1bit --rotate-time 1", "--output x.csv", "--log-dir logs"],
)
def test_the_second_writer_is_refused(option, tmp_path):
    with Running(f"daemon synthetic {option}", cwd=tmp_path) as first:
        first.said("ready")
        assert "another run is writing" in refusal(
            f"daemon synthetic --force {option}", cwd=tmp_path
        )
        assert first.stop() == 0
    command(f"daemon synthetic --duration 0.1 {option}", cwd=tmp_path)
    assert not list(tmp_path.glob(".*"))


@pytest.mark.parametrize(
    "victim", ["doa.toml", "array.csv", "cal.json", "other.bin", "x.sigmf-meta"]
)
def test_force_overwrites_no_file_that_the_run_reads(victim, tmp_path):
    sigmf_pair(tmp_path / "x", **{"core:dataset": "other.bin"}).with_suffix(".sigmf-data").rename(
        tmp_path / "other.bin"
    )
    (tmp_path / "array.csv").write_text("0,0\n0,0.5\n0,1\n0,1.5\n")
    (tmp_path / "cal.json").write_text('{"phases_deg": [0, 0, 0, 0]}')
    (tmp_path / "doa.toml").write_text(
        'array = "array.csv"\ncalibration = "cal.json"\nfrequency = 3e8\n'
    )
    (tmp_path / "link").symlink_to(victim)
    before = (tmp_path / victim).read_bytes()
    for line in (
        f"replay x --output {victim}",
        "replay x --record link",
        f"replay --each x --output {victim}",
    ):
        assert "also the input" in refusal(line, "--force", "--config", "doa.toml", cwd=tmp_path)
    assert (tmp_path / victim).read_bytes() == before


@pytest.mark.parametrize(
    "line",
    [
        f"replay {SWEEP} --output x.csv",
        f"replay {SWEEP} --record x.1bit",
        f"replay {SWEEP} --plot x.png",
        f"convert {SWEEP} x.sigmf-data",
        "calibrate synthetic --no-realtime --output x.json",
        "keygen x",
    ],
)
def test_a_full_disk_names_the_file_and_leaves_none(line, tmp_path):
    def no_room():
        resource.setrlimit(resource.RLIMIT_FSIZE, (40, 40))

    done = command(line, status=1, cwd=tmp_path, preexec_fn=no_room)
    assert " x." in done.stderr.splitlines()[-1]
    assert not list(tmp_path.iterdir())


def test_files_that_are_moved_away_are_begun_again(tmp_path):
    with Running("daemon synthetic --log-dir logs --output x.csv", cwd=tmp_path) as daemon:
        for path in (tmp_path / "logs/bearings-v1.jsonl", tmp_path / "x.csv"):
            wait_for(lambda path=path: has_content(path))
            path.rename(tmp_path / "old")
            wait_for(lambda path=path: has_content(path))
        assert daemon.stop() == 0
    assert (tmp_path / "x.csv").read_text().startswith("sample,snapshots,")


def test_a_reload_never_mixes_formats(tmp_path):
    (config := tmp_path / "doa.toml").write_text('source = "synthetic"\noutput = "x"\n')
    with Running("daemon --config", config) as daemon:
        wait_for(lambda: has_content(tmp_path / "x"))
        config.write_text(config.read_text() + 'format = "csv"\n')
        daemon.process.send_signal(signal.SIGHUP)
        daemon.said("holds jsonl, and csv cannot be added")
        assert daemon.stop() == 0
    assert all(json.loads(row) for row in (tmp_path / "x").read_text().splitlines())


def test_running_out_of_memory_is_not_called_a_crash(monkeypatch):
    monkeypatch.setattr(cmle.Cmle, "process", lambda *_: np.empty(1 << 60, np.uint8))
    with pytest.raises(onebit_doa.RunError, match=r"^there is not enough memory"):
        onebit_doa.estimate(scenes.receive(scenes.line(4, 20), 5, 1000))
