"""Where the station stands, and where it is served."""

from pipeline.settings import units
from pipeline.settings.option import ANGLE, Group, Kind, number, option, text


class Station(Group):
    title = "Station and HTTP"

    http: tuple[str, int] | None = option(
        Kind("[HOST:]PORT", units.host_and_port),
        "Serve the live page, API and metrics; on loopback unless HOST says otherwise.",
    )
    station_id: str = option(text("TEXT"), "The station's name.", "onebit-doa")
    latitude: float = option(number("DEG", -90, 90), "North of the equator.", 0.0)
    longitude: float = option(number("DEG", -180, 180), "East of Greenwich.", 0.0)
    heading: float = option(ANGLE, "Of boresight, clockwise from true north.", 0.0)
