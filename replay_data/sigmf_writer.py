"""Signs as a SigMF pair.

Those of a whole band are `ci8` holding ±1, the compliant way to share bits. Those of a channel
have been turned back to its centre, which takes `cf32_le`.
"""

import json
from collections.abc import Iterable
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import msgspec
import numpy as np

from blocks.core.arrays import Array
from blocks.core.errors import InputError
from blocks.core.stream import Stream
from blocks.core.times import iso_time
from replay_data.header import Header
from replay_data.sigmf_metadata import STREAM_KEY
from replay_data.sigmf_reader import DATA, META


class Baseband(NamedTuple):
    """Samples from the index `start` on, with the stream's frequency at 0 Hz."""

    stream: Stream
    start: int
    values: Array
    """[time, element]."""


def pair_paths(path: Path) -> tuple[Path, Path]:
    return path.with_suffix(META), path.with_suffix(DATA)


def write_sigmf(meta: BinaryIO, data: BinaryIO, chunks: Iterable[Baseband]) -> None:
    parts: list[dict[str, Any]] = []
    first = None
    previous = None
    written = 0
    for stream, start, values in chunks:
        first = first or stream
        if _format_of(stream) != _format_of(first):
            raise InputError(
                "the rate or channel count changes, which SigMF cannot hold: use --start and "
                "--duration"
            )
        if previous != (stream, start):
            parts.append(_part(stream, start, written))
        arms = np.ascontiguousarray(values, "<c8").view("<f4")
        data.write((arms if stream.format.band else arms.astype(np.int8)).data)
        previous = (stream, start + len(values))
        written = written + len(values)
    if first is None:
        raise InputError("there are no usable samples to convert")
    about = {
        "core:datatype": "cf32_le" if first.format.band else "ci8",
        "core:version": "1.2.0",
        "core:num_channels": first.format.inputs,
        "core:sample_rate": first.format.sample_rate_hz,
        "core:description": "Signs of I and Q, as +1 and -1"
        + (", turned to put the channel's centre at 0 Hz" if first.format.band else ""),
        "core:recorder": "onebit-doa",
        "core:extensions": [
            {"name": name, "version": "1.0.0", "optional": True}
            for name in ("spatial", "onebit_doa")
        ],
        "spatial:num_elements": first.format.inputs,
        "spatial:channel_index": 0,
    }
    document = {"global": _known(about), "captures": parts, "annotations": []}
    meta.write(json.dumps(document, indent=2).encode() + b"\n")


def _format_of(stream: Stream) -> tuple[object, ...]:
    return stream.format.inputs, stream.format.sample_rate_hz, stream.format.band is None


def _part(stream: Stream, index: int, written: int) -> dict[str, Any]:
    geometry = None
    place = stream.site.position
    if stream.format.frequency_hz:
        wavelength_m = stream.array.wave_speed_m_s / stream.format.frequency_hz
        points = stream.geometry.points_wavelengths * wavelength_m
        geometry = [{"point": point} for point in points.tolist()]
    return _known(
        {
            "core:sample_start": written,
            "core:global_index": index,
            "core:frequency": stream.format.frequency_hz,
            "core:datetime": iso_time(stream.format.unix_ns(index)),
            "core:geolocation": place and {"type": "Point", "coordinates": place[::-1]},
            "spatial:aperture_azimuth": None if stream.site.moves else stream.site.heading_deg,
            "spatial:element_geometry": geometry,
            # `spatial` has one phase for a whole dataset, so the calibration travels here.
            STREAM_KEY: msgspec.to_builtins(Header.of(stream)),
        }
    )


def _known(fields: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in fields.items() if value is not None}
