"""Signs as a SigMF pair of `ci8` holding ±1, the compliant way to share bits."""

import json
from collections.abc import Iterable
from pathlib import Path
from typing import Any, BinaryIO

import msgspec
import numpy as np

from blocks.core.errors import InputError
from blocks.core.messages import Bits
from blocks.core.record import iso_time
from blocks.core.stream import Stream
from replay_data.sigmf_metadata import STREAM_KEY
from replay_data.sigmf_reader import DATA, META


def pair_paths(path: Path) -> tuple[Path, Path]:
    return path.with_suffix(META), path.with_suffix(DATA)


def write_sigmf(meta: BinaryIO, data: BinaryIO, chunks: Iterable[Bits]) -> None:
    parts: list[dict[str, Any]] = []
    first, previous, written = None, None, 0
    for bits in chunks:
        first = first or bits.stream
        if bits.stream.bank_shape:
            raise InputError(
                "SigMF cannot hold a survey, or several channels: end the output in .1bit"
            )
        if (bits.stream.inputs, bits.stream.sample_rate_hz) != (
            first.inputs,
            first.sample_rate_hz,
        ):
            raise InputError(
                "the rate or channel count changes, which SigMF cannot hold: use --start and "
                "--duration"
            )
        if previous != (bits.stream, bits.start):
            parts.append(_part(bits.stream, bits.start, written))
        data.write(np.ascontiguousarray(2 * bits.unpack().view(np.int8).T - 1).data)
        previous, written = (bits.stream, bits.start + bits.count), written + bits.count
    if first is None:
        raise InputError("there are no usable samples to convert")
    about = {
        "core:datatype": "ci8",
        "core:version": "1.2.0",
        "core:num_channels": first.inputs,
        "core:sample_rate": first.sample_rate_hz,
        "core:description": "Signs of I and Q, as +1 and -1",
        "core:recorder": "onebit-doa",
        "core:extensions": [
            {"name": name, "version": "1.0.0", "optional": True}
            for name in ("spatial", "onebit_doa")
        ],
        "spatial:num_elements": first.inputs,
        "spatial:channel_index": 0,
    }
    document = {"global": _known(about), "captures": parts, "annotations": []}
    meta.write(json.dumps(document, indent=2).encode() + b"\n")


def _part(stream: Stream, index: int, written: int) -> dict[str, Any]:
    geometry, place = None, stream.site.position
    if stream.frequency_hz:
        wavelength_m = stream.wave_speed_m_s / stream.frequency_hz
        points = stream.geometry.points_wavelengths * wavelength_m
        geometry = [{"point": point} for point in points.tolist()]
    return _known(
        {
            "core:sample_start": written,
            "core:global_index": index,
            "core:frequency": stream.frequency_hz,
            "core:datetime": iso_time(stream.unix_ns(index)),
            "core:geolocation": place and {"type": "Point", "coordinates": place[::-1]},
            "spatial:aperture_azimuth": None if stream.site.moves else stream.site.heading_deg,
            "spatial:element_geometry": geometry,
            # `spatial` has one phase for a whole dataset, so the calibration travels here.
            STREAM_KEY: msgspec.to_builtins(stream),
        }
    )


def _known(fields: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in fields.items() if value is not None}
