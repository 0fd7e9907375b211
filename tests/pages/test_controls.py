"""The controls follow the station, and send only what was edited."""

import json
import re

from playwright.sync_api import expect

from tests.pages.hands import after_polls, downloaded, drag_fingers, faults_on_a_phone, middle_of
from tests.support import Running, fetch, free_port

SCENE = "synthetic --waveform tone --frequency 400M --control"


def settings_of(port, *names, **headers):
    settings = json.loads(fetch(port, "/api/settings", **headers)[1])
    return [settings[name] for name in names]


def opened(page):
    page.get_by_text("Controls", exact=True).tap()
    return page


def field(page, label):
    return page.locator("#controls").get_by_label(label, exact=True)


def test_an_edit_outlasts_the_token_other_clients_and_a_refusal(visit, tmp_path):
    port, bearer = free_port(), {"Authorization": "Bearer open-sesame"}
    (tmp_path / "token").write_text("open-sesame")
    line = f"daemon {SCENE} --control-token {tmp_path}/token --http {port}"
    with Running(line) as daemon:
        page = opened(visit(port))
        outcome, apply = page.locator("#outcome"), page.get_by_role("button", name="Apply")
        expect(field(page, "Frequency")).to_have_value("400 MHz")
        assert not faults_on_a_phone(page)
        placeholders = page.eval_on_selector_all("input", "all => all.map(e => e.placeholder)")
        assert not re.search(r"\d", "".join(placeholders))
        apply.tap()
        expect(outcome).to_contain_text("Nothing was edited")
        assert fetch(port, "/page/settings", "PATCH", {"gain": 1})[0] == 401

        field(page, "Window").fill("40ms")
        apply.tap()
        expect(outcome).to_contain_text("token is missing")
        field(page, "Token").fill("open-sesame")
        assert fetch(port, "/api/settings", "PATCH", {"gain": 7, "window": 999}, **bearer)[0] == 200
        expect(field(page, "Gain, dB")).to_have_value("7")
        expect(field(page, "Window")).to_have_value("40ms")
        expect(page.locator("#settings")).to_contain_text("now 999")
        with page.expect_request("**/page/settings") as request:
            apply.tap()
        assert request.value.post_data_json == {"window": "40ms"}
        expect(outcome).to_have_text("Applied: window 40ms.")

        field(page, "Channels, from the centre").fill("900")
        apply.tap()
        expect(outcome).to_contain_text("reaches beyond")
        assert "--" not in outcome.inner_text()
        expect(field(page, "Channels, from the centre")).to_have_value("900")
        for label, text in (
            ("Frequency", "433.92"),
            ("Channels, from the centre", "38.2, -100000"),
            ("Width", "12.5"),
        ):
            field(page, label).fill(text)
        field(page, "Width").press("Enter")
        expect(outcome).to_contain_text("Applied: ")
        names = "frequency", "channel_offset", "channel_bandwidth"
        assert settings_of(port, *names, **bearer) == [433.92e6, [38.2e3, -100e3], [12.5e3]]
        assert daemon.stop() == 0
    with Running(line):
        expect(field(page, "Frequency")).to_have_value("400 MHz")
        expect(field(page, "Width")).to_have_value("")


