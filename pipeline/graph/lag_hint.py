"""Says so when channels agree only at a lag."""

import logging

import numpy as np

from blocks.calibration.delays import measure_delays
from blocks.core.arrays import Array
from blocks.core.chunks import Chunk

log = logging.getLogger("onebit_doa")

_SNAPSHOTS = 1 << 18
_FEWEST = 1 << 14
_HARMLESS_SAMPLES = 0.7
_MOST_ELEMENTS = 12  # each takes about 30 ms


class LagHint:
    """Keeps the input's first signs. They are searched only if its records give cause."""

    def __init__(self, wanted: bool) -> None:
        self._signs: list[Array] | None = [] if wanted else None
        self._stop = (0, 0)
        self._count = 0
        self._harmless = _HARMLESS_SAMPLES

    @property
    def is_full(self) -> bool:
        return self._signs is not None and self._count >= _SNAPSHOTS

    def add(self, chunk: Chunk, expected: int | None) -> None:
        """`expected` is the length of the whole input, where known."""
        if self._signs is None or self._count >= _SNAPSHOTS:
            return
        band = chunk.stream.pending.band
        real = bool(band and band.real_at_hz is not None)
        if chunk.stream.format.band or real or (expected or _FEWEST) < _FEWEST:
            self._signs = None
            return
        if band:  # a busy band's many bearings look like small lags, which no channel feels
            self._harmless = _HARMLESS_SAMPLES * band.input_rate_hz / band.bandwidth_hz
        if (chunk.stream.format.id, chunk.start) != self._stop:
            self._signs = []
            self._count = 0
        self._signs.append(
            chunk.cut(0, min(chunk.count, _SNAPSHOTS - self._count)).signs(_MOST_ELEMENTS)
        )
        self._stop = (chunk.stream.format.id, chunk.start + chunk.count)
        self._count = self._count + chunk.count

    def give(self, in_trouble: bool) -> None:
        pieces = self._signs
        self._signs = None
        if not pieces or not in_trouble or self._count < _FEWEST:
            return
        found = measure_delays(np.concatenate(pieces, axis=1))
        late = np.flatnonzero(
            np.abs(np.nan_to_num(found.samples)) > np.minimum(found.ci95, 50) + self._harmless
        )
        if late.size:
            log.warning(
                "the samples of channel%s %s agree with channel 0's only at a lag, of %s "
                "samples: add --align",
                "s" if late.size > 1 else "",
                ", ".join(map(str, late)),
                ", ".join(f"{lag:.0f}" for lag in found.samples[late]),
            )
