"""How much of a disk recordings take."""

import os
import shutil

import numpy as np
import pytest

import onebit_doa
from pipeline.recording import recorder
from tests import scenes
from tests.pipeline.test_daemon import healthy
from tests.support import Running, command, fetch, free_port, metrics, refusal, wait_for

SCENE = "run synthetic --no-realtime --duration 2 --window 10000"  # 2 MB of signs


@pytest.mark.parametrize("rotation", ["", "--rotate-time 0.1", "--rotate-size 1GB"])
def test_record_size_deletes_the_oldest_of_its_own_files(rotation, tmp_path):
    others = [tmp_path / name for name in ("x-0001.1bit", "x-7.1bit", "x-20261224.1bit")]
    others[0].write_text("no recording")
    command(f"{SCENE} --duration 0.1 --record", others[1])
    shutil.copy(others[1], others[2])
    live = command(f"{SCENE} {rotation} --record-size 500kB --record", tmp_path / "x.1bit").records
    own = sorted({*tmp_path.iterdir()} - {*others})
    assert all(path.exists() for path in others)
    assert 240_000 < sum(path.stat().st_size for path in own) <= 500_000
    assert "also the input" in refusal(
        "replay --record-size 500kB", *own, "--record", tmp_path / "x.1bit"
    )
    for path in others:
        path.unlink()
    *_, last = onebit_doa.stream(tmp_path)
    assert last.sample + last.snapshots > live[-1]["sample"]


def test_a_folder_of_recordings_replays_as_one(tmp_path):
    live = command(f"{SCENE} --rotate-size 150kB --record", tmp_path / "x.1bit").records
    (tmp_path / "._x-0001.1bit").write_text("what a Mac leaves beside a copy")
    (tmp_path / "notes.txt").write_text("a night at the harbour")
    assert command("replay", tmp_path).records == live


def test_recording_pauses_while_a_reserve_is_free_and_then_goes_on(tmp_path, monkeypatch, caplog):
    caplog.set_level("INFO")
    disk = shutil.disk_usage(tmp_path)._replace(total=10**10, free=10**9)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: disk)
    monkeypatch.setattr(recorder, "_FLUSH_EVERY_S", 0.0)
    monkeypatch.setattr(recorder, "_RETRY_AFTER_S", 0.2)
    path, steps = tmp_path / "x.1bit", ["are kept free", "recording again"]
    settings = {"sample_rate": "100k", "window": 2000, "duration": 60}
    for record in onebit_doa.stream("synthetic", record=path, **settings):
        if steps and steps[0] in caplog.text:
            steps.pop(0)
            last = record.sample + 20_000
        if not steps and record.sample > last:
            break
        disk = disk._replace(free=10**7 if len(steps) == 2 else 10**9)
    assert "the last 100 MB of its disk are kept free" in caplog.text
    replayed = [*onebit_doa.stream(path)]
    assert not steps
    assert any("gap" in record.flags for record in replayed) or replayed[0].sample > 0
    assert replayed[-1].sample >= last


def test_a_daemon_waits_for_the_next_writer_of_its_fifo(tmp_path):
    os.mkfifo(fifo := tmp_path / "samples.cf32")
    line = f"daemon {fifo} --elements 4 --sample-rate 100k --window 4000"
    with Running(f"{line} --http {(port := free_port())}") as daemon:
        for turn, bearing_deg in enumerate((20, -30, 50)):
            samples = scenes.receive(scenes.line(4, bearing_deg), 5, 10_000).astype(np.complex64)
            if turn == 2:
                fifo.unlink()
                os.mkfifo(fifo)
            fifo.write_bytes(samples.T.tobytes() + b"cut")
            records = [daemon.record() for _ in range(2)]
            assert [each["bearing_deg"] for each in records] == pytest.approx(
                [bearing_deg] * 2, abs=1.5
            )
            assert ("gap" in records[0]["flags"]) == (turn > 0)
            wait_for(lambda: "its next writer" in fetch(port, "/healthz")[1])
        wait_for(lambda: metrics(port)["unsized_gaps_total"] == 2)
        assert not healthy(port)
        assert daemon.stop() == 0


def test_a_daemon_says_that_its_standard_input_has_ended():
    line = "daemon - --sample-type cu8 --elements 4 --sample-rate 100k"
    assert "the input has ended" in command(line, input="").stderr
