"""Where the station stands, and where it is served."""

import re

from blocks.core.site import DEFAULT_NAME
from hardware.gpsd import DEFAULT_PORT
from pipeline.settings import units
from pipeline.settings.option import ANGLE, SWITCH, Group, Kind, number, option, path, text


def _tiles(url: str) -> str:
    form = re.fullmatch(r"https?://[\w.:\[\]-]+/[!-~]*", url, re.ASCII)
    if not (form and all(part in url for part in ("{z}", "{x}", "{y}"))):
        raise ValueError("an address such as https://HOST/{z}/{x}/{y}.png")
    return url


class Station(Group):
    title = "Station"

    station_id: str | None = option(text("TEXT"), f"The station's name; {DEFAULT_NAME} by default.")
    latitude: float | None = option(number("DEG", -90, 90), "North of the equator.")
    longitude: float | None = option(number("DEG", -180, 180), "East of Greenwich.")
    heading: float | None = option(
        ANGLE, "Of boresight, clockwise from true north; with --gpsd, from the vehicle's front."
    )
    heading_error: float | None = option(
        number("DEG", 0, 180), "The heading's own 95% half-width; 2 by default."
    )
    site_error: float | None = option(
        number("DEG", 0, 180), "The 95% half-width that still echoes add here; 0 by default."
    )
    gpsd: tuple[str, int] | None = option(
        Kind("HOST[:PORT]", lambda given: units.host_with_port(given, DEFAULT_PORT), "str"),
        "Take the position and the heading from gpsd, as the station moves.",
    )


class Http(Group):
    title = "HTTP"

    http: tuple[str, int] | None = option(
        Kind("[HOST:]PORT", units.host_and_port),
        "Serve the live page, API and metrics; on loopback unless HOST says otherwise.",
    )
    http_host: str | None = option(
        text("NAME"),
        "Also answer to these names, beside addresses, localhost and this machine's own.",
    )
    tiles: str | None = option(
        Kind("URL", _tiles, "str"),
        "A background for the map, such as https://HOST/{z}/{x}/{y}.png.",
    )
    tiles_credit: str | None = option(
        Kind("TEXT", units.short_text, "str"), "The credit line that those tiles' terms ask for."
    )


class Control(Group):
    title = "Live control"

    control: bool = option(
        SWITCH, "Let the page and the API tune, choose channels and calibrate.", False
    )
    control_token: str | None = option(
        path(), "A file with the secret that every change must bring."
    )
