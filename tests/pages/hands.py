"""What a user does to a page, and sees of it."""

import time
from pathlib import Path

HOSTILE = "<img src=x onerror=alert(1)>"


def faults_on_a_phone(page):
    return page.evaluate(Path(__file__).with_name("faults.js").read_text())


def middle_of(locator):
    locator.scroll_into_view_if_needed()
    box = locator.bounding_box()
    return box["x"] + box["width"] / 2, box["y"] + box["height"] / 2


def drag_fingers(page, *strokes):
    """Each stroke is one finger's start and end. The browser takes them as it would a screen's."""
    browser = page.context.new_cdp_session(page)
    for step in range(9):
        points = [
            {"id": n, "x": x + (to_x - x) * step / 8, "y": y + (to_y - y) * step / 8}
            for n, ((x, y), (to_x, to_y)) in enumerate(strokes)
        ]
        kind = "touchMove" if step else "touchStart"
        browser.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": points})
        time.sleep(0.03)
    time.sleep(0.15)  # or it would be a fling
    browser.send("Input.dispatchTouchEvent", {"type": "touchEnd", "touchPoints": []})


def downloaded(page, control):
    with page.expect_download() as download:
        control.click()
    return Path(download.value.path()).read_text()


def after_polls(page, route, count=3):
    for _ in range(count):
        page.wait_for_event("response", lambda response: route in response.url)
