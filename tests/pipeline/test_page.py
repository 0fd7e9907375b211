"""The live page, in real Chromium."""

import json
import re
import shutil
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pytest
from playwright.sync_api import expect, sync_playwright

from tests import scenes, triangulation
from tests.support import ROOT, Running, fetch, free_port, require, wait_for

expect.set_options(timeout=30_000)
COLOURED_PIXELS = """() => {
  const canvas = document.getElementById("waterfall");
  const { data } = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
  return data.filter((red, n) => n % 4 === 0 && Math.abs(red - data[n + 1]) > 80).length;
}"""


@pytest.fixture
def visit():
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    require(chromium, "needs Chromium")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium)
        page, errors, requests = browser.new_page(viewport={"width": 360, "height": 740}), [], []
        page.on("pageerror", lambda error: errors.append(error))
        page.on("request", lambda request: requests.append(request.url))

        def open_page(port):
            wait_for(lambda: fetch(port, "/")[0] == 200)
            page.goto(f"http://127.0.0.1:{port}/")
            return page

        yield open_page
        browser.close()
    assert not errors
    assert all(url.startswith("http://127.0.0.1:") for url in requests)


def test_a_signal_its_flags_and_the_loss_of_the_station(visit):
    port, station = free_port(), "<img src=x onerror=alert(1)>"
    with Running(
        f"demo --elements 5 --sweep-rate 0 --echo-bearing 30 --http {port} --station-id", station
    ) as demo:
        page = visit(port)
        expect(page.locator("#state")).to_have_text("Poor fit")
        expect(page.locator("body")).to_have_attribute("data-state", "doubtful")
        expect(page.locator(".key-track")).to_be_visible()
        expect(page.locator("#bearing")).to_have_text(re.compile(r"^−(2[6-9]|3[0-3])\.\d+°$"))
        expect(page.locator("#flags")).to_contain_text("not one plane wave")
        expect(page.locator("#station")).to_have_text(station)
        expect(page.locator("#compass .element")).to_have_count(5)
        expect(page.locator("#channels .ok")).to_have_count(5)
        for drawn in ("#compass .band", "#history .band", "#snr .line", "#spectrum .line"):
            expect(page.locator(drawn).first).to_be_visible()
        assert page.evaluate("document.documentElement.scrollWidth") <= 360
        assert demo.stop() == 0
        expect(page.locator("#state")).to_have_text("Disconnected")
        expect(page.locator("#bearing")).to_have_text("–")


def test_no_signal_between_a_replayed_beacons_pulses(visit):
    port = free_port()
    with Running(
        f"replay --realtime --sample-rate 8k --http {port}",
        ROOT / "replay_data/samples/beacon.1bit",
    ):
        page = visit(port)
        expect(page.locator("#state")).to_have_text("Signal")
        expect(page.locator("#state")).to_have_text("No signal")
        expect(page.locator("#band .trace")).to_be_visible()
        expect(page.locator("#emitter-panel")).to_be_hidden()


def test_a_survey_and_the_choice_of_an_emitter(visit):
    port = free_port()
    with Running(f"demo --survey --sample-rate 600k --channel-bandwidth 3125 --http {port}"):
        page = visit(port)
        expect(page.locator("#state")).to_have_text(re.compile(r"^\d\d emitters$"))
        expect(page.locator("#compass .emitter").nth(9)).to_be_attached()
        expect(page.locator("#band .emitter").nth(9)).to_be_attached()
        wide = page.locator("#emitters tr", has_text=re.compile(r"MHz[2-5]\d(\.\d+)? kHz")).last
        number = wide.locator("button").inner_text()
        wide.dispatch_event("pointerdown")
        expect(page.locator("#whose")).to_have_text(f"of #{number}")
        expect(page.locator("#emitters [aria-pressed=true]")).to_have_text(number)
        expect(page.locator("#history .line").first).to_be_attached()
        assert page.evaluate(COLOURED_PIXELS) > 20
        assert page.evaluate("document.documentElement.scrollWidth") <= 360


def test_waiting_for_the_radio(visit):
    port = free_port()
    with Running(f"run kraken:127.0.0.1:{free_port()} --http {port}"):
        page = visit(port)
        expect(page.locator("#state")).to_have_text("Waiting for the radio")
        expect(page.locator("#reason")).to_contain_text("Heimdall must be running")


