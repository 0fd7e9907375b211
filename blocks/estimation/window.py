"""One window, from its counts to the covariances in which its source is best seen."""

import math
from typing import NamedTuple

import numpy as np

from blocks.core import excerpt
from blocks.core.messages import Bits
from blocks.estimation.bursts import focus
from blocks.estimation.detection import detector_for, examine
from blocks.estimation.faults import HEALTHY, INCOHERENT, STUCK, is_carrier_at_0_hz
from blocks.estimation.fractions import without_delays
from blocks.estimation.pairs import Pairs, entries_of
from blocks.estimation.rhythm.stretch import Stretch
from blocks.theory.geometry import Array

_HEARD_STRENGTH = 0.3  # of the parts that are on


class Window(NamedTuple):
    whole: Pairs
    """Of every element and part."""
    faults: Array
    kept: tuple[int, ...] | None
    """The healthy elements, unless all are."""
    detected: bool
    pairs: Pairs
    """Of the healthy elements, in the parts that hold the source."""
    steady: bool
    span: range
    """Of those parts."""
    false_alarm: float
    """At which it was detected."""
    carrier_at_0_hz: bool = False

    def stretch(self, signs: Bits, start: int) -> Stretch:
        """Of `signs`, for the window that begins at the index `start`."""
        first = max(self.span.start, self.whole.snapshots - excerpt.SNAPSHOTS)
        strength = self.pairs.strength * self.pairs.snapshots / len(self.span)
        return self._stretch(signs, start + first - signs.start, self.span.stop - first, strength)

    def without_delays(self, signs: Stretch, delays: tuple[float, ...]) -> tuple["Window", Array]:
        """And the phases that they add."""
        kept = np.array(self.kept or range(len(delays)))
        pairs, phases_rad = without_delays(self.pairs, signs, np.array(delays), kept)
        return self._replace(pairs=pairs), phases_rad

    def with_every_source(self) -> "Window":
        """Not only the parts of the strongest, if the others are far from silent."""
        whole, on = self.whole, self.pairs
        if self.kept is not None or on.snapshots == whole.snapshots:
            return self
        off = whole.snapshots - on.snapshots
        rest = (whole.covariances * whole.snapshots - on.covariances * on.snapshots) / off
        if whole._replace(covariances=rest).strength < _HEARD_STRENGTH * on.strength + 3 / off**0.5:
            return self
        return self._replace(pairs=whole.without_swing(), span=range(whole.snapshots))

    def first_stretch(self, signs: Bits) -> Stretch:
        """All of `signs`, for windows that have been pooled."""
        return self._stretch(signs, 0, signs.count, self.whole.strength)

    def _stretch(self, signs: Bits, first: int, length: int, strength: float) -> Stretch:
        elements = tuple(range(signs.stream.channels))
        if self.kept is not None:
            elements = tuple(k for k in self.kept if k in elements)
        biases = self.pairs.biases.view(complex)[: len(elements)].tolist()
        return Stretch(signs, first, length, elements, biases, strength, self.pairs.oversampling)


def look_at(counts: Array, edges: Array, false_alarm: float) -> Window:
    parts = len(counts)
    seen = examine(counts, edges, detector_for(math.isqrt(counts.shape[1]), parts, false_alarm))
    whole, faults, kept = seen.pairs, seen.faults, None
    span = range(whole.snapshots)
    if not seen.healthy:
        if STUCK in faults and is_carrier_at_0_hz(whole.biases):
            return Window(whole, 0 * faults, None, False, whole, True, span, false_alarm, True)
        kept = tuple(np.flatnonzero(faults == HEALTHY).tolist())
        if len(kept) < 2:
            seen = seen._replace(detected=False)
        else:
            counts = np.ascontiguousarray(counts[:, entries_of(np.array(kept))])
            seen = examine(counts, edges, detector_for(len(kept), parts, false_alarm))
        if not seen.detected:  # with no source, nothing is there to be coherent with
            faults[faults == INCOHERENT] = HEALTHY
    pairs = seen.pairs
    if seen.detected and not seen.steady:
        pairs, span = focus(counts, edges, pairs)
    return Window(whole, faults, kept, seen.detected, pairs, seen.steady, span, false_alarm)
