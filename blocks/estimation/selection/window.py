"""Takes windows from their counts to the covariances in which a source is best seen.

Faulty elements are left out, and a source that is on in only some parts is measured in those.
"""

import itertools
import math
from collections.abc import Sequence

import msgspec
import numpy as np
from msgspec.structs import replace

from blocks.core import excerpt
from blocks.core.arrays import Array
from blocks.core.messages import Bits, Windows
from blocks.estimation.selection import pulses
from blocks.estimation.selection.detection import (
    USUAL_FALSE_ALARM,
    Thresholds,
    contrasts_for,
    ratios_of,
    thresholds_for,
)
from blocks.estimation.statistics.faults import (
    HEALTHY,
    INCOHERENT,
    STUCK,
    find_faults,
    is_carrier_at_0_hz,
)
from blocks.estimation.statistics.pairs import Pairs, centre, entries_of, folded_product
from blocks.estimation.statistics.signs import Signs

# A part is on if it stands out of the noise, and holds enough of the source to be worth its noise.
_ON_SIGMAS, _ON_SHARE = 2.5, 0.3
_STRONG_PULSE = 4.0  # as an SNR: beyond it, the amplitude of its signs no longer tells it
_OWN_SCATTER_PARTS = 5  # with fewer, their own scatter has too little freedom to stand alone


class Window(msgspec.Struct, frozen=True, gc=False):
    """One channel's window, after detection."""

    whole: Pairs
    """The statistics of every element and part."""
    faults: list[int]
    kept: tuple[int, ...] | None
    """The healthy elements, unless all are."""
    detected: bool
    pairs: Pairs
    """The statistics of the healthy elements, in the parts that hold the source."""
    is_steady: bool
    span: range
    """From the first snapshot of those parts to the last."""
    false_alarm: float
    hearing: Array
    """Tells of each element whether it plainly hears a source."""
    carrier_at_0_hz: bool = False

    def signs_in(self, bits: Bits, channel: int, start: int) -> Signs:
        """Gives the source's signs, for the window that begins at the index `start`."""
        first = max(self.span.start, self.whole.snapshots - excerpt.SNAPSHOTS)
        strength = self.pairs.strength * self.pairs.snapshots / len(self.span)
        run = range(start + first - bits.start, start + self.span.stop - bits.start)
        return self.signs_over(bits, channel, run, strength)

    def signs_over(self, bits: Bits, channel: int, run: range, strength: float) -> Signs:
        present = range(min(excerpt.ELEMENTS, bits.inputs))
        elements = tuple(k for k in self.kept or present if k in present)
        biases = self.pairs.biases.view(complex)[: len(elements)].tolist()
        words, oversampling = bits.words_of(channel), self.pairs.oversampling
        return Signs(
            words, bits.start, run.start, len(run), elements, biases, strength, oversampling
        )

    def with_every_source(self) -> "Window":
        """Keeps not only the parts of the strongest source, if the others are far from silent."""
        whole, on = self.whole, self.pairs
        if self.kept is not None or on.snapshots == whole.snapshots:
            return self
        off = whole.snapshots - on.snapshots
        rest = (whole.covariances * whole.snapshots - on.covariances * on.snapshots) / off
        if replace(whole, covariances=rest).strength < _ON_SHARE * on.strength + 3 / off**0.5:
            return self
        return replace(self, pairs=whole.without_power_fluctuation(), span=range(whole.snapshots))