def test_channels_and_the_survey(visit):
    port = free_port()
    with Running(f"run {SCENE} --http {port}"):
        page, desktop = opened(visit(port)), visit(port, desktop=True)
        band, chips = page.locator("#band"), page.locator("#channels li")
        expect(band.locator(".trace")).to_be_visible()
        band.tap(position={"x": 44 + (band.bounding_box()["width"] - 54) * 0.5382, "y": 50})
        page.get_by_role("button", name="Add a channel at 400.03").tap()
        expect(chips).to_have_text(re.compile(r"400\.0[34]\d+ MHzon air"))
        assert settings_of(port, "window") == ["200ms"]

        band.tap(position={"x": 100, "y": 50})
        page.route("**/page/status*", lambda route: None)  # so it cannot learn of the next change
        (first_hz,) = settings_of(port, "channel_offset")[0]
        another = {"channel_offset": [first_hz, 200e3], "channel_bandwidth": [12.5e3, 25e3]}
        assert fetch(port, "/api/settings", "PATCH", another)[0] == 200
        page.locator("#listen").tap()
        expect(page.locator("#outcome")).to_have_text("The channel was added.")
        listed = settings_of(port, "channel_offset", "channel_bandwidth")
        assert (listed[0][:2], listed[1]) == ([first_hz, 200e3], [12.5e3, 25e3, 25e3])
        page.unroute_all(behavior="ignoreErrors")
        page.reload()
        expect(opened(page).locator("#channels li.silent")).to_have_count(2)
        expect(band.locator(".listed.silent")).to_have_count(2)
        assert not faults_on_a_phone(page)

        field(page, "Survey").tap()
        expect(desktop.locator("#tuning")).to_contain_text("a survey of")
        x, y = middle_of(band)
        scrolled = page.evaluate("scrollY")
        drag_fingers(page, ((x - 80, y), (x - 80, y - 150)))
        desktop.locator("#band").click(button="right", position={"x": 100, "y": 50})
        after_polls(page, "page/status")
        assert page.evaluate("scrollY") > scrolled + 50
        assert settings_of(port, "survey") == [True]
        expect(desktop.locator("#listen")).to_be_hidden()

        field(desktop, "Survey").click()
        expect(chips).to_have_count(3)
        assert settings_of(port, "channel_offset", "channel_bandwidth") == listed
        page.get_by_role("button", name="Remove 400.2000 MHz").tap()
        expect(chips).to_have_count(2)
        assert 200e3 not in settings_of(port, "channel_offset")[0]


def test_calibrations_are_named_undone_in_turn_and_doubted_after_a_retune(visit):
    port = free_port()
    with Running(f"run {SCENE} --phase-error 120 --seed 5 --http {port}"):
        page = opened(visit(port))
        page.on("dialog", lambda question: question.accept())
        in_use, undo = page.locator("#in-use"), page.get_by_role("button", name="Undo")
        expect(in_use).to_have_text("In use: no calibration.")
        expect(page.locator("#state")).to_have_text(re.compile("Poor fit|Ambiguous"))
        for pilot_deg in (20, 50, 60):
            expect(page.locator("#controls")).not_to_have_attribute("aria-busy", "true")
            field(page, "Pilot's bearing").fill(f"{pilot_deg}")
            field(page, "Pilot's bearing").press("Enter")
            expect(in_use).to_contain_text(f"In use: the calibration from a pilot at {pilot_deg}°")
        page.reload()
        expect(opened(page).locator("#in-use")).to_contain_text(re.compile("goes back to.*at 50°"))
        for pilot_deg in (50, 20):
            undo.tap()
            expect(in_use).to_contain_text(f"In use: the calibration from a pilot at {pilot_deg}°")
            expect(page.locator("#outcome")).to_contain_text("was undone")
        expect(page.locator("#bearing")).to_have_text(re.compile(r"^(19|20)\.\d+°$"))
        expect(page.locator("body")).to_have_attribute("data-state", "signal")
        saved = downloaded(page, page.get_by_role("button", name="Save calibration"))
        assert json.loads(saved)["pilot_bearing_deg"] == 20

        assert fetch(port, "/api/settings", "PATCH", {"frequency": "410M"})[0] == 200
        expect(page.locator("#notices")).to_contain_text("400 MHz and not 410 MHz")
        expect(page.locator("body")).to_have_attribute("data-state", "doubtful")
        undo.tap()
        expect(in_use).to_have_text("In use: no calibration.")
        expect(undo).to_be_disabled()
        expect(page.locator("#notices li")).to_have_count(0)