def test_the_controls(visit, tmp_path):
    port = free_port()
    (tmp_path / "token").write_text("open-sesame")
    scene = "run synthetic --waveform tone --phase-error 120 --seed 5 --frequency 400M"
    with Running(f"{scene} --control --control-token {tmp_path}/token --http {port}"):
        page = visit(port)
        outcome, tuning = page.locator("#outcome"), page.locator("#tuning")
        expect(outcome).to_contain_text("token is missing")
        page.get_by_label("Token").fill("open-sesame")
        page.get_by_label("Token").blur()
        expect(page.get_by_label("Frequency", exact=True)).to_have_value("400M")

        expect(page.locator("#state")).to_have_text(re.compile("Poor fit|Ambiguous"))
        page.get_by_label("Pilot's bearing").fill("20")
        page.once("dialog", lambda question: "at 20°" in question.message and question.accept())
        page.get_by_role("button", name="Calibrate", exact=True).click()
        expect(outcome).to_contain_text("Calibrated")
        expect(page.locator("#bearing")).to_have_text(re.compile(r"^(19|20)\.\d+°$"))
        with page.expect_download() as download:
            page.get_by_role("button", name="Save calibration").click()
        assert len(json.loads(Path(download.value.path()).read_text())["phases_deg"]) == 4

        page.get_by_label("Window").fill("never")
        page.get_by_role("button", name="Apply").click()
        expect(outcome).to_contain_text("--window is 'never'")
        for label, value in (
            ("Frequency", "433.92M"),
            ("Gain, dB", "20"),
            ("Window", "40ms"),
            ("Squelch, dB", "-8"),
        ):
            page.get_by_label(label, exact=True).fill(value)
        page.get_by_role("button", name="Apply").click()
        expect(tuning).to_have_text(re.compile("433.92 MHz.*window 40,000"))

        width = page.locator("#band").bounding_box()["width"]
        page.locator("#band").click(position={"x": 40 + (width - 56) * 0.5382, "y": 50})
        expect(tuning).to_contain_text("1 channel of 12.5 kHz")
        expect(page.locator("#details")).to_contain_text(re.compile(r"433\.9[56]\d+ MHz"))
        page.get_by_label("Survey").check()
        expect(page.locator("#state")).to_have_text("1 emitter")
        page.get_by_label("Survey").uncheck()
        expect(page.locator("#emitter-panel")).to_be_hidden()
        page.get_by_role("button", name="Undo").click()
        expect(page.locator("#state")).to_have_text(re.compile("Poor fit|Ambiguous"))
        assert page.evaluate("document.documentElement.scrollWidth") <= 360


def test_two_in_one_channel_each_have_a_mark_a_peak_and_an_emission(visit):
    port = free_port()
    scene = "--elements 8 --array uca --sweep-rate 0 --true-elevation 50 --second-bearing 100"
    with Running(f"demo {scene} --second-db 0 --sources auto --elevation 0:90 --http {port}"):
        page = visit(port)
        expect(page.locator("#state")).to_have_text("2 emitters")
        expect(page.locator("#compass .emitter")).to_have_count(2)
        expect(page.locator("#emitters")).to_contain_text(re.compile(r"(49|50)\.\d° ±"))
        expect(page.locator("#history .line.mate").first).to_be_attached()
        expect(page.locator("#events tr")).to_have_count(2)
        levels = [
            float(cell) for cell in fetch(port, "/DOA_value.html")[1].split("\n")[0].split(",")[17:]
        ]
        assert min(levels[-100], levels[30]) > 15 > 5 > levels[180]  # anticlockwise


def test_the_dial_says_what_it_counts_from(visit):
    port, line = free_port(), "run synthetic --true-bearing 17.7 --true-snr-db 10 --http"
    with Running(line, port) as station:
        expect(visit(port).locator("#frame")).to_have_text("from boresight")
        station.said("has no position")
    with Running(line, port, "--heading", 120, "--latitude", 48.5, "--longitude", -2.25):
        page = visit(port)
        expect(page.locator("#bearing")).to_have_text(re.compile(r"137\.[67]°"))
        expect(page.locator("#frame")).to_contain_text("from true north, or 282.")
        expect(page.locator("#compass > g")).to_have_attribute("transform", "rotate(120)")
        expect(page.locator("#compass .mirror")).to_have_count(1)
        expect(page.locator("#map .station")).to_have_count(1)
        expect(page.locator("#map .fan")).to_have_count(1)
        expect(page.locator("#map .mirror")).to_have_count(1)


def test_the_map_of_locate(visit, tmp_path):
    name, port, tiles = "<img src=x onerror=alert(1)>", free_port(), free_port()
    made = triangulation.vehicle_scene(scenes.random(0), (-17, 179.99), station=name)
    (log := tmp_path / "log.jsonl").write_text("".join(json.dumps(each) + "\n" for each in made))
    asked = []

    class Tiles(BaseHTTPRequestHandler):
        def do_GET(self):
            asked.append(self.path)
            self.send_error(404)

    with (
        ThreadingHTTPServer(("127.0.0.1", tiles), Tiles) as server,
        Running(f"locate --http {port} --tiles http://127.0.0.1:{tiles}/{{z}}/{{x}}/{{y}}", log),
    ):
        threading.Thread(target=server.serve_forever, daemon=True).start()
        page = visit(port)
        expect(page.locator("#state")).to_have_text("1 fix")
        for kind in ("route", "ellipse", "station"):
            expect(page.locator(f"#map .{kind}")).to_have_count(1)
        expect(page.locator("#map")).to_contain_text(name)
        expect(page.locator("#map .scale")).to_have_text(re.compile(r"[125] km|500 m"))
        expect(page.locator("#fixes")).to_contain_text("433.92 MHz")
        z, x, y = map(int, wait_for(lambda: page.wait_for_timeout(50) or asked)[0].split("/")[1:])
        assert min(x, 2**z - x) < 3
        assert y / 2**z == pytest.approx(0.548, abs=0.002)
        server.shutdown()
