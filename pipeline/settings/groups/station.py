"""Where the station stands, and where it is served."""

from pipeline.settings import units
from pipeline.settings.option import ANGLE, SWITCH, Group, Kind, number, option, path, text


class Station(Group):
    title = "Station and HTTP"

    http: tuple[str, int] | None = option(
        Kind("[HOST:]PORT", units.host_and_port),
        "Serve the live page, API and metrics; on loopback unless HOST says otherwise.",
    )
    http_host: str | None = option(
        text("NAME"),
        "Answer only to these names, to addresses and to localhost.",
    )
    station_id: str = option(text("TEXT"), "The station's name.", "onebit-doa")
    latitude: float = option(number("DEG", -90, 90), "North of the equator.", 0.0)
    longitude: float = option(number("DEG", -180, 180), "East of Greenwich.", 0.0)
    heading: float = option(ANGLE, "Of boresight, clockwise from true north.", 0.0)


class Control(Group):
    title = "Live control"

    control: bool = option(
        SWITCH, "Let the page and the API tune, choose channels and calibrate.", False
    )
    control_token: str | None = option(
        path(), "A file with the secret that every change must bring."
    )
