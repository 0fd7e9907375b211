"""Real Chromium, as a phone with a touch screen unless a test asks for a desktop."""

import shutil

import pytest
from playwright.sync_api import expect, sync_playwright

from tests.support import fetch, require, wait_for

expect.set_options(timeout=30_000)
PHONE = {"viewport": {"width": 390, "height": 844}, "has_touch": True, "is_mobile": True}
DESKTOP = {"viewport": {"width": 1280, "height": 900}}


@pytest.fixture(scope="module")
def browser():
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    require(chromium, "needs Chromium")
    with sync_playwright() as playwright:
        # Emulating a GPU would take more of the CPU than the pages do.
        yield playwright.chromium.launch(executable_path=chromium, args=["--disable-gpu"])


@pytest.fixture
def visit(browser):
    errors, requests = [], []

    def open_page(port, address="", desktop=False, **more):
        wait_for(lambda: fetch(port, "/")[0] == 200)
        page = browser.new_page(**(DESKTOP if desktop else PHONE), **more)
        page.on("pageerror", lambda error: errors.append(error))
        page.on("console", lambda said: "Security Policy" in said.text and errors.append(said))
        page.on("request", lambda request: requests.append(request.url))
        page.goto(f"http://127.0.0.1:{port}/{address}")
        return page

    yield open_page
    for context in browser.contexts:
        context.close()
    assert not errors
    assert all(url.startswith(("http://127.0.0.1:", "blob:")) for url in requests)
