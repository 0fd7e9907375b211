"""SigMF recordings, archives and collections, with the `spatial` extension."""

import json
import logging
import posixpath
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import msgspec
import numpy as np

from blocks.core.arrays import Array
from blocks.core.band import Band
from blocks.core.errors import InputError
from blocks.core.format import Format
from blocks.core.source import PilotPlace
from blocks.core.stream import Stream
from blocks.filters.turns import centre_phasors
from replay_data.archives import Members
from replay_data.blob import Blob
from replay_data.capture import (
    Buffer,
    Capture,
    Hints,
    Segment,
    blob_buffer,
    check_channels,
    from_segments,
    side_by_side,
    whole_snapshots,
)
from replay_data.plausible import check_sample_type
from replay_data.raw import SAMPLE_TYPES
from replay_data.sigmf_metadata import (
    Collection,
    Named,
    Part,
    Recording,
    described,
    own_points,
    pilot_place,
    sited,
)
from replay_data.text import MAX_TEXT_BYTES, decode_text

log = logging.getLogger("onebit_doa")

META = ".sigmf-meta"
DATA = ".sigmf-data"
COLLECTION = ".sigmf-collection"

_Find = Callable[[str], Blob | None]
T = TypeVar("T")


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
    collection = _parse(name, find, Collection).collection
    check_channels(len(collection.streams))
    names = [entry.name if isinstance(entry, Named) else entry[0] for entry in collection.streams]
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
    recording = _parse(stem + META, find, Recording)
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
    components = 2 if form[1] == "c" else 1
    channels = check_channels(about.channels)
    if hints.sample_type in SAMPLE_TYPES:
        dtype = np.dtype(SAMPLE_TYPES[hints.sample_type])
        components = hints.parts
    data_name = posixpath.basename(about.dataset) if about.dataset else stem + DATA
    data = find(data_name) or find(stem + DATA)
    if data is None:
        raise InputError(f"its data file {data_name} is missing: keep the SigMF files together")
    data = data.part(0, data.size - about.trailing_bytes)

    parts = sorted(recording.captures, key=lambda part: part.sample_start) or [Part()]
    origin = about.offset if parts[0].sample_start >= about.offset else 0
    stride = channels * components * dtype.itemsize
    stream = sited(Stream(Format(0, channels, about.sample_rate)), about)
    geometry = about.geometry or geometry
    if components == 2:
        check_sample_type(data_name, data.part(parts[0].header_bytes), dtype, SAMPLE_TYPES)
    calibrating = hints.for_calibration and any(part.calibration for part in parts)
    calibrating |= all(part.calibration for part in parts)
    rotation_deg = about.rotation
    pilots: list[PilotPlace | None] = []
    segments = []
    headers = 0
    index = parts[0].sample_start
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
        rotation_deg = rotation_deg if part.rotation is None else part.rotation
        stream = described(stream, part, index, own_points(geometry, about), rotation_deg)
        pilots += [pilot_place(part, rotation_deg)] if part.calibration else []
        other_pilot = hints.for_calibration and part.calibration and pilots[-1] != pilots[0]
        if bool(part.calibration) == calibrating and not other_pilot:
            buffer = blob_buffer(rest, dtype, channels, components)
            if stream.format.band and (dtype.kind, components) == ("f", 2):
                buffer = _as_cut(buffer, stream.format.band, index)
            segments.append(Segment(stream, index, min(count, rest.size // stride), [buffer]))
        if count * stride > rest.size:
            break
        index += count
    if hints.for_calibration and len(set(pilots)) > 1:
        log.warning("%s has pilots in several places: only those at the first are used", stem)
    capture = from_segments("SigMF", segments)
    capture.first_element = about.channel_index
    capture.pilot = next(iter(pilots), None)
    return capture


def _as_cut(centred: Buffer, band: Band, start: int) -> Buffer:
    """Returns a channel that `convert` has centred the turns that every cut stream has."""

    def read(first: int, stop: int) -> Array:
        values = np.ascontiguousarray(centred(first, stop), np.float32).view(np.complex64)
        centre = centre_phasors(band, 0, range(start + first, start + stop))
        return np.asarray((values * centre[:, None, None]).view(np.float32))

    return read
