"""The history view."""

import contextlib
import csv
import io
import re
import time

from playwright.sync_api import expect

from tests.histories import NOON_S, event, store, writer_of
from tests.pages.hands import HOSTILE, downloaded, faults_on_a_phone
from tests.receivers import Hook
from tests.support import Running, command, free_port


def test_filters_pages_labels_alerts_export_and_a_link(visit, tmp_path):
    port, ago_s = free_port(), round(time.time()) - NOON_S - 3 * 86_400
    with contextlib.closing((writer := writer_of(tmp_path / "history.sqlite")).file):
        store(writer, *(event(ago_s + 100 * n, 1, 20, 433e6 + n % 2 * 1e6) for n in range(1200)))
    with Hook() as hook:
        (tmp_path / "a.toml").write_text(
            f'[[alert]]\nname = "{HOSTILE}"\nwebhook = "{hook.address}"'
        )
        line = f"daemon synthetic --frequency 868M --control --http {port} --log-dir {tmp_path}"
        with Running(line, "--config", tmp_path / "a.toml"):
            page = visit(port, permissions=["clipboard-read", "clipboard-write"])
            expect(page.locator("#events")).to_contain_text("goes on")
            page.get_by_role("link", name="All emissions").tap()
            rows, filters = page.locator("#emissions tr"), page.locator("#filters")
            expect(rows).to_have_count(50)
            expect(page.locator("#plot .emission").first).to_be_attached()
            expect(page.locator("#plot .break")).to_have_count(1)
            expect(page.locator("#alerts")).to_contain_text(
                re.compile(f"{re.escape(HOSTILE)}.*sent")
            )
            assert not faults_on_a_phone(page)

            filters.get_by_label("Azimuth").fill("north")
            filters.get_by_role("button", name="Filter").tap()
            expect(page.locator("#refusal")).to_contain_text("Azimuth is 'north'")
            expect(rows).to_have_count(0)
            filters.get_by_label("Azimuth").fill("")
            filters.get_by_label("Band").fill("433.5:434.5")
            filters.get_by_role("button", name="Week").tap()
            expect(rows.filter(has_text="434.0000 MHz")).to_have_count(50)
            expect(page.locator("#occupancy-age")).to_contain_text("none")
            page.locator("#table-pages").get_by_text("Older").tap()
            expect(rows.first).to_have_attribute("data-key", "1100")

            filters.get_by_role("button", name="Copy link").tap()
            expect(page.locator("#history-outcome")).to_contain_text("Copied")
            link = page.evaluate("navigator.clipboard.readText()")
            assert "ago" not in link
            other = visit(port, link[link.index("#") :], desktop=True)
            expect(other.locator("#emissions tr").first).to_have_attribute("data-key", "1100")

            rows.first.get_by_role("link").tap()
            page.get_by_label("Label of #2").fill(f"={HOSTILE}")
            page.get_by_role("button", name="Save label").tap()
            expect(rows.first).to_contain_text(f"#2 ={HOSTILE}")
            assert not faults_on_a_phone(page)
            exported = downloaded(page, filters.get_by_role("link", name="Export CSV"))
            assert exported == command("history --emitter 2 --format csv", tmp_path).stdout
            labels = [row["label"] for row in csv.DictReader(io.StringIO(exported))]
            assert labels == [f"'={HOSTILE}"] * 600

            filters.get_by_role("link", name="Everything").tap()
            expect(page.locator("#occupancy .cell").first).to_be_attached()


def test_a_label_field_never_holds_another_emitters_label(visit, tmp_path):
    with contextlib.closing((writer := writer_of(tmp_path / "history.sqlite")).file):
        store(writer, event(0, 1, 20), event(10, 1, 200), event(20, 1, 300))
    for emitter, label in ((1, "ferry"), (2, "tug")):
        command(f"history --emitter {emitter} --label {label}", tmp_path)
    line = f"daemon synthetic --true-snr-db -100 --false-alarm 1e-12 --log-dir {tmp_path}"
    with Running(f"{line} --control --http {(port := free_port())}"):
        page = visit(port, "#history?emitter=1")
        expect(page.get_by_label("Label of #1")).to_have_value("ferry")
        page.get_by_label("Label of #1").fill("night ferry")
        for other, label in ((2, "tug"), (3, "")):
            page.evaluate(f"location.hash = '#history?emitter={other}'")
            expect(page.get_by_label(f"Label of #{other}")).to_have_value(label)
            page.go_back()
            expect(page.get_by_label("Label of #1")).to_have_value("night ferry")
        page.get_by_role("button", name="Save label").tap()
        expect(page.locator("#history-outcome")).to_contain_text("saved")
    labels = [each.get("label") for each in command("history", tmp_path).records]
    assert labels == [None, "tug", "night ferry"]
