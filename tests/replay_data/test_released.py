"""What released versions stored and sent, and the figures that they gave for it."""

import contextlib
import json
import math
import shutil
import sqlite3
from pathlib import Path

import msgspec
import numpy as np
import pytest
import zmq

import onebit_doa
from pipeline.history import database, schema
from pipeline.network.wire import Wire
from replay_data.onebit import open_onebit, version_of
from tests.receivers import Hook
from tests.support import ROOT, Running, command, wait_for

FIXTURES = ROOT / "tests/replay_data/fixtures"
E118035 = FIXTURES / "e118035"


@pytest.mark.parametrize("settings", [{}, {"calibration": FIXTURES / "calibration2.json"}])
def test_a_capture_with_delays_and_its_calibration_2(settings):
    records = list(onebit_doa.stream(FIXTURES / "version2-delays.1bit", explain=True, **settings))
    assert [(r.sample, r.station, r.flags) for r in records] == [
        (3, "hill", []),
        (4099, "hill", []),
    ]
    assert [r.azimuth_deg for r in records] == pytest.approx([42.08, 42.15], abs=0.05)
    # The file's two pilots stood elsewhere, and the released intervals had no term for that.
    assert ["response" in r.error_budget for r in records] == [bool(settings)] * 2
    released = [math.sqrt(r.ci95_deg**2 - r.error_budget.get("response", 0) ** 2) for r in records]
    assert released == pytest.approx([0.29, 0.26], rel=0.2)


def test_a_capture_of_one_channel():
    records = list(onebit_doa.stream(FIXTURES / "version1-channel.1bit"))
    assert [(r.offset_hz, r.frequency_hz) for r in records] == [(-25e3, 433.895e6)] * 2
    assert [r.bearing_deg for r in records] == pytest.approx([39.59, 40.0], abs=0.15)


def test_version_4_has_a_lone_channels_power():
    """Its source was 10 dB over noise of power 2, in the whole band."""
    records = list(onebit_doa.stream(FIXTURES / "version4.1bit"))
    assert [r.bearing_deg for r in records] == pytest.approx([40, 40], abs=0.5)
    assert [r.power_db for r in records] == pytest.approx([13, 13], abs=0.2)
    assert [r.ci95_deg for r in records] == pytest.approx([2.09, 2.18], abs=0.1)  # its --site-error


@pytest.mark.parametrize("name", ["version2.1bit", "version3.1bit", "version4.1bit"])
def test_the_wire_carries_all_that_a_capture_holds(name):
    stored = next(open_onebit([FIXTURES / name]).chunks(0, False))
    sent = Wire().decode(Wire().encode(stored))
    assert sent.stream == stored.stream
    assert np.array_equal(sent.words, stored.words)
    assert np.array_equal(sent.levels, stored.levels)


def test_an_older_edge_is_named_once_and_waited_for():
    (frames,) = msgspec.msgpack.decode((FIXTURES / "wire3.msgpack").read_bytes())
    (stored,) = open_onebit([FIXTURES / "version3.1bit"]).chunks(0, False)
    with zmq.Context() as context, context.socket(zmq.XPUB) as edge:
        port = edge.bind_to_random_port("tcp://127.0.0.1")
        with Running(f"run bits:tcp://127.0.0.1:{port}") as hub:
            assert edge.poll(60_000)
            for message in [frames] * 5 + [Wire().encode(stored)]:
                edge.send_multipart(message)
            assert hub.record()["bearing_deg"] == pytest.approx(70.28, abs=0.1)
            assert hub.stop() == 0
    assert hub.errors.count("upgrade onebit-doa on the edge") == 1


@pytest.mark.parametrize("name", ["version1-channel.1bit", "version2-delays.1bit", "version3.1bit"])
def test_a_description_is_stored_as_it_was(name, tmp_path):
    def description(path):
        return json.JSONDecoder().raw_decode(path.read_bytes()[64:].decode("latin-1"))[0]

    command("convert", FIXTURES / name, tmp_path / name)
    released = description(FIXTURES / name)
    unused = [released.pop(key, None) for key in ("channel", "channel_map", "lags_due", "changes")]
    released.pop("rough_table", None)
    assert not any(unused)
    assert description(tmp_path / name) == {"mapped_from": []} | released
    assert version_of(tmp_path / name) == 4


def test_history_1_as_a_killed_station_left_it(tmp_path):
    """It scanned two tunings for 8 s. Nobody took its alerts, and five emissions were open."""
    path = shutil.copy(FIXTURES / "history1.sqlite", tmp_path)
    events = command("history", path).records
    assert [each["emitter_id"] for each in events] == [2, 5, 1, 5, 4, 3, 2, 1]
    first = events[0]
    assert (first["id"], first["label"], first["frequency_hz"]) == (8, "harbour pilot", 434.3375e6)
    assert (first["azimuth_deg"], first["peak_snr_db"]) == pytest.approx((297.4, 23.8), abs=0.05)
    assert all(each["end"] > each["start"] and each["station"] == "mast" for each in events)
    rows = command("history --occupancy", path).records
    assert (len(rows), max(row["busy"] for row in rows)) == (201, 1)
    with Hook() as hook:
        (tmp_path / "a.toml").write_text(f'[[alert]]\nname = "new"\nwebhook = "{hook.address}"')
        line = f"daemon synthetic --true-snr-db -100 --false-alarm 1e-12 --history {path} --config"
        with Running(line, tmp_path / "a.toml"):
            wait_for(lambda: len(hook.taken) == len({each["emitter_id"] for each in events}))
    assert command("history", path).records == events


