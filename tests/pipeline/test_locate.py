"""`locate`, gpsd and the maps, through the real commands."""

import contextlib
import csv
import json
import signal
import time
from datetime import datetime
from xml.etree import ElementTree

import numpy as np
import pytest

import onebit_doa
from blocks.core.times import iso_time
from blocks.places.locator import Fix, Locator
from pipeline.locating.fix_writer import FixWriter
from pipeline.settings.load import load_settings
from tests import scenes, triangulation
from tests.gps import gpsd
from tests.support import Running, command, fetch, free_port, refusal, wait_for
from tests.triangulation import EARTH, away, holds

HERE, NAME = (-17.0, 179.99), '=<b>"mast" & ü</b>'
PLACES = [away(HERE, azimuth, 7e3) for azimuth in (100, 220, 340)]


def station_options(place, heading_deg):
    bearing_deg = EARTH.Inverse(*place, *HERE)["azi1"] - heading_deg
    return (
        f"synthetic --array uca --elements 5 --frequency 433.92M --sample-rate 40960 --window 4096 "
        f"--true-bearing {bearing_deg % 360} --heading {heading_deg + 0.5} --latitude {place[0]} "
        f"--longitude {place[1]}"
    )


def test_three_daemons_into_one_locate(tmp_path):
    """One comes late, one stops, and each has its own key."""
    for name in ("hub", "s0", "s1", "s2"):
        command("keygen", tmp_path / name)
    addresses, port = [f"tcp://127.0.0.1:{free_port()}" for _ in PLACES], free_port()

    def daemon(n):
        keys = f"--curve-key {tmp_path}/s{n}.key_secret --curve-clients {tmp_path}/hub.key"
        line = f"daemon {station_options(PLACES[n], 100 * n)} --publish {addresses[n]} {keys}"
        return running.enter_context(
            Running(f"{line} --station-id s{n} --log-dir {tmp_path}/log{n}")
        )

    with contextlib.ExitStack() as running:
        daemons = [daemon(0), daemon(1)]
        servers = ",".join(f"{tmp_path}/s{n}.key" for n in range(3))
        keys = f"--curve-key {tmp_path}/hub.key_secret --curve-server {servers}"
        hub = running.enter_context(Running(f"locate --span 1s --http {port} {keys}", *addresses))
        assert holds(hub.record(lambda fix: fix["stations"] == 2), HERE)
        daemons.append(daemon(2))
        assert holds(hub.record(lambda fix: fix["stations"] == 3), HERE)
        assert daemons[0].stop() == 0
        assert holds(hub.record(lambda fix: fix["stations"] == 2), HERE)
        kinds = {
            each["properties"]["kind"]
            for each in json.loads(fetch(port, "/page/map")[1])["features"]
        }
        assert kinds == {"station", "fan", "ellipse", "fix"}
        assert hub.stop() == 0
    (fix,) = command("locate", *(tmp_path / f"log{n}" for n in range(3))).records
    assert (holds(fix, HERE), fix["stations"], fix["frequency_hz"]) == (True, 3, 433.92e6)
    (event,) = map(json.loads, (tmp_path / "log0/events-v1.jsonl").read_text().splitlines())
    assert event["azimuth_deg"] == pytest.approx(
        EARTH.Inverse(*PLACES[0], *HERE)["azi1"] % 360, abs=1
    )


@pytest.fixture(scope="module")
def logs(tmp_path_factory):
    """JSON Lines and CSV, each with a torn last line. The first has no name of its own."""
    folder, paths = tmp_path_factory.mktemp("logs"), []
    for n, (name, more) in enumerate([("a.jsonl", []), ("b.csv", ["--station-id", NAME])]):
        paths.append(folder / name)
        command(
            f"run {station_options(PLACES[n], 30)} --no-realtime --duration 2 --output",
            paths[-1],
            *more,
        )
        paths[-1].write_bytes(paths[-1].read_bytes()[:-14])
    return paths


def test_logs_with_torn_lines_and_their_maps(logs, tmp_path):
    done = command(
        "locate", *logs, "--output", tmp_path / "a.geojson", "--plot", tmp_path / "a.svg"
    )
    (fix,) = done.records
    assert (holds(fix, HERE), fix["bearings"], done.stderr) == (True, 38, "")
    features = json.loads((tmp_path / "a.geojson").read_text())["features"]
    marks = {
        f["properties"]["name"]: f["geometry"] for f in features if f["geometry"]["type"] == "Point"
    }
    assert marks[NAME]["coordinates"] == pytest.approx(PLACES[1][::-1])
    assert marks["433.92 MHz"]["coordinates"] == [fix["longitude"], fix["latitude"]]
    for ring, *_ in (
        p
        for f in features
        if f["geometry"]["type"] == "MultiPolygon"
        for p in f["geometry"]["coordinates"]
    ):
        assert np.ptp([east for east, _ in ring]) < 1 and ring[0] == ring[-1]
    assert any(f["geometry"]["type"] == "MultiPolygon" for f in features)  # cut at the date line
    ElementTree.parse(tmp_path / "a.svg")
    command("locate", *logs, "--output", tmp_path / "a.kml")
    marks = ElementTree.parse(tmp_path / "a.kml").findall(".//{*}Placemark")
    assert len(marks) == len(features)
    assert '=&lt;b&gt;"mast" &amp; ü&lt;/b&gt;' in {mark.findtext("{*}name") for mark in marks}


