"""Where the station stands and which way it faces."""

from collections.abc import Callable

from msgspec.structs import replace

from blocks.core.errors import InputError
from blocks.core.format import Format
from blocks.core.site import Site
from blocks.core.source import Source
from blocks.core.stream import Stream
from pipeline.settings import Settings


def with_site(
    stream: Stream, source: Source | None, settings: Settings, warn: Callable[[str], None]
) -> Stream:
    """Returns the stream with its site, where the settings outrank the capture."""
    site = stream.site
    heading_deg = settings.heading
    north = settings.latitude
    east = settings.longitude
    if north == east == heading_deg == 0:  # as the example settings once had them
        warn("latitude, longitude and heading are all 0, which is taken as not known: set them")
        north = east = heading_deg = None
    if (north is None) != (east is None):
        warn("a position needs both --latitude and --longitude: give the other")
    if north is not None and east is not None:
        site = replace(site, position=(north, east), moves=False)
    if settings.gpsd:
        _check_moving(stream, source)
        site = replace(site, position=None, moves=True)
    if site.moves != stream.site.moves:  # the capture's heading counted from something else
        site = replace(site, heading_deg=None)
        stream = stream.with_telemetry(route=())
    given = {
        "name": settings.station_id,
        "heading_deg": heading_deg,
        "heading_error_deg": settings.heading_error,
        "multipath_deg": settings.site_error,
    }
    site = replace(site, **{name: value for name, value in given.items() if value is not None})
    return stream if site == stream.site else replace(stream, site=site)


def site_of(settings: Settings) -> Site:
    """Returns the site that the settings alone give, before any samples have come."""
    return with_site(Stream(Format(0, 2)), None, settings, lambda _: None).site


def _check_moving(stream: Stream, source: Source | None) -> None:
    if source and not (source.live or source.paced or source.snapshots is None):
        raise InputError(
            "--gpsd tells where the station is now, so it needs a live source: drop it"
        )
    if source and not (stream.format.sample_rate_hz or source.knows_tuning):
        raise InputError("--gpsd needs to know each window's time: add --sample-rate")
