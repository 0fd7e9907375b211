"""SigMF recordings, archives and collections, with the `spatial` extension."""

import json
import logging
import math
import posixpath
import re
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, TypeVar

import msgspec
import numpy as np
from msgspec import Meta, field

from blocks.core.errors import InputError
from blocks.core.record import unix_ns_of
from blocks.core.stream import Layout, Stream
from replay_data.archives import Members
from replay_data.blob import Blob
from replay_data.capture import (
    Capture,
    Hints,
    Segment,
    blob_lane,
    check_channels,
    from_segments,
    side_by_side,
    whole_snapshots,
)
from replay_data.plausible import check_sample_type
from replay_data.raw import SAMPLE_TYPES
from replay_data.text import MAX_TEXT_BYTES, decode_text

log = logging.getLogger("onebit_doa")

META, DATA, COLLECTION = ".sigmf-meta", ".sigmf-data", ".sigmf-collection"
STREAM_KEY = "onebit_doa:stream"

_Count = Annotated[int, Meta(ge=0, le=1 << 62)]
_Number = Annotated[float, Meta(ge=-1e15, le=1e15)]
_Find = Callable[[str], Blob | None]
T = TypeVar("T")


class _Point(msgspec.Struct):
    point: Annotated[list[_Number], Meta(min_length=2)] | None = None


class _Global(msgspec.Struct):
    datatype: str = field(name="core:datatype")
    version: str = field(name="core:version", default="1.0.0")
    sample_rate: Annotated[float, Meta(ge=1e-9, le=1e15)] | None = field(
        name="core:sample_rate", default=None
    )
    channels: int = field(name="core:num_channels", default=1)
    offset: _Count = field(name="core:offset", default=0)
    trailing_bytes: _Count = field(name="core:trailing_bytes", default=0)
    dataset: str | None = field(name="core:dataset", default=None)
    channel_index: _Count | None = field(name="spatial:channel_index", default=None)
    geometry: list[_Point | list[_Number]] = field(name="spatial:element_geometry", default=[])


class _Part(msgspec.Struct):
    """What SigMF calls a capture."""

    sample_start: _Count = field(name="core:sample_start", default=0)
    global_index: _Count | None = field(name="core:global_index", default=None)
    header_bytes: _Count = field(name="core:header_bytes", default=0)
    frequency: _Number | None = field(name="core:frequency", default=None)
    datetime: str | None = field(name="core:datetime", default=None)
    geometry: list[_Point | list[_Number]] = field(name="spatial:element_geometry", default=[])
    phase_offset: _Number | list[_Number] | None = field(name="spatial:phase_offset", default=None)
    rotation: _Number = field(name="spatial:aperture_rotation", default=0.0)
    calibration: Any = field(name="spatial:calibration", default=None)
    stream: Stream | None = field(name=STREAM_KEY, default=None)


class _Recording(msgspec.Struct):
    about: _Global = field(name="global")
    captures: list[_Part] = []


class _Named(msgspec.Struct):
    name: str


class _Streams(msgspec.Struct):
    streams: list[_Named | Annotated[list[str], Meta(min_length=1)]] = field(name="core:streams")
    geometry: list[_Point | list[_Number]] = field(name="spatial:element_geometry", default=[])


class _Collection(msgspec.Struct):
    collection: _Streams


def open_sigmf(path: Path, hints: Hints) -> Capture:
    """From a collection, or from either file of a pair."""

    def find(name: str) -> Blob | None:
        return Blob.of(path.parent / name) if (path.parent / name).is_file() else None

    if path.suffix == COLLECTION:
        return _open_collection(path.name, find, hints)
    return _open_recording(path.stem, find, hints, [])


def open_archive(members: Members, hints: Hints) -> Capture:
    by_name = {posixpath.basename(name): load for name, load in members.items()}
    by_name = {name: load for name, load in by_name.items() if not name.startswith("._")}

    def find(name: str) -> Blob | None:
        return load() if (load := by_name.get(posixpath.basename(name))) else None

    for name in by_name:
        if name.endswith(COLLECTION):
            return _open_collection(name, find, hints)
    stems = [name.removesuffix(META) for name in by_name if name.endswith(META)]
    if hints.variable in stems:
        stems = [hints.variable]
    if not stems:
        raise InputError(f"the archive holds no {META} file: it is cut, or not SigMF")
    recordings = [_open_recording(stem, find, hints, []) for stem in stems]
    if len(stems) > 1 and len({capture.first_element for capture in recordings} - {None}) < len(
        stems
    ):
        raise InputError(
            f"it holds several recordings ({', '.join(stems)}): choose with --variable"
        )
    return _join(recordings)


def _open_collection(name: str, find: _Find, hints: Hints) -> Capture:
    collection = _parse(name, find, _Collection).collection
    check_channels(len(collection.streams))
    names = [entry.name if isinstance(entry, _Named) else entry[0] for entry in collection.streams]
    stems = [name.removesuffix(META).removesuffix(DATA) for name in names]
    return _join([_open_recording(stem, find, hints, collection.geometry) for stem in stems])


def _join(captures: list[Capture]) -> Capture:
    return side_by_side("SigMF collection", captures) if len(captures) > 1 else captures[0]


def _parse(name: str, find: _Find, kind: type[T]) -> T:
    blob = find(name)
    if blob is None:
        raise InputError(f"its metadata file {name} is missing: keep the SigMF files together")
    try:
        document = json.loads(decode_text(blob.head(MAX_TEXT_BYTES + 1), name))
        return msgspec.convert(document, kind, strict=False)
    except InputError:
        raise
    except (ValueError, RecursionError) as error:
        raise InputError(f"{name} is not valid SigMF metadata ({error}): correct it") from None


