"""The page of a station with 200 emitters on the air at 5 × 2.4 MS/s and a million in its history.

Chromium shows each view for a while, and is clicked. It shares the station's cores, at a lower
priority. The arguments are the window, and a history to use again, since making one takes minutes.
"""

import multiprocessing
import os
import shutil
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
from playwright.sync_api import Page, expect, sync_playwright

from benchmarks import history, soak_radio
from benchmarks.report import verdict, verdict_heading
from tests import bands
from tests.support import Running, fetch, free_port, metrics, wait_for

COUNT, STORED, WATCHED_S = 200, 10**6, 30
WATCH_FOR_FREEZES = """() => {
  window.freezes = [0];
  new PerformanceObserver((tasks) => freezes.push(...tasks.getEntries().map((t) => t.duration)))
    .observe({ entryTypes: ["longtask"] });
}"""


def emitters() -> list[bands.Emitter]:
    rng = np.random.default_rng(0)
    offsets_hz = 11e3 * (np.arange(COUNT) - COUNT // 2) + rng.uniform(3e3, 4e3, COUNT)
    columns = offsets_hz, rng.uniform(0, 360, COUNT), rng.uniform(0, 15, COUNT)
    return [bands.Emitter(*each, "tone") for each in np.transpose(columns).tolist()]


def timed(name: str, most_s: float, *steps: Callable[[], object]) -> None:
    """The slowest of the steps, each of which ends when the page shows its result."""
    times_s = []
    for step in steps:
        began_s = time.perf_counter()
        step()
        times_s.append(time.perf_counter() - began_s)
    verdict(name, f"{max(times_s):.2f} s", f"{most_s:g} s", max(times_s) < most_s)


def watch(page: Page, view: str) -> None:
    page.wait_for_timeout(1000 * WATCHED_S)
    longest_ms = page.evaluate("Math.max(0, ...freezes.splice(0))")
    verdict(
        f"{view}: the browser's longest task", f"{longest_ms:.0f} ms", "500 ms", longest_ms < 500
    )


def use_the_live_view(page: Page) -> None:
    def follow(number: int) -> None:
        page.locator(f"#emitters tr[data-key='{keys[number]}'] button").click()
        page.locator("#whose").get_by_text(f"of #{keys[number]}", exact=True).wait_for()

    rows = page.locator("#emitters tr:not(.old)", has_text="#")
    expect(rows.nth(COUNT - 5)).to_be_attached(timeout=60_000)
    keys = rows.evaluate_all("rows => rows.map((row) => row.dataset.key)")
    verdict("Emitters on the air in the table", f"{len(keys)}", f"{COUNT}", len(keys) >= COUNT)
    page.evaluate(WATCH_FOR_FREEZES)
    watch(page, "Live")
    clicks = (lambda n=n: follow(n) for n in range(5, COUNT - 10, 19))
    timed("From a click on an emitter to its details, the slowest of 10", 1, *clicks)


def use_the_history(page: Page) -> None:
    def ask(question: str) -> None:
        with page.expect_response(lambda response: response.url.endswith("limit=50")):
            page.evaluate("question => location.hash = `history?${question}`", question)
        page.locator("#table-age", has_text="as of").wait_for()

    questions = ("", "band=433M:433.1M", "emitter=4000", "azimuth=10:11&min_snr_db=25")
    questions += ("from=2026-10-01&to=2026-10-02",)
    asks = (lambda each=each: ask(each) for each in questions)
    timed("From a filter to its rows, the slowest of 5", 2, *asks)
    watch(page, "History")
    with page.expect_download(timeout=0) as download:
        began_s = time.perf_counter()
        page.get_by_role("link", name="Export CSV").click()
    rows = Path(download.value.path()).read_text().count("\n") - 1
    took_s = time.perf_counter() - began_s
    verdict("A day as CSV", f"{rows:,} rows in {took_s:.1f} s", "3 s", rows > 0 and took_s < 3)


def modest_chromium(folder: str) -> Path:
    """It starts in a session of its own, and Linux shares the cores out by session first."""
    script = Path(folder, "chromium")
    script.write_text('#!/bin/sh\necho 19 >/proc/self/autogroup\nexec chrt -i 0 chromium "$@"\n')
    script.chmod(0o700)
    return script


def main(window: str = "200ms", kept: str | None = None) -> None:
    http, kraken = free_port(), free_port()
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    verdict_heading()
    with tempfile.TemporaryDirectory() as folder:
        if not (path := Path(kept or Path(folder, "made.sqlite"))).exists():
            history.fill(path, STORED)
        shutil.copy(path, Path(folder, "history.sqlite"))
        line = (
            f"daemon kraken:127.0.0.1:{kraken} --array uca --radius {bands.RADIUS_M}m --gain 29.7"
        )
        line += " --frequency 433.92M --survey --channel-bandwidth 5k --control"
        line += f" --latitude 50.1 --longitude -5.5 --heading 30 --http {http} --log-dir {folder}"
        spawn = multiprocessing.get_context("spawn")
        spawn.Process(target=soak_radio.serve, args=(kraken, emitters()), daemon=True).start()
        with Running(line, "--log-size", "4GB", "--window", window):
            wait_for(lambda: fetch(http, "/healthz")[0] == 200, 120)
            with sync_playwright() as playwright:
                browser = playwright.chromium.launch(executable_path=modest_chromium(folder))
                page = browser.new_page(viewport={"width": 1280, "height": 900})
                page.goto(f"http://127.0.0.1:{http}/")
                use_the_live_view(page)
                use_the_history(page)
            counts = metrics(http)
    dropped, windows = counts["dropped_snapshots_total"], counts["windows_total"]
    verdict("Snapshots dropped, and windows", f"{dropped:,.0f}, {windows:,.0f}", "0", not dropped)


if __name__ == "__main__":
    main(*sys.argv[1:])
