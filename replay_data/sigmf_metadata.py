"""The fields of SigMF that are read, and what they say of the stream."""

import logging
import math
from typing import Annotated, Any

import msgspec
from msgspec import Meta, field

from blocks.core.layout import Layout, rolled
from blocks.core.source import PilotPlace
from blocks.core.stream import Stream
from blocks.core.times import unix_ns_of
from replay_data.header import Header

log = logging.getLogger("onebit_doa")

STREAM_KEY = "onebit_doa:stream"

_Count = Annotated[int, Meta(ge=0, le=1 << 62)]
_Number = Annotated[float, Meta(ge=-1e15, le=1e15)]


class _Point(msgspec.Struct):
    point: Annotated[list[_Number], Meta(min_length=2)] | None = None


class About(msgspec.Struct):
    datatype: str = field(name="core:datatype")
    version: str = field(name="core:version", default="1.0.0")
    sample_rate: Annotated[float, Meta(ge=1e-9, le=1e15)] | None = field(
        name="core:sample_rate", default=None
    )
    channels: int = field(name="core:num_channels", default=1)
    offset: _Count = field(name="core:offset", default=0)
    trailing_bytes: _Count = field(name="core:trailing_bytes", default=0)
    dataset: str | None = field(name="core:dataset", default=None)
    rotation: _Number = field(name="spatial:aperture_rotation", default=0.0)
    channel_index: _Count | None = field(name="spatial:channel_index", default=None)
    geometry: list[_Point | list[_Number]] = field(name="spatial:element_geometry", default=[])
    geolocation: Any = field(name="core:geolocation", default=None)
    azimuth: Any = field(name="spatial:aperture_azimuth", default=None)


class Part(msgspec.Struct):
    """What SigMF calls a capture."""

    sample_start: _Count = field(name="core:sample_start", default=0)
    global_index: _Count | None = field(name="core:global_index", default=None)
    header_bytes: _Count = field(name="core:header_bytes", default=0)
    frequency: _Number | None = field(name="core:frequency", default=None)
    datetime: str | None = field(name="core:datetime", default=None)
    geometry: list[_Point | list[_Number]] = field(name="spatial:element_geometry", default=[])
    phase_offset: _Number | list[_Number] | None = field(name="spatial:phase_offset", default=None)
    rotation: _Number | None = field(name="spatial:aperture_rotation", default=None)
    calibration: Any = field(name="spatial:calibration", default=None)
    geolocation: Any = field(name="core:geolocation", default=None)
    azimuth: Any = field(name="spatial:aperture_azimuth", default=None)
    aperture_bearing: Any = field(name="spatial:aperture_bearing", default=None)
    stream: Header | None = field(name=STREAM_KEY, default=None)


class Recording(msgspec.Struct):
    about: About = field(name="global")
    captures: list[Part] = []


class Named(msgspec.Struct):
    name: str


class _Streams(msgspec.Struct):
    streams: list[Named | Annotated[list[str], Meta(min_length=1)]] = field(name="core:streams")
    geometry: list[_Point | list[_Number]] = field(name="spatial:element_geometry", default=[])


class Collection(msgspec.Struct):
    collection: _Streams


def _azimuth_in(bearing: Any) -> float | None:
    azimuth = bearing.get("azimuth") if isinstance(bearing, dict) else bearing
    return float(azimuth) if isinstance(azimuth, int | float) and abs(azimuth) < 1e6 else None


def pilot_place(part: Part, rotation_deg: float) -> PilotPlace | None:
    """An antenna's position outranks a bearing. It turns with the aperture, as the elements do."""
    fields = part.calibration if isinstance(part.calibration, dict) else {}
    if (given := fields.get("cal_geometry")) is not None:
        try:
            entry = msgspec.convert(given, _Point | list[_Number])
        except msgspec.ValidationError:
            entry = None
        point = entry.point if isinstance(entry, _Point) else entry
        if point and len(point) > 1:
            ((x, y, z),) = rolled([point], rotation_deg)
            angles_rad = math.atan2(-y, x), math.atan2(z, math.hypot(x, y))
            bearing_deg, elevation_deg = map(math.degrees, angles_rad)
            return PilotPlace(bearing_deg, elevation_deg or None, math.hypot(x, y, z))
        if not isinstance(entry, _Point):
            log.warning("cal_geometry is no point of x, y and z in metres, and is ignored")
    if (azimuth_deg := _azimuth_in(bearing := fields.get("bearing"))) is None:
        return None
    match bearing:
        case {"elevation": int() | float() as elevation_deg} if 0 < abs(elevation_deg) <= 90:
            return PilotPlace(azimuth_deg, float(elevation_deg))
    return PilotPlace(azimuth_deg)


def sited(stream: Stream, fields: About | Part) -> Stream:
    """With any position and heading that those give. A GeoJSON point has its longitude first."""
    site = stream.site
    match fields.geolocation:
        case {"coordinates": [int() | float() as east, int() | float() as north, *_]} if (
            abs(north) <= 90 and abs(east) <= 360
        ):
            site = msgspec.structs.replace(site, position=(float(north), float(east)))
        case None:
            pass
        case _:
            log.warning("core:geolocation is no point of longitude and latitude, and is ignored")
    for given in (getattr(fields, "aperture_bearing", None), fields.azimuth):
        if (azimuth := _azimuth_in(given)) is not None:
            site = msgspec.structs.replace(site, heading_deg=azimuth % 360)
    return msgspec.structs.replace(stream, site=site)


def own_points(geometry: list[Any], about: About) -> list[list[float]]:
    """The points of this recording's channels, if all of them are known."""
    points = [entry.point if isinstance(entry, _Point) else entry for entry in geometry]
    first = about.channel_index
    if first is not None and about.channels < len(points) >= first + about.channels:
        points = points[first : first + about.channels]
    return (
        [point for point in points if point]
        if all(point and len(point) > 1 for point in points)
        else []
    )


def described(
    before: Stream, part: Part, index: int, points: list[list[float]], rotation_deg: float
) -> Stream:
    """The stream from this part on. What the part leaves unsaid carries over."""
    if part.stream is not None and part.stream.channels == before.format.inputs:
        return part.stream.to_stream()
    phases = part.phase_offset
    if isinstance(phases, float):
        phases = [phases] * before.format.inputs
    frequency_hz = (
        part.frequency if part.frequency and part.frequency >= 1 else before.format.frequency_hz
    )
    stream = before.with_format(frequency_hz=frequency_hz).with_array(
        layout=Layout.listing(rolled(points, rotation_deg), True) if points else Layout(),
        roll_deg=0.0 if points else rotation_deg,
        phases_deg=tuple(phases) if phases and any(phases) else (),
    )
    restarted = stream != before
    if part.datetime and stream.format.sample_rate_hz:
        try:
            unix_ns = unix_ns_of(part.datetime)
        except (ValueError, OverflowError):
            log.warning("core:datetime %r is not ISO 8601, and is ignored", part.datetime)
        else:
            expected_ns = stream.format.unix_ns(index)
            resolution_ns = 2e6 if unix_ns % 10**9 else 1e9
            # With no sample index to show it, a jump in time is loss of unknown size.
            jumped = expected_ns is not None and abs(unix_ns - expected_ns) > resolution_ns
            restarted |= jumped and part.global_index is None
            if expected_ns is None or jumped:
                start_ns = unix_ns - round(index / stream.format.sample_rate_hz * 1e9)
                stream = stream.with_format(
                    start_unix_ns=start_ns if abs(start_ns) < 2**63 else None
                )
    return sited(stream.with_format(id=stream.format.id + restarted), part)
