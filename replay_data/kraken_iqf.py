"""KrakenSDR's `.iqf` recordings: a numbered series of files, one frame each."""

import logging
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from blocks.core.errors import InputError
from hardware.protocols import heimdall
from replay_data.blob import Blob
from replay_data.capture import Capture, Segment, blob_buffer, from_segments

log = logging.getLogger("onebit_doa")


def open_iqf(paths: Sequence[Path]) -> Capture:
    segments: list[Segment] = []
    last = None
    position = 0
    stream = None
    reason = ""
    for path in paths:
        blob = Blob.of(path)
        try:
            frame = heimdall.parse_header(blob.head(heimdall.HEADER_BYTES))
        except InputError as error:
            reason = str(error)
            if len(paths) > 1:
                log.warning("%s is skipped: %s", path, reason)
            continue
        if frame.waiting_for:
            reason = f"the radio had yet {frame.waiting_for}"
            continue
        if stream and last and (lost := frame.lost_since(last)) is not None:
            position += lost
        else:
            start_ns = frame.start_unix_ns
            start_ns = start_ns and start_ns - round(position / frame.sample_rate_hz * 1e9)
            stream = frame.stream().with_format(id=len(segments), start_unix_ns=start_ns)
        rows = [
            blob.part(heimdall.HEADER_BYTES + 8 * k * frame.samples) for k in range(frame.channels)
        ]
        count = min(frame.samples, rows[-1].size // 8)
        if count < frame.samples:
            reason = "it is cut"
            if count or len(paths) > 1:
                log.warning("%s is cut: replaying the part that is whole", path)
        segments.append(
            Segment(
                frame.marking(stream),
                position,
                count,
                [blob_buffer(row, np.dtype("<f4"), 1) for row in rows],
            )
        )
        last = frame
        position = position + frame.samples
    if not any(segment.length for segment in segments):
        raise InputError(f"it has no usable frame: {reason}")
    return from_segments("KrakenSDR .iqf", segments)