@pytest.mark.parametrize("name", ["history1.sqlite", "e118035/station/history.sqlite"])
def test_history_1_is_read_as_it_is_and_migrated_whole_by_its_first_writer(name, tmp_path):
    def contents():
        with contextlib.closing(sqlite3.connect(path)) as db:
            tables = "emissions emitters stations occupancy stretches alerts sqlite_sequence"
            return [db.execute(f"SELECT * FROM {table}").fetchall() for table in tables.split()]

    def structure(db):
        with contextlib.closing(db):
            rows = db.execute("SELECT type, name, sql FROM sqlite_master ORDER BY name").fetchall()
            return rows, db.execute("PRAGMA user_version").fetchone()

    def answers():
        questions = ["", "--emitter 1", "--band 434M:435M --azimuth 90:300", "--from 2026-01-01"]
        return [command(f"history {question}", path).records for question in questions]

    path = Path(shutil.copy(FIXTURES / name, tmp_path))
    stored, answered = contents(), answers()
    assert path.read_bytes() == (FIXTURES / name).read_bytes()
    assert structure(database.connect_to_write(path)) == structure(database.connect_to_write(None))
    assert (contents(), answers()) == (stored, answered)
    assert all(answered[:2])


def test_a_migration_that_finds_no_room_leaves_history_1_whole(tmp_path):
    path = Path(shutil.copy(FIXTURES / "history1.sqlite", tmp_path))
    events = command("history", path).records
    with contextlib.closing(sqlite3.connect(path, isolation_level=None)) as db:
        db.execute("PRAGMA max_page_count = 1")
        with pytest.raises(sqlite3.OperationalError, match="full"):
            schema.migrate(db)
    with database.reading(path) as db:
        assert schema.version_of(db) == 1
    assert command("history", path).records == events


def test_logs_1_are_located():
    (fix,) = command("locate", *(FIXTURES / "logs1").iterdir()).records
    assert (fix["stations"], fix["bearings"]) == (2, 12)
    assert (fix["latitude"], fix["longitude"]) == pytest.approx((52.00898, 4.01458), abs=1e-4)


@pytest.mark.parametrize("option", [None, "calibration", "response"])
def test_a_capture_with_a_response_and_its_calibration_3(option):
    """Its pilots stood from 0° to 240°, and its source at 70° and then at 290°."""
    settings = {option: FIXTURES / "calibration3.json"} if option else {}
    inside, outside = onebit_doa.stream(FIXTURES / "version3.1bit", **settings)
    assert (inside.bearing_deg, inside.flags) == (pytest.approx(70.28, abs=0.1), [])
    assert inside.ci95_deg == pytest.approx(0.34, rel=0.2)
    assert outside.flags == ["uncalibrated"]
    assert abs(outside.bearing_deg - 290) < outside.ci95_deg


@pytest.mark.parametrize(
    ("name", "settings", "bearings_deg"),
    [
        ("version2-tones.1bit", {}, [40.03, 200.19, 39.87, 199.94]),
        ("version3-wide.1bit", {}, [-12.01, -11.98]),
        ("version3-response.1bit", {}, [75.39, 74.83]),
        ("version3-response.1bit", {"response": E118035 / "calibration3.json"}, [75.39, 74.83]),
        ("version4-tone.1bit", {}, [40.16, 40.14]),
        ("tone.sigmf-meta", {}, [40.16, 40.14]),
    ],
)
def test_the_captures_and_the_calibration_of_e118035(name, settings, bearings_deg):
    records = list(onebit_doa.stream(E118035 / name, **settings))
    assert [r.bearing_deg for r in records] == pytest.approx(bearings_deg, abs=0.1)
    assert not any(r.flags for r in records)


def test_a_station_of_e118035_goes_on_with_its_history_and_its_waiting_alerts(tmp_path):
    folder = shutil.copytree(E118035 / "station", tmp_path / "station")
    events = command("history", folder).records
    assert [(each["id"], each["emitter_id"], each["label"]) for each in events] == [
        (number, 1, "harbour pilot") for number in (3, 2, 1)
    ]
    assert [each["azimuth_deg"] for each in events] == pytest.approx(
        [100.05, 100.04, 100.15], abs=0.01
    )
    with Hook() as hook:
        (tmp_path / "a.toml").write_text(f'[[alert]]\nname = "any"\nwebhook = "{hook.address}"')
        line = f"daemon synthetic --true-snr-db -100 --false-alarm 1e-12 --log-dir {folder}"
        with Running(line, "--config", tmp_path / "a.toml"):
            wait_for(lambda: len(hook.taken) == 3)
    assert [each["id"] for each in hook.taken] == [1, 2, 3]
    assert all("433.92 MHz" in each["text"] for each in hook.taken)
    assert command("history", folder).records == events
