"""The live page, in real Chromium."""

import re
import shutil

import pytest
from playwright.sync_api import expect, sync_playwright

from tests.support import ROOT, Running, fetch, free_port, require, wait_for

expect.set_options(timeout=30_000)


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
        expect(page.locator("#state")).to_have_text("Signal")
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
        expect(visit(port).locator("#state")).to_have_text("No signal")


def test_waiting_for_the_radio(visit):
    port = free_port()
    with Running(f"run kraken:127.0.0.1:{free_port()} --http {port}"):
        page = visit(port)
        expect(page.locator("#state")).to_have_text("Waiting for the radio")
        expect(page.locator("#reason")).to_contain_text("Heimdall must be running")