class Batch:
    """The statistics and F ratios of many windows, or channels, which are computed together."""

    def __init__(self, counts: Array, edges: Array) -> None:
        """`counts` is [window, part, entry]."""
        self._counts, self._edges = np.require(counts, np.uint32, ["C", "W"]), edges.copy()
        self.covariances, self.deviations, self._biases, self._offsets = centre(
            self._counts, self._edges
        )
        statistics = self.covariances, self.deviations, self._biases
        self._shape = self.deviations.shape[:0:-1]
        self._ratios = ratios_of(*statistics, self._edges, contrasts_for(*self._shape))
        self._faults, self._hearing = find_faults(*statistics)
        self._pulses: dict[int, Window] = {}
        self._share = 1.0
        """Of the false alarms, that is left for the F tests."""

    @classmethod
    def of(cls, message: Windows, rows: Sequence[tuple[int, int]] | None = None) -> "Batch":
        """`rows` are each a window's place in the message and a channel. By default they are
        every window's channels in turn."""
        windows, channels, *shape = message.counts.shape
        if rows is None:
            rows = list(itertools.product(range(windows), range(channels)))
            counts = message.counts.reshape(-1, *shape)
        else:
            counts = message.counts[tuple(np.array(rows, int).reshape(-1, 2).T)]
        batch = cls(counts, message.edges)
        stream, snapshots = message.stream, message.edges.item(-1)
        if (length := stream.analysis.pulse) and snapshots >= pulses.FEWEST_IN_A_WINDOW * length:
            batch._share = 1 - pulses.FALSE_ALARM_SHARE
            rate = stream.false_alarm_in_a_channel
            rate = rate if stream.analysis.false_alarm < 1 else USUAL_FALSE_ALARM
            for number, start in enumerate(message.starts):
                row_of = {c: row for row, (n, c) in enumerate(rows) if n == number}
                rest = start, snapshots, length, rate * pulses.FALSE_ALARM_SHARE
                for channel, pulse in pulses.find_pulses(message.excerpt, row_of, *rest):
                    batch._take(row_of[channel], pulse, rate)
        return batch

    def _take(self, row: int, pulse: pulses.Pulse, false_alarm: float) -> None:
        """The pulse stands for its row, unless something as strong is found there. The same pulse
        diluted in a longer part is no such thing."""
        window = self.window(row, false_alarm)
        part = window.whole.snapshots / window.whole.subwindows
        is_same = (
            len(window.span) <= 2 * part + len(pulse.span)
            and pulse.span[len(pulse.span) // 2] in window.span
        )
        is_better = is_same and pulse.snr < _STRONG_PULSE
        is_better = is_better or (not is_same and pulse.pairs.strength > 2 * window.pairs.strength)
        if any(window.faults) or (window.detected and not is_better):
            return
        self._pulses[row] = replace(
            window, detected=True, pairs=pulse.pairs, is_steady=True, span=pulse.span
        )
        duty = len(pulse.span) / window.whole.snapshots
        self.covariances[row] = duty * pulse.pairs.covariances
        self.deviations[row] = duty * pulse.pairs.deviations

    def detected(self, rows: slice, false_alarm: float) -> Array:
        thresholds = self._thresholds(false_alarm)
        window_ratios, burst_ratios, _, shortness = self._ratios[rows].T
        throughout = window_ratios > thresholds.of_the_window(shortness)
        detected = throughout | (burst_ratios > thresholds.burst)
        detected[[row - rows.start for row in self._pulses if rows.start <= row < rows.stop]] = True
        return np.asarray(detected)

    def window(self, row: int, false_alarm: float) -> Window:
        if row in self._pulses:
            return self._pulses[row]
        window, counts = self._as_a_whole(row, false_alarm), self._counts[row]
        if any(faults := window.faults):
            if STUCK in faults and is_carrier_at_0_hz(window.whole.biases):
                return replace(
                    window, faults=[HEALTHY] * len(faults), detected=False, carrier_at_0_hz=True
                )
            kept = tuple(k for k, fault in enumerate(faults) if fault == HEALTHY)
            healthy = replace(window, detected=False)
            if len(kept) > 1:
                counts = counts[:, entries_of(np.array(kept))]
                healthy = Batch(counts[None], self._edges)._as_a_whole(0, false_alarm)
            if not healthy.detected:  # with no source, nothing is there to be coherent with
                faults = [HEALTHY if fault == INCOHERENT else fault for fault in faults]
            window = replace(
                healthy, whole=window.whole, faults=faults, kept=kept, hearing=window.hearing
            )
        if window.detected and not window.is_steady:
            return self._in_the_burst(window, counts)
        return window

    def _thresholds(self, false_alarm: float) -> Thresholds:
        return thresholds_for(*self._shape, false_alarm * self._share if false_alarm < 1 else 1)

    def _as_a_whole(self, row: int, false_alarm: float) -> Window:
        statistics = self.covariances[row], self.deviations[row], self._biases[row]
        pairs = Pairs(*statistics, self._offsets[row], self._edges.item(-1))
        thresholds = self._thresholds(false_alarm)
        window_ratio, burst_ratio, swings, shortness = self._ratios[row].tolist()
        throughout = window_ratio > thresholds.of_the_window(shortness)
        burst = burst_ratio > thresholds.burst
        # Two neighbouring parts of a steady source can pass for a burst, so its swing decides.
        is_steady, faults = not (swings if throughout else burst), self._faults[row].tolist()
        detected, span = throughout or burst, range(pairs.snapshots)
        return Window(
            pairs, faults, None, detected, pairs, is_steady, span, false_alarm, self._hearing[row]
        )

    def _in_the_burst(self, window: Window, counts: Array) -> Window:
        """Keeps the parts that are on, or all of them if the rest hold a source too."""
        sizes = np.diff(self._edges)

        def of(chosen: Array) -> Window:
            batch = Batch(counts[None, chosen], np.append(0, sizes[chosen].cumsum()))
            return batch._as_a_whole(0, USUAL_FALSE_ALARM)

        on = _parts_on(window.pairs, sizes)
        if on.all() or (off := of(~on)).detected:
            return replace(window, pairs=window.pairs.without_power_fluctuation())
        silence, heard = off.pairs, of(on).pairs.without_power_fluctuation()
        if heard.subwindows < _OWN_SCATTER_PARTS:
            noise = silence.deviations * math.sqrt(silence.snapshots / heard.snapshots)
            # A short burst near 0 Hz has a mean of its own, which mixes with the offsets.
            offsets, own = silence.biases, heard.biases - (1 - heard.strength) * silence.biases
            mixed = folded_product(offsets + own) - folded_product(offsets) - folded_product(own)
            heard = replace(heard, deviations=np.vstack([heard.deviations, noise, mixed]))
        first, last = np.flatnonzero(on)[[0, -1]]
        return replace(window, pairs=heard, span=range(self._edges[first], self._edges[last + 1]))


def _parts_on(whole: Pairs, sizes: Array) -> Array:
    roots = np.sqrt(sizes / whole.snapshots)
    # Each part's covariances, scaled so that their noise is that of the window's
    scaled = whole.deviations * math.sqrt(whole.subwindows - 1) + np.outer(roots, whole.covariances)
    powers, shapes = np.linalg.eigh(scaled @ scaled.T)
    along = shapes[:, -1] * math.sqrt(powers[-1])
    along *= np.sign(along[np.abs(along).argmax()])
    noise = math.sqrt(
        max(0.0, powers[:-1].sum()) / ((whole.subwindows - 1) * (scaled.shape[1] - 1))
    )
    strengths = along / roots
    on = (strengths > _ON_SHARE * strengths.max()) & (along > _ON_SIGMAS * noise)
    on[along.argmax()] = True
    return np.asarray(on)
