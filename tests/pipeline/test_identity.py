"""An emitter has one number in a running station's records, emissions, history and alerts."""

import contextlib
import json
import sqlite3
from collections import Counter

import pytest

from blocks.emitters import Emitters
from pipeline.history_and_alerts import HistoryAndAlerts
from pipeline.settings import Settings
from tests.blocks.test_emitters import WHOLE_BAND
from tests.detections import detection, window
from tests.histories import event, store, writer_of
from tests.receivers import Hook
from tests.support import Running, command, fetch, free_port, wait_for

SCENE = "synthetic --elements 5 --array uca --sample-rate 100k --frequency 433M --true-bearing 20"


def test_a_new_squelch_window_or_calibration_ends_no_emission_and_repeats_no_alert(tmp_path):
    port = free_port()
    line = f"daemon {SCENE} --window 2000 --control --http {port} --history {tmp_path}/h --config"
    with Hook() as hook:
        (tmp_path / "a.toml").write_text(f'[[alert]]\nname = "any"\nwebhook = "{hook.address}"')
        with Running(line, tmp_path / "a.toml") as daemon:
            wait_for(lambda: hook.taken)
            for change in ({"min_snr_db": -20}, {"window": 30_000}, {"window": 1000}):
                assert fetch(port, "/api/settings", "PATCH", change)[0] == 200
                window = change.get("window", 2000)
                assert daemon.record(lambda r, n=window: r["snapshots"] == n)["emitter_id"] == 1
            assert fetch(port, "/api/calibrate", "POST", {"pilot_bearing": 130})[0] == 200
            for _ in range(20):
                assert daemon.record(lambda r: r["bearing_deg"] > 100)["emitter_id"] == 1
            assert daemon.stop() == 0
    (emission,) = command("history", tmp_path / "h").records
    assert (emission["emitter_id"], emission["bearing_deg"]) == (1, pytest.approx(130, abs=1))
    assert [alert["id"] for alert in hook.taken] == [emission["id"]]


def history_of_three(path):
    """The scene's source is the second."""
    with contextlib.closing((writer := writer_of(path)).file):
        store(writer, *(event(n, 1, 20.0 + 90 * (n - 1), bandwidth_hz=None) for n in range(3)))
    return path


def test_the_first_record_has_the_number_that_a_locked_history_knows(tmp_path):
    path = history_of_three(tmp_path / "h")
    with contextlib.closing(sqlite3.connect(path, isolation_level=None)) as other:
        other.execute("BEGIN IMMEDIATE")
        with Running(f"daemon {SCENE} --window 2000 --history {path}") as daemon:
            assert daemon.record()["emitter_id"] == 2
            other.execute("ROLLBACK")
            wait_for(lambda: len(command("history", path).records) == 4)
            assert daemon.stop() == 0
    assert [e["emitter_id"] for e in command("history", path).records if e["windows"] > 5] == [2]


def test_a_history_that_is_put_in_place_of_another_renumbers_the_emitters_on_the_air(tmp_path):
    port, path = free_port(), tmp_path / "h"
    with Running(f"daemon {SCENE} --window 2000 --history {path} --http {port}") as daemon:
        wait_for(lambda: command("history", path).records if path.exists() else None)
        assert daemon.record()["emitter_id"] == 1
        history_of_three(tmp_path / "other").replace(path)
        daemon.record(lambda record: record["emitter_id"] == 2)

        def served():  # a record may be printed before the API has it
            return [each["emitter_id"] for each in json.loads(fetch(port, "/api/emitters")[1])]

        wait_for(lambda: served() == [2])
        assert daemon.stop() == 0
    assert [e["emitter_id"] for e in command("history", path).records if e["windows"] > 5] == [2]


def test_captures_that_share_a_history_share_its_emitters(tmp_path):
    for name, bearing_deg in [("a", 20), ("b", 200), ("c", 20)]:
        scene = f"{SCENE} --true-bearing {bearing_deg} --no-realtime --duration 0.5"
        command(f"run {scene} --record {tmp_path}/{name}.1bit")
    files = sorted(tmp_path.glob("*.1bit"))

    def numbers(*options):
        records = command("replay --each", *files, *options).records
        return [{r["emitter_id"] for r in records if r["file"] == str(file)} for file in files]

    assert numbers() == [{1}, {1}, {1}]
    assert numbers("--history", tmp_path / "h") == [{1}, {2}, {1}]
    stored = sorted(command("history", tmp_path / "h").records, key=lambda each: each["id"])
    assert [each["emitter_id"] for each in stored] == [1, 2, 1]


def test_what_is_heard_up_to_a_stop_is_stored_though_the_history_has_just_been_replaced(tmp_path):
    history, emitters = HistoryAndAlerts(Counter()), Emitters()
    history.follow(Settings(history=str(path := tmp_path / "h")))
    intake = history.intake_of(emitters)
    for message in emitters.process(window(WHOLE_BAND, 0, [detection(20)])):
        intake.write(message)
    history_of_three(tmp_path / "other").replace(path)
    history.close()
    assert [e["emitter_id"] for e in command("history", path).records if e["windows"] == 1] == [2]
