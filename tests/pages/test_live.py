"""The live view."""

import re

from playwright.sync_api import expect

from tests.pages.hands import HOSTILE, after_polls, faults_on_a_phone, middle_of
from tests.support import ROOT, Running, fetch, free_port, wait_for

SURVEY = "synthetic --array uca --elements 5 --frequency 446M --sample-rate 600k --busy-band 20"
SURVEY += " --survey --channel-bandwidth 3125 --window 200ms"
COLOURED_PIXELS = """() => {
  const canvas = document.getElementById("waterfall");
  const { data } = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
  // A canvas keeps no true colour for a pixel that is nearly clear.
  const isColoured = (n) => data[n + 3] > 32 && Math.abs(data[n] - data[n + 1]) > 80;
  return data.filter((_, n) => n % 4 === 0 && isColoured(n)).length;
}"""
KEYS = "[...document.querySelectorAll('#emitters tr')].map((row) => row.dataset.key)"


def test_a_signal_its_flags_and_the_loss_of_the_station(visit):
    port, station = free_port(), HOSTILE
    with Running(
        f"demo --elements 5 --sweep-rate 0 --echo-bearing 30 --http {port} --station-id", station
    ) as demo:
        page = visit(port)
        expect(page.locator("#state")).to_have_text("Poor fit")
        expect(page.locator("body")).to_have_attribute("data-state", "doubtful")
        expect(page.locator(".key-track")).to_be_visible()
        expect(page.locator("#bearing")).to_have_text(re.compile(r"^−(2[6-9]|3[0-3])\.\d+°$"))
        expect(page.locator("#why")).to_contain_text("not one plane wave")
        expect(page.locator("#station")).to_have_text(station)
        expect(page.locator("#compass .element")).to_have_count(5)
        expect(page.locator("#elements .ok")).to_have_count(5)
        for drawn in ("#compass .band", "#history .band", "#snr .line", "#spectrum .line"):
            expect(page.locator(drawn).first).to_be_visible()
        assert not faults_on_a_phone(page)
        demo.said("the demo ends after a minute")
        expect(page.locator("#tuning")).to_contain_text(re.compile(r"ends in \d+ s"))
        assert demo.stop() == 0
        expect(page.locator("#state")).to_have_text("Disconnected")
        expect(page.locator("#bearing")).to_have_text("–")
        expect(page.locator("#notices")).to_contain_text(re.compile(r"is from [2-9] s ago"))
        expect(page.locator("#history").locator("..")).to_have_css("opacity", "0.45")


def test_no_signal_between_a_replayed_beacons_pulses(visit):
    port = free_port()
    with Running(
        f"replay --realtime --sample-rate 8k --http {port}",
        ROOT / "replay_data/samples/beacon.1bit",
    ):
        page = visit(port)
        expect(page.locator("#state")).to_have_text("Signal")
        expect(page.locator("#state")).to_have_text("No signal")
        expect(page.locator("#age")).to_contain_text("last heard")
        expect(page.locator("#band .trace")).to_be_visible()
        expect(page.locator("#emitter-panel")).to_be_hidden()


def test_waiting_for_the_radio(visit):
    port = free_port()
    with Running(f"run kraken:127.0.0.1:{free_port()} --http {port}"):
        page = visit(port)
        expect(page.locator("#state")).to_have_text("Waiting for the radio")
        expect(page.locator("#notices")).to_contain_text("Heimdall must be running")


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


def test_an_emitter_stays_followed_through_changes_and_a_restart(visit, tmp_path):
    port = free_port()
    line = f"daemon {SURVEY} --control --log-dir {tmp_path} --http {port}"
    with Running(line) as daemon:
        page = visit(port)
        expect(page.locator("#state")).to_have_text(re.compile(r"^\d\d emitters$"))
        expect(page.locator("#compass .emitter").nth(9)).to_be_attached()
        expect(page.locator("#band .emitter").nth(9)).to_be_attached()
        wide = page.locator("#emitters tr", has_text=re.compile(r"#\d.*MHz[2-5]\d(\.\d+)? kHz"))
        name = wide.last.locator("button").inner_text()
        page.locator("#emitters").get_by_role("button", name=name, exact=True).tap()
        pressed, details = page.locator("#emitters [aria-pressed=true]"), page.locator("#details")
        expect(pressed).to_have_text(name)
        expect(details).to_contain_text(re.compile(f"^{name} .*power .* dB · track .* ± "))
        expect(page.locator("#why")).to_contain_text("Noise")
        expect(page.locator("#history .line").first).to_be_attached()
        assert page.evaluate(COLOURED_PIXELS) > 20
        assert not faults_on_a_phone(page)

        def is_still_followed(tuning):
            expect(page.locator("#tuning")).to_contain_text(tuning)
            page.wait_for_timeout(2000)  # by when its old track would count as silent
            expect(page.locator("#age")).to_have_text("heard now")
            expect(pressed).to_have_text(name)

        assert fetch(port, "/api/settings", "PATCH", {"window": 500})[0] == 200
        is_still_followed("window 500")
        assert daemon.stop() == 0
    expect(page.locator("#state")).to_have_text("Disconnected")
    with Running(line, "--window", 600):
        is_still_followed("window 600")
        page.get_by_role("button", name="Stop following").tap()
        expect(pressed).to_have_count(0)


