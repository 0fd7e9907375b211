"""A history that is moved, locked, cut or killed loses nothing without saying so."""

import contextlib
import json
import os
import shutil
import signal
import sqlite3
from collections import Counter

import pytest

from blocks.tracking.directory import EmitterDirectory
from pipeline.history import alerts, database, query
from pipeline.history.query import Query
from pipeline.history_and_alerts import HistoryAndAlerts
from pipeline.settings.load import load_settings
from tests.histories import Update, ask, event, store, with_its_emitter, writer_of
from tests.pipeline.test_alerts import rule
from tests.pipeline.test_daemon import healthy
from tests.pipeline.test_history import SCENE, get
from tests.receivers import Hook
from tests.support import Running, command, fetch, free_port, metrics, wait_for


@contextlib.contextmanager
def another_program(path, *statements):
    with contextlib.closing(sqlite3.connect(path, isolation_level=None)) as db:
        for statement in statements:
            db.execute(statement).fetchall()
        yield db


def reading(path):
    return another_program(path, "BEGIN", "SELECT count(*) FROM emissions")


def ids_in(path):
    with database.reading(path) as db:
        return sorted(each.id for each in query.emissions(db, Query(), is_live=False).rows)


def logged_in(folder):
    path = folder / "events-v1.jsonl"
    return [*map(json.loads, path.read_text().splitlines())] if path.exists() else []


def waiting(writer):
    with writer.file.reading() as db:
        return sum(alerts.waiting_by_rule(db).values())


def test_a_history_that_is_moved_while_it_is_read_keeps_every_emission(tmp_path, caplog):
    writer = writer_of(path := tmp_path / "history.sqlite", 10**7)
    store(writer, *(event(10 * n) for n in range(6)))
    with reading(path):
        store(writer, *(event(10 * n) for n in range(6, 48)))
        path.rename(moved := tmp_path / "december.sqlite")
        store(writer, event(1000))
    writer.file.close()
    assert (ids_in(moved), ids_in(path)) == ([*range(1, 49)], [49])
    assert "december.sqlite-wal" in caplog.text


def test_a_history_that_is_moved_to_another_disk_hands_on_what_the_copy_lacks(tmp_path):
    writer = writer_of(path := tmp_path / "history.sqlite", 10**7)
    for number in range(20):
        store(writer, event(10 * number))
    shutil.copy(path, moved := tmp_path / "december.sqlite")
    path.unlink()
    store(writer, event(1000))
    writer.file.close()
    assert len(ids_in(moved)) < 20
    assert {*ids_in(moved), *ids_in(path)} == {*range(1, 22)}


def test_what_waits_at_a_stop_is_counted_and_taken_in_at_the_next_start(tmp_path):
    line = f"{SCENE} --log-dir {tmp_path}"
    with Running(f"{line} --on-off 150ms:250ms") as daemon:
        wait_for(lambda: logged_in(tmp_path))
        with another_program(tmp_path / "history.sqlite", "BEGIN EXCLUSIVE") as db:
            (stored,) = db.execute("SELECT count(*) FROM emissions WHERE NOT is_open").fetchone()
            wait_for(lambda: len(logged_in(tmp_path)) > stored + 3)
            assert daemon.stop() == 0
    logged = logged_in(tmp_path)
    assert f"{len(logged) - stored} emissions could not be stored" in daemon.errors
    for _ in range(2):
        command(f"{line} --true-snr-db -100 --false-alarm 1e-12 --duration 0.2")
        kept = command("history", tmp_path).records[::-1]
        assert [(each["id"], each["start"], each["end"]) for each in kept] == [
            (each["id"], each["start"], each["end"]) for each in logged
        ]
    assert {each["emitter_id"] for each in kept} == {1}


def test_a_stop_that_loses_emissions_is_a_failure(tmp_path):
    with Running(f"{SCENE} --on-off 150ms:250ms --history {tmp_path}/h") as daemon:
        daemon.said("ready")
        with another_program(tmp_path / "h", "BEGIN EXCLUSIVE"):
            daemon.said("database is locked")
            assert daemon.stop() == 1
    assert "emissions could not be stored" in daemon.errors.splitlines()[-1]


@pytest.mark.parametrize("scene", ["", "--on-off 700ms:300ms"])
def test_a_killed_daemons_recording_adds_no_emission_twice(scene, tmp_path):
    line = f"{SCENE} {scene} --log-dir {tmp_path} --record {tmp_path}/x.1bit"
    with Running(f"{line} --http {(port := free_port())}") as daemon:
        wait_for(lambda: healthy(port) and metrics(port)["windows_total"] > 125)
        daemon.stop(signal.SIGKILL)
    command("replay", tmp_path / "x.1bit", "--history", tmp_path / "history.sqlite")
    events = command("history", tmp_path).records[::-1]
    expected = range(0, 100_000 * len(events), 100_000) if scene else [0]
    assert [each["start_sample"] for each in events] == pytest.approx(expected, abs=2000)