def _open_recording(stem: str, find: _Find, hints: Hints, geometry: list[Any]) -> Capture:
    recording = _parse(stem + META, find, _Recording)
    about = recording.about
    if about.version.lstrip("v").split(".")[0] not in ("0", "1"):
        raise InputError(
            f"it is SigMF version {about.version}, and only 1.x is known: upgrade onebit-doa"
        )
    form = re.fullmatch(
        r"([cr])(f32|f64|[iu]32|[iu]16|[iu]8)(_le|_be)?", about.datatype.strip().lower()
    )
    if form is None:
        raise InputError(f"{about.datatype!r} is not a SigMF datatype: correct core:datatype")
    dtype = np.dtype((">" if form[3] == "_be" else "<") + f"{form[2][0]}{int(form[2][1:]) // 8}")
    components, channels = 2 if form[1] == "c" else 1, check_channels(about.channels)
    if hints.sample_type in SAMPLE_TYPES:
        dtype, components = np.dtype(SAMPLE_TYPES[hints.sample_type]), 2
    data_name = posixpath.basename(about.dataset) if about.dataset else stem + DATA
    data = find(data_name) or find(stem + DATA)
    if data is None:
        raise InputError(f"its data file {data_name} is missing: keep the SigMF files together")
    data = data.part(0, data.size - about.trailing_bytes)

    parts = sorted(recording.captures, key=lambda part: part.sample_start) or [_Part()]
    origin = about.offset if parts[0].sample_start >= about.offset else 0
    stride = channels * components * dtype.itemsize
    stream, geometry = Stream(0, channels, about.sample_rate), about.geometry or geometry
    if components == 2:
        check_sample_type(data_name, data.part(parts[0].header_bytes), dtype, SAMPLE_TYPES)
    calibrating = hints.for_calibration and any(part.calibration for part in parts)
    calibrating |= all(part.calibration for part in parts)
    pilots = [_pilot_bearing(part) for part in parts if part.calibration]
    if hints.for_calibration and len(set(pilots)) > 1:
        log.warning("%s has pilots at several bearings: only those at the first are used", stem)
    segments, headers, index = [], 0, parts[0].sample_start
    for part, following in zip(parts, [*parts[1:], None], strict=True):
        headers += part.header_bytes
        rest = data.part(headers + (part.sample_start - origin) * stride)
        count = (
            following.sample_start - part.sample_start
            if following
            else whole_snapshots(data_name, rest.size, stride)
        )
        if count * stride > rest.size:
            log.warning("%s is cut: replaying the part that is whole", data_name)
        index = index if part.global_index is None else part.global_index
        geometry = part.geometry or geometry
        stream = _describe(stream, part, index, _own(geometry, about))
        other_pilot = (
            hints.for_calibration and part.calibration and _pilot_bearing(part) != pilots[0]
        )
        if bool(part.calibration) == calibrating and not other_pilot:
            lanes = [blob_lane(rest, dtype, channels, components)]
            segments.append(Segment(stream, index, min(count, rest.size // stride), lanes))
        if count * stride > rest.size:
            break
        index += count
    capture = from_segments("SigMF", segments)
    capture.first_element, capture.pilot_bearing_deg = about.channel_index, next(iter(pilots), None)
    return capture


def _pilot_bearing(part: _Part) -> float | None:
    bearing = part.calibration.get("bearing") if isinstance(part.calibration, dict) else None
    azimuth = bearing.get("azimuth") if isinstance(bearing, dict) else bearing
    return float(azimuth) if isinstance(azimuth, int | float) and abs(azimuth) < 1e6 else None


def _own(geometry: list[Any], about: _Global) -> list[list[float]]:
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


def _layout(points: list[list[float]], rotation_deg: float) -> Layout:
    """The aperture is turned about boresight, right-handed."""
    cos, sin = (round(turn(math.radians(rotation_deg)), 15) for turn in (math.cos, math.sin))
    turned = tuple((x, y * cos - sum(z[:1]) * sin) for x, y, *z in points)
    return Layout("custom", in_metres=True, points=turned) if points else Layout()


def _describe(before: Stream, part: _Part, index: int, points: list[list[float]]) -> Stream:
    """The stream from this part on. What the part leaves unsaid carries over."""
    if part.stream is not None and part.stream.channels == before.channels:
        return part.stream
    phases = part.phase_offset
    if isinstance(phases, float):
        phases = [phases] * before.channels
    frequency_hz = part.frequency if part.frequency and part.frequency >= 1 else before.frequency_hz
    stream = msgspec.structs.replace(
        before,
        frequency_hz=frequency_hz,
        layout=_layout(points, part.rotation),
        roll_deg=0.0 if points else part.rotation,
        phases_deg=tuple(phases) if phases and any(phases) else (),
    )
    restarted = stream != before
    if part.datetime and stream.sample_rate_hz:
        try:
            unix_ns = unix_ns_of(part.datetime)
        except (ValueError, OverflowError):
            log.warning("core:datetime %r is not ISO 8601, and is ignored", part.datetime)
        else:
            expected_ns = stream.unix_ns(index)
            resolution_ns = 2e6 if unix_ns % 10**9 else 1e9
            # With no sample index to show it, a jump in time is loss of unknown size.
            jumped = expected_ns is not None and abs(unix_ns - expected_ns) > resolution_ns
            restarted |= jumped and part.global_index is None
            if expected_ns is None or jumped:
                start_ns = unix_ns - round(index / stream.sample_rate_hz * 1e9)
                stream = msgspec.structs.replace(
                    stream, start_unix_ns=start_ns if abs(start_ns) < 2**63 else None
                )
    return msgspec.structs.replace(stream, id=stream.id + restarted)
