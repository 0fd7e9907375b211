"""The maps of `locate` and of a moving station."""

import contextlib
import json
import re
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from xml.etree import ElementTree

import pytest
from playwright.sync_api import expect

from blocks.core.times import iso_time
from tests import scenes, triangulation
from tests.gps import gpsd
from tests.pages.hands import (
    HOSTILE,
    after_polls,
    downloaded,
    drag_fingers,
    faults_on_a_phone,
    middle_of,
)
from tests.pipeline.test_locate import HERE, PLACES, station_options
from tests.support import Running, free_port, wait_for
from tests.triangulation import EARTH, START_S, away

LOADED_TILES = (
    "[...document.querySelectorAll('img.leaflet-tile')].filter((t) => t.naturalWidth === 9)"
)


def logged(path, records):
    path.write_text("".join(json.dumps(each) + "\n" for each in records))
    return path


def shown_place(page, row=0):
    return tuple(map(float, page.locator("#fixes b").nth(row).inner_text().split(",")))


def metres_between(one, other):
    return EARTH.Inverse(*one, *other)["s12"]


@contextlib.contextmanager
def tile_server():
    class Tiles(BaseHTTPRequestHandler):
        def do_GET(self):
            server.asked.append(self.path)
            self.send_response(200 if server.is_up else 503)
            self.send_header("Content-Type", "image/svg+xml")
            self.end_headers()
            self.wfile.write(b'<svg xmlns="http://www.w3.org/2000/svg" width="9"/>' * server.is_up)

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Tiles) as server:
        server.asked, server.is_up = [], False
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield server
        server.shutdown()


def test_the_map_moves_by_hand_and_its_tiles_come_back(visit, tmp_path):
    made = triangulation.vehicle_scene(scenes.random(0), HERE, station=HOSTILE)
    line = f"locate {logged(tmp_path / 'log.jsonl', made)} --http {(port := free_port())} --tiles"
    with (
        tile_server() as tiles,
        Running(
            f"{line} http://127.0.0.1:{tiles.server_port}/{{z}}/{{x}}/{{y}} --tiles-credit", HOSTILE
        ),
    ):
        page = visit(port, color_scheme="dark")
        expect(page.locator("#state")).to_have_text("1 fix")
        for kind in ("route", "ellipse", "station", "fix"):
            expect(page.locator(f"#map .{kind}")).to_have_count(1)
        expect(page.locator("#map .leaflet-tooltip").first).to_have_text(HOSTILE)
        expect(page.locator("#map .leaflet-control-attribution")).to_contain_text(HOSTILE)
        scale = page.locator("#map .leaflet-control-scale-line")
        expect(scale).to_have_css("color", "rgb(232, 237, 243)")
        expect(scale).to_have_css("background-color", "rgb(23, 31, 41)")
        expect(page.locator("#map-notices")).to_contain_text("tile server")
        z, x, y = max(tuple(map(int, path.split("/")[1:])) for path in tiles.asked)
        assert (min(x, 2**z - x) < 3, y / 2**z) == (True, pytest.approx(0.548, abs=0.002))
        tiles.is_up = True
        expect(page.locator("#map-notices li")).to_have_count(0)
        assert page.evaluate(f"{LOADED_TILES}.length") >= 4
        assert not faults_on_a_phone(page)

        def fix_at(page):
            after_polls(page, "page/map", 1)
            return page.locator("#map .fix").bounding_box()

        (x, y), before, metres = middle_of(page.locator("#map")), fix_at(page), scale.inner_text()
        drag_fingers(page, ((x, y), (x + 40, y - 80)))
        assert fix_at(page)["y"] == pytest.approx(before["y"] - 80, abs=25)
        drag_fingers(page, ((x - 20, y), (x - 120, y)), ((x + 20, y), (x + 120, y)))
        expect(scale).not_to_have_text(metres)
        assert page.evaluate("[scrollY, visualViewport.scale]") == [0, 1]
        page.get_by_role("button", name="Show all").tap()  # while the pinch still settles
        wait_for(lambda: fix_at(page) == pytest.approx(before, abs=2))

        desktop = visit(port, desktop=True)
        expect(desktop.locator("#map .fix")).to_be_visible()
        metres = (scale := desktop.locator("#map .leaflet-control-scale-line")).inner_text()
        desktop.mouse.move(*middle_of(desktop.locator("#map")))
        desktop.mouse.wheel(0, -600)
        expect(scale).not_to_have_text(metres)