def test_an_emitter_stays_followed_though_a_calibration_turns_it(visit):
    port = free_port()
    scene = "--waveform tone --true-bearing 20 --true-snr-db 5 --sample-rate 100k --frequency 400M"
    with Running(f"run synthetic {scene} --control --http {port}"):
        page = visit(port)
        expect(page.locator("#events")).to_contain_text("#1")
        channels = {"channel_offset": [3820, -30e3], "channel_bandwidth": 12.5e3, "window": "50ms"}
        assert fetch(port, "/api/settings", "PATCH", channels)[0] == 200
        page.locator("#emitters").get_by_role("button", name="#1").tap()
        expect(page.locator("#emitters [aria-pressed=true]")).to_have_text("#1")
        assert fetch(port, "/api/calibrate", "POST", {"pilot_bearing": -30})[0] == 200
        expect(page.locator("#bearing")).to_have_text(re.compile(r"^−(29|30)\."))
        expect(page.locator("#emitters tr.old")).to_have_count(0)
        expect(page.locator("#emitters [aria-pressed=true]")).to_have_text("#1")


def test_no_row_moves_under_the_pointer_and_a_scan_shows_its_range(visit):
    port = free_port()
    with Running(f"run {SURVEY} --control --http {port}"):
        page = visit(port, desktop=True)
        expect(page.locator("#emitters tr[data-key='9']")).to_be_attached()
        page.mouse.move(*middle_of(page.locator("#emitter-panel .scrolled")))
        before = page.evaluate(KEYS)
        scan = {"scan": ["444M:445M", "700M"], "dwell": "0.4s"}
        assert fetch(port, "/api/settings", "PATCH", scan)[0] == 200
        for heard in (r"hearing 44[34]", r"hearing 699"):
            expect(page.locator("#band-unit")).to_contain_text(re.compile(heard))
        expect(
            page.locator("#emitters tr", has_text=re.compile(r"444\.\d+ MHz")).first
        ).to_be_attached()
        assert page.evaluate(KEYS)[: len(before)] == before
        page.mouse.move(0, 0)
        expect(page.locator("#emitters tr").first).to_contain_text(re.compile(r"44[34]\.\d+ MHz"))
        for label in ("445", "700"):
            expect(page.locator("#band").get_by_text(label, exact=True)).to_be_attached()
        for mark in (".heard", ".break"):
            expect(page.locator(f"#band {mark}")).to_have_count(1)


def test_a_long_window_is_filling_and_an_old_waterfall_goes_with_its_axis(visit):
    port = free_port()
    with Running(f"run {SURVEY} --control --http {port}"):
        page = visit(port)
        wait_for(lambda: page.evaluate(COLOURED_PIXELS) > 20)
        change = {"window": "10s", "frequency": "400M"}
        assert fetch(port, "/api/settings", "PATCH", change)[0] == 200
        expect(page.locator("#state")).to_have_text(re.compile(r"Filling [3-9]\d%"))
        expect(page.locator("#tuning")).to_contain_text("400 MHz")
        expect(page.locator("#emitters tr:not(.old)")).to_have_count(0)
        assert (page.evaluate(COLOURED_PIXELS), fetch(port, "/healthz")[0]) == (0, 200)
        expect(page.locator("#state")).to_have_text(re.compile("emitters"))


def test_coming_back_leads_to_what_was_missed(visit):
    port = free_port()
    with Running(f"run synthetic --on-off 0.3s:1.2s --http {port}"):
        page = visit(port)
        expect(page.locator("#events tr").first).to_contain_text(re.compile(r"\d{4}-\d\d-\d\d"))
        after_polls(page, "page/status")
        page.evaluate("(() => { const now = Date.now; Date.now = () => now() + 60_000; })()")
        page.get_by_role("link", name="while you were away").tap()
        expect(page.get_by_label("From (UTC, or")).to_have_value(re.compile(r"^\d{4}-"))
        expect(page.locator("#emissions tr").first).to_contain_text("#1")