def test_a_history_that_is_cut_under_a_daemon_is_rebuilt_with_its_numbers(tmp_path):
    line = f"{SCENE} --log-dir {tmp_path}"
    command(f"{line} --duration 0.3 --true-bearing -40")
    with Running(f"{line} --on-off 150ms:250ms --control --http {(port := free_port())}") as daemon:
        wait_for(lambda: healthy(port) and len(logged_in(tmp_path)) > 3)
        assert fetch(port, "/api/labels/2", "PUT", {"label": "pilot boat"})[0] == 200
        before = [each for each in get(port, "/api/events") if each["end"]]
        os.truncate(tmp_path / "history.sqlite", 1000)
        daemon.said("is damaged")
        wait_for(lambda: len(logged_in(tmp_path)) > len(before) + 3)
        assert daemon.stop() == 0
    after = command("history", tmp_path).records
    assert after[-len(before) :] == before
    assert [each["id"] for each in after] == [*range(len(after), 0, -1)]
    assert {(each["emitter_id"], each.get("label")) for each in after[:-1]} == {(2, "pilot boat")}


def test_a_rebuild_keeps_numbers_that_have_gaps(tmp_path):
    """Rotation has taken the oldest line away, and one was logged while the history was locked."""
    command(f"{SCENE} --duration 1.5 --on-off 150ms:250ms --log-dir {tmp_path}")
    kept = [each | {"emitter_id": 7} for each in logged_in(tmp_path)[1:]]
    del kept[1]["id"]
    (tmp_path / "events-v1.jsonl").write_text("".join(json.dumps(each) + "\n" for each in kept))
    os.truncate(tmp_path / "history.sqlite", 5000)
    command(f"{SCENE} --duration 0.2 --log-dir {tmp_path}")
    events = command("history", tmp_path).records[::-1]
    assert [(each["id"], each["emitter_id"]) for each in events] == [(n, 7) for n in (2, 3, 4, 5)]
    assert [each["start"] for each in events[:3]] == [each["start"] for each in kept]


def test_waiting_alerts_outlast_a_rebuild(tmp_path):
    writer = writer_of(path := tmp_path / "history.sqlite", 10**7)
    writer.rules = [rule()]
    store(writer, event(0), event(10), event(20))
    os.truncate(path, 1000)
    store(writer, event(30))
    assert (waiting(writer), writer.file.counters["dropped_alerts"]) == (4, 0)
    writer.file.close()
    assert list(tmp_path.glob("*.damaged-*"))


def test_alerts_that_the_size_limit_drops_are_counted(tmp_path, caplog):
    writer = writer_of(tmp_path / "history.sqlite", 200_000)
    writer.rules = [rule()]
    for batch in range(100):
        store(writer, *(event(100 * batch + 10 * n) for n in range(10)))
    assert waiting(writer) >= 30
    assert waiting(writer) + writer.file.counters["dropped_alerts"] == 1000
    assert "alerts that were still waiting were dropped" in caplog.text
    writer.file.close()


def test_a_renamed_rule_keeps_its_alerts_or_says_that_they_wait(tmp_path, caplog):
    port = free_port()

    def settings(name):
        (config := tmp_path / "a.toml").write_text(
            f'history = "h"\n[[alert]]\nname = "{name}"\nwebhook = "http://127.0.0.1:{port}/"\n'
        )
        return load_settings({"config": config})

    with contextlib.closing(HistoryAndAlerts(Counter())) as history:
        history.follow(settings("first"))
        directory = EmitterDirectory()
        history.writer.post(with_its_emitter(Update(n, event(n)), directory) for n in (0, 10))
    with contextlib.closing(HistoryAndAlerts(Counter())) as history:
        history.follow(settings("unknown"))
        assert history.alerts_waiting == 2
        assert "2 alerts wait for the rule 'first'" in caplog.text
        history.follow(settings("first"))
        history.follow(settings("renamed"))
        with Hook(port) as hook:
            wait_for(lambda: {each["id"] for each in hook.taken} == {1, 2})


def test_a_wal_that_a_reader_holds_counts_against_the_size(tmp_path, caplog):
    writer = writer_of(path := tmp_path / "history.sqlite", 1_000_000)
    store(writer, event())
    with reading(path):
        with pytest.raises(AssertionError):
            for number in range(1, 1000):
                store(writer, event(10 * number))
        assert sum(each.stat().st_size for each in tmp_path.iterdir()) <= 1_000_000
    assert "keeps a read open" in caplog.text
    assert writer.flush(is_last=True)
    assert len(ask(writer)) == number + 1
    writer.file.close()


def test_the_manuals_backup_ends_beside_a_running_station(tmp_path):
    with Running(f"{SCENE} --on-off 150ms:250ms --log-dir {tmp_path}"):
        wait_for(lambda: len(logged_in(tmp_path)) > 2)
        with another_program(tmp_path / "history.sqlite", f"VACUUM INTO '{tmp_path}/copy.sqlite'"):
            pass
    assert len(command("history", tmp_path / "copy.sqlite").records) > 2
