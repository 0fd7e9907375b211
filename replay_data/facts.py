"""The facts of a capture, for `info`."""

import itertools

import msgspec
import numpy as np

from blocks.core.chunks import Bits, zero_level
from blocks.core.errors import InputError
from blocks.core.layout import Layout
from blocks.core.times import iso_time
from replay_data.capture import Capture

_BIAS_SNAPSHOTS = 1 << 22


class Facts(msgspec.Struct):
    format: str
    sample_type: str
    complex: bool
    channels: int
    snapshots: int
    duration_s: float | None
    gaps: int
    sample_rate_hz: float | None
    frequency_hz: float | None
    start_time: str | None
    array: str | None
    calibrated: bool
    sign_bias: list[list[float]]
    """Each channel's mean sign, of I and of Q, over the first few million snapshots."""
    band: str | None
    """The channels that it was cut into."""


def facts_of(capture: Capture, rate_hz: float | None) -> Facts:
    if capture.snapshots is None:
        raise InputError(
            "a pipe can be read only once, so it cannot be described: save it to a file"
        )
    stream = capture.stream
    runs = capture.runs()
    positive, usable = np.zeros((2, stream.format.inputs, 1 if capture.real else 2))
    seen = 0
    for chunk in filter(None, capture.chunks(0, False)):
        if seen >= _BIAS_SNAPSHOTS:
            break
        if chunk.stream.format.inputs == stream.format.inputs:
            seen += chunk.count
            if isinstance(chunk, Bits):
                ones = np.bitwise_count(chunk.words).sum(axis=-1).reshape(-1, positive.size)
                positive += ones.sum(axis=0).reshape(-1, 2)
                usable += chunk.count * len(ones)
            else:
                positive += np.vstack(
                    [(buffer >= zero_level(buffer.dtype)).sum(axis=0) for buffer in chunk.buffers]
                )
                usable += np.vstack([(~np.isnan(buffer)).sum(axis=0) for buffer in chunk.buffers])
    snapshots = sum(length for _, _, length in runs)
    rate_hz = rate_hz or stream.format.sample_rate_hz
    return Facts(
        format=capture.format,
        sample_type=capture.sample_type,
        complex=not capture.real,
        channels=stream.format.inputs,
        snapshots=snapshots,
        duration_s=snapshots / rate_hz if rate_hz else None,
        gaps=sum(
            (name, start + length) != after[:2]
            for (name, start, length), after in itertools.pairwise(runs)
        ),
        sample_rate_hz=rate_hz,
        frequency_hz=stream.format.frequency_hz,
        start_time=iso_time(stream.format.unix_ns(capture.first_sample)),
        array=str(stream.array.layout)
        if capture.packed or stream.array.layout != Layout()
        else None,
        calibrated=bool(stream.array.phases_deg),
        sign_bias=((2 * positive - usable) / np.maximum(usable, 1)).round(6).tolist(),
        band=", in ".join(str(each) for each in (stream.format.band, stream.format.scan) if each)
        or None,
    )