def test_a_table_as_a_spreadsheet_saves_it(tmp_path):
    made = triangulation.fixed_scene(scenes.random(0), HERE, 3, heading_error_deg=1)
    with (path := tmp_path / "a.csv").open("w", encoding="utf-16", newline="") as file:
        rows = csv.writer(file, delimiter=";")
        rows.writerows([["Hunt"], [name.upper() for name in made[0]]])
        for record in made:
            rows.writerow(
                str(v).replace(".", ",") if isinstance(v, float) else v or ""
                for v in record.values()
            )
    (fix,), (wanted,) = command("locate", path).records, triangulation.fixes_of(made)
    assert (fix["latitude"], fix["major95_m"]) == pytest.approx((wanted.latitude, wanted.major95_m))


def test_what_locate_cannot_use(logs, tmp_path):
    assert "one spot" in command("locate", logs[0]).stderr
    assert "no times" in refusal("locate --span 1s", *logs)
    command("run synthetic --no-realtime --samples 20000 --output", old := tmp_path / "old.jsonl")
    assert "--latitude" in refusal("locate", old)
    assert "cannot read" in refusal("locate", tmp_path / "absent")
    assert "`replay`" in refusal("locate replay_data/samples/echo.1bit")
    assert "nothing yet" in command(f"locate tcp://127.0.0.1:{free_port()} --duration 0.3").stderr
    assert "also the input" in refusal("locate --force --output", logs[0], *logs)
    assert "live source" in refusal("replay replay_data/samples/echo.1bit --gpsd 127.0.0.1:1")


def test_a_log_that_cannot_be_read_is_told_from_one_without_places(logs, tmp_path):
    (table := tmp_path / "a.csv").write_text(
        "latitude,longitude,azimuth_deg,azimuth_ci95_deg\n50,(5.1),20,2\n"
    )
    assert "line 2: it has '(5.1)' as its longitude" in refusal("locate", table)
    beside = command("locate", table, *logs)
    assert ("line 2" in beside.stderr, len(beside.records)) == (True, 1)
    made = triangulation.fixed_scene(scenes.random(0), HERE, 3, heading_error_deg=1)
    (log := tmp_path / "a.json").write_text(json.dumps(made, indent=1))
    assert "one JSON list" in refusal("locate", log)
    log.write_text("".join(json.dumps(r | {"latitude": str(r["latitude"])}) + "\n" for r in made))
    assert command("locate", log).records[0]["latitude"] == pytest.approx(
        triangulation.fixes_of(made)[0].latitude
    )


def test_a_table_as_people_keep_it(tmp_path):
    def located(*more_rows, time="2026-04-03T10:00:00Z"):
        rows = [
            f"{time},{name},{place[0]},{place[1]},{EARTH.Inverse(*place, *HERE)['azi1']},4,"
            for name, place in zip(("hill", "café", "quay"), PLACES, strict=True)
        ]
        header = "time,station,latitude,longitude,azimuth_deg,azimuth_ci95_deg,note"
        text = "\n".join([header, *rows, *(change(rows) for change in more_rows), ""])
        (tmp_path / "a.csv").write_text(text)
        done = command("locate", tmp_path / "a.csv")
        (fix,) = done.records
        return (fix["stations"], fix["bearings"], fix["major95_m"]), done.stderr

    (*_, major_m), _ = located(lambda rows: rows[0], lambda rows: rows[1])
    found, said = located(
        lambda rows: rows[0].replace("hill", "the hill") + '"wet,\n""very"" windy"',
        lambda rows: rows[1].replace("café", "CAFE\u0301") + 'a 5" whip',
        lambda rows: rows[2].replace(str(PLACES[2][0]), "NaN"),
        time="3/4/2026 10:00:00",
    )
    assert found == (3, 5, pytest.approx(major_m))
    for warning in (
        "'hill' and 'the hill' stand at one spot",
        "is taken to be 'café'",
        "line 8: its latitude is nan",
        "(line 2: '3/4/2026 10:00:00'): write ISO 8601",
    ):
        assert warning in said


def test_a_station_that_freezes_is_missed():
    address = f"tcp://127.0.0.1:{free_port()}"
    line = f"run synthetic --publish {address}"
    with Running(line) as station, Running(f"locate {address}") as hub:
        hub.said("have no position")
        station.process.send_signal(signal.SIGSTOP)
        hub.said(f"lost the station at {address}")
    assert "dropped" not in hub.errors