def test_logs_of_three_days_and_two_frequencies(visit, tmp_path):
    """The emitter on the lower frequency is elsewhere on each day, and was heard last."""
    rng, made, port = scenes.random(0), [], free_port()
    truths = [away(HERE, 120 * day, 2500) for day in range(3)]
    for day, frequency_hz, truth in [*((n, 146e6, truths[n]) for n in range(3)), (1, 434e6, HERE)]:
        how = {"time": iso_time((START_S + 86_400 * day) * 10**9), "frequency_hz": frequency_hz}
        how |= {"heading_error_deg": 0.3, "ci95_deg": 0.3, "echoes": 0}
        for n, place in enumerate(PLACES):
            made += triangulation.records(rng, f"s{n}", [place] * 20, truth, **how)
    log = logged(tmp_path / "log.jsonl", made)
    with Running(f"locate {log} --span 1h --http {port}"):
        page = visit(port)
        rows, fans = page.locator("#fixes tr"), page.locator("#map .fan")
        expect(rows).to_have_text([re.compile(f"^2027-01-{day}") for day in (17, 16, 16, 15)])
        expect(page.locator("#map .fix.outdated")).to_have_count(2)
        expect(page.locator("#map .ellipse").last).not_to_have_class(re.compile("outdated"))
        assert len({fan.get_attribute("stroke") for fan in fans.all()}) == 2
        kml = ElementTree.fromstring(downloaded(page, page.get_by_role("link", name="KML")))
        folders = {each.findtext("{*}name"): each for each in kml.findall(".//{*}Folder")}
        assert [*folders] == ["146 MHz", "434 MHz"]
        assert len({f.findall(".//{*}LineStyle/{*}color")[-1].text for f in folders.values()}) == 2

        page.get_by_label("Map of").select_option(label="434 MHz")
        expect(rows).to_have_count(1)
        features = json.loads(downloaded(page, page.get_by_role("link", name="GeoJSON")))[
            "features"
        ]
        about = [each["properties"] for each in features if each["properties"]["kind"] == "fan"]
        assert {(each["frequency_hz"], each["stroke"]) for each in about} == {
            (434e6, fans.first.get_attribute("stroke"))
        }
    with Running(f"locate {log} --http {port}"):
        page.get_by_label("Map of").select_option(label="146 MHz")
        page.get_by_label("From (UTC)").fill("2027-01-16T00:00")
        page.get_by_label("To (UTC)").fill("2027-01-17T00:00")
        expect(rows).to_have_text([re.compile("^2027-01-16.*146 MHz")])
        assert metres_between(shown_place(page), truths[1]) < 100


def test_a_silent_station_is_named_and_its_corrected_heading_moves_the_fix(visit):
    addresses, port = [f"tcp://127.0.0.1:{free_port()}" for _ in PLACES], free_port()

    def station(n, *more):
        line = f"daemon {station_options(PLACES[n], 30)} --publish {addresses[n]} --station-id s{n}"
        return running.enter_context(Running(line, *more))

    with contextlib.ExitStack() as running:
        hub = running.enter_context(Running(f"locate --http {port}", *addresses))
        page = visit(port)
        state, notices = page.locator("#state"), page.locator("#map-notices")
        expect(notices).to_contain_text(f"Nothing yet from {addresses[2]}")
        station(1)
        expect(notices).to_contain_text("come from one spot")
        wrong = [station(0, "--heading", 42), station(2)][0]
        expect(state).to_have_text("1 fix: bad heading")
        expect(notices).to_contain_text("'s0', which seems 13° too large")  # the others add 0.5°
        assert not faults_on_a_phone(page)

        page.locator("#fixes b").evaluate("node => getSelection().selectAllChildren(node)")
        selected = page.evaluate("`${getSelection()}`")
        assert wrong.stop() == 0
        expect(state).to_have_text("1 of 3 stations silent")
        expect(page.locator("#stations .silent")).to_have_text(re.compile("^s0silent"))
        expect(page.locator("#map .station.old")).to_have_count(1)
        hub.said("lost the station 's0'")
        after_polls(page, "page/map", 2)
        assert page.evaluate("`${getSelection()}`") == selected != ""
        page.evaluate("getSelection().empty()")

        station(0)
        expect(state).to_have_text("1 fix")
        assert metres_between(shown_place(page), HERE) < 150


def test_a_drive_with_the_real_gpsd(visit):
    """For 9 s the bearing turns as that of a beacon 500 m from the road would. Then silence."""
    port, gps, began_s, fixed = free_port(), free_port(), time.time(), [True]
    scene = "--array uca --elements 5 --sample-rate 40960 --window 4096 --frequency 433.92M"
    scene += " --true-bearing 60 --sweep-rate 5 --on-off 9s:600s --true-snr-db 10"
    line = f"daemon synthetic {scene} --gpsd 127.0.0.1:{gps} --http {port}"

    def car_at(now_s):
        return 48.5 + 4e-4 * (now_s - began_s) * fixed[0], -2.25, 44.5, 0, None, fixed[0]

    def mark_deg():
        features = page.request.get(page.url + "page/map").json()["features"]
        (mark,) = [each for each in features if each["properties"]["kind"] == "station"]
        return mark["geometry"]["coordinates"][1]

    with contextlib.ExitStack() as receiver:
        receiver.enter_context(gpsd(gps, car_at))
        with Running(f"{line} --survey --channel-bandwidth 10k --window 100ms"):
            page = visit(port, permissions=["clipboard-read", "clipboard-write"])
            row, notices = page.locator("#fixes tr").first, page.locator("#map-notices")
            expect(row).to_contain_text(re.compile(r"48\.\d+, -2\.24\d+± \d+ m by \d+ m\d+ m away"))
            expect(page.locator("#state")).to_have_text("No signal")
            expect(row.get_by_role("link")).to_have_attribute(
                "href", re.compile(r"^geo:48\.\d+,-2")
            )
            row.get_by_role("button", name="Copy").tap()
            expect(row).to_contain_text("Copied")
            assert re.fullmatch(
                r"48\.\d+, -2\.\d+", page.evaluate("navigator.clipboard.readText()")
            )
            assert not faults_on_a_phone(page)
            north_deg = car_at(time.time())[0]
            wait_for(lambda: mark_deg() > north_deg + 4e-4)

            fixed[0] = False
            expect(notices).to_contain_text(re.compile(r"GPS has no fix: the position is from \d"))
            expect(page.locator("#map .station.old")).to_have_count(1)
            receiver.close()
            expect(notices).to_contain_text("gpsd does not answer")