def test_the_synthetic_hunt():
    (fix,) = command("locate synthetic").records
    assert holds(fix, (fix["true_latitude"], fix["true_longitude"]))
    assert fix["miss_m"] < fix["major95_m"] < 400


def test_sigmf_gives_and_keeps_a_position_and_a_heading(tmp_path):
    scenes.receive(scenes.line(4, 20), 10, 16384).T.tofile(tmp_path / "a.sigmf-data")
    place = {"type": "Point", "coordinates": [-2.25, 48.5, 30]}
    about = {"core:datatype": "cf32_le", "core:num_channels": 4, "core:geolocation": place}
    document = {"global": about, "captures": [{"spatial:aperture_azimuth": 350}]}
    (meta := tmp_path / "a.sigmf-meta").write_text(json.dumps(document))
    (record,) = onebit_doa.stream(meta)
    assert (record.azimuth_deg, record.latitude) == (pytest.approx(10, abs=0.2), 48.5)
    assert next(onebit_doa.stream(meta, heading=5)).heading_deg == 5
    command("convert", meta, again := tmp_path / "b.sigmf-meta")
    part = json.loads(again.read_text())["captures"][0]
    assert (part["core:geolocation"]["coordinates"], part["spatial:aperture_azimuth"]) == (
        [-2.25, 48.5],
        350,
    )


def test_a_moving_station_with_the_real_gpsd(tmp_path):
    """gpsd starts late, gives a course, a compass and no fix in turn, and dies."""
    port, http, capture = free_port(), free_port(), tmp_path / "drive.1bit"
    state = {"speed_m_s": 15, "course_deg": 40, "compass_deg": None, "fixed": True}
    began_s = time.time()

    def north_at(unix_s):
        """With no fix, this receiver repeats one position."""
        return 48.5 + 1e-4 * (unix_s - began_s) * state["fixed"]

    line = "run synthetic --array uca --elements 5 --sample-rate 40960 --window 4096 --heading 90"
    seen = []

    def until(wanted):
        return station.record(lambda record: seen.append(record) or wanted(record))

    with Running(f"{line} --gpsd 127.0.0.1:{port} --http {http} --record", capture) as station:
        first = until(lambda record: True)
        assert (first["latitude"], first["azimuth_deg"], first["station"]) == (
            None,
            None,
            "onebit-doa",
        )
        station.said("no gpsd at")
        with gpsd(port, lambda now_s: (north_at(now_s), -2.25, *state.values())):
            fast = until(lambda record: record["azimuth_deg"] is not None)
            assert fast["azimuth_deg"] == pytest.approx(40 + 90 + 20, abs=1)
            middle_s = datetime.fromisoformat(fast["time"]).timestamp()
            assert fast["latitude"] == pytest.approx(north_at(middle_s), abs=2e-4)
            wait_for(lambda: "130.0, 130.0" in fetch(http, "/DOA_value.html")[1])
            state["speed_m_s"] = 1.5
            until(lambda record: (record["azimuth_ci95_deg"] or 0) > 3 * fast["azimuth_ci95_deg"])
            state["speed_m_s"] = 0
            assert until(lambda record: record["azimuth_deg"] is None)["latitude"] is not None
            state["compass_deg"] = 300
            assert until(lambda record: record["heading_deg"] is not None)["heading_deg"] == 30
            state["fixed"] = False
            assert until(lambda record: record["latitude"] is None)["heading_deg"] == 30
        until(lambda record: record["heading_deg"] is None)
        assert station.stop() == 0
        seen += station.rest()
    assert command("replay", capture).records == seen


def test_a_wrong_clock_does_not_lose_the_route():
    with gpsd(port := free_port(), lambda _: (48.5, -2.25, 10, 40), clock_error_s=-86400):
        records = onebit_doa.stream("synthetic", gpsd=f"127.0.0.1:{port}", duration=30)
        assert next(r for r in records if r.heading_deg is not None).heading_deg == 40
        records.close()


def test_rows_with_no_fix_push_no_fix_off_a_live_map(tmp_path):
    settings = load_settings({"span": "1s", "output": tmp_path / "live.kml"})
    writer, locator = FixWriter(settings, [], is_live=True), Locator(1.0, is_live=True)

    def write_span(second):
        time = iso_time(10**18 + second * 10**9)
        lone = [Fix(time, 1e8 * n, *[None] * 5, 1, 9, ["one_spot"]) for n in range(5, 12)]
        writer.write([Fix(time, 4e8, 52.0, 4.0, 90.0, 50.0, 0.0, 3, 9, []), *lone])
        writer.draw(locator.observations, locator)
        return (tmp_path / "live.kml").read_text().count("<Point>")

    assert [write_span(second) for second in range(60)][-1] == 60
    assert sum(fix.latitude is None for fix in writer.chart.fixes) == 7
    for second in range(60, 230, 10):
        writer.write([Fix(iso_time(second * 10**9), 4e8, 52.0, 4.0, 9.0, 5.0, 0.0, 3, 9, [])] * 10)
    assert write_span(230) == 200
