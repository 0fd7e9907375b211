"""Takes windows from their counts, through detection, to the statistics that best show a source.

Faulty elements are left out, and a source that is on in only some sub-windows is measured in those.
"""

import itertools
import math
from collections.abc import Sequence

import msgspec
import numpy as np
from msgspec.structs import replace

from blocks.core import excerpt
from blocks.core.arrays import Array
from blocks.core.chunks import Bits
from blocks.core.detection import SampleSpan
from blocks.core.messages import Windows
from blocks.estimation.selection import pulses
from blocks.estimation.selection.detection import (
    QUIET,
    STEADY,
    UNSTEADY,
    USUAL_FALSE_ALARM,
    contrasts_for,
    ratios_of,
    thresholds_for,
    verdicts_of,
)
from blocks.estimation.statistics.faults import (
    HEALTHY,
    INCOHERENT,
    STUCK,
    find_faults,
    is_carrier_at_0_hz,
)
from blocks.estimation.statistics.pairs import (
    Pairs,
    entries_of,
    folded_product,
    statistics_from_counts,
)
from blocks.estimation.statistics.signs import Signs

# A burst is on in a sub-window where it stands this far out of the noise. It is empirical:
# `coverage`, the row `burst`.
_ON_SIGMAS = 2.5
# It must also have this share of its greatest strength there, to be worth that sub-window's noise.
_ON_SHARE = 0.3
# With fewer sub-windows than this, a burst's own scatter has too little freedom to stand alone.
_FEWEST_FOR_OWN_SCATTER = 5
# The SNR above which the amplitude of a pulse's signs no longer tells it, so that the pairs do
# better than the transform.
_STRONG_PULSE_SNR = 4.0


class Window(msgspec.Struct, frozen=True, gc=False):
    """One channel's window, after detection."""

    whole: Pairs
    """The statistics of every element and sub-window."""
    faults: list[int]
    """Each element's, as `statistics.faults` names them."""
    kept: tuple[int, ...] | None
    """The healthy elements, or None if all are."""
    detected: bool
    pairs: Pairs
    """The statistics of the healthy elements, in the sub-windows that hold the source."""
    is_steady: bool
    """Whether the source is about as strong in every sub-window."""
    span: range
    """The snapshots from the first of those sub-windows to the last, counted in the window."""
    false_alarm: float
    """The rate at which it was tested."""
    hearing: Array
    """Whether each element plainly hears a source."""
    carrier_at_0_hz: bool = False
    runs: tuple[range, ...] = ()
    """If it is one of a window's `parts`, all its snapshots. The span is then the longest run."""

    def pulses_from(self, start: int) -> tuple[SampleSpan, ...]:
        """Returns a detection's `pulses`. The window begins at the stream's index `start`."""
        if len(self.span) == self.whole.snapshots:
            return ()
        return tuple((start + run.start, start + run.stop) for run in self.runs or [self.span])

    def signs_in(self, bits: Bits, channel: int, start: int) -> Signs:
        """Returns the source's signs, as far as the excerpt `bits` holds them. The window begins at
        the stream's index `start`."""
        first = max(self.span.start, self.whole.snapshots - excerpt.SNAPSHOTS)
        run = range(start + first - bits.start, start + self.span.stop - bits.start)
        strength = self.pairs.strength * min(1.0, self.pairs.snapshots / len(self.span))
        return self.signs_over(bits, channel, run, strength)

    def signs_over(self, bits: Bits, channel: int, run: range, strength: float) -> Signs:
        """Returns the healthy elements' signs over a `run` of the snapshots of `bits`."""
        elements = tuple(range(min(excerpt.ELEMENTS, bits.inputs)))
        if self.kept:
            elements = tuple(k for k in self.kept if k in elements)
        biases = self.pairs.biases.view(complex)[: len(elements)].tolist()
        words = bits.words_of(channel)
        oversampling = self.pairs.oversampling
        return Signs(
            words, bits.start, run.start, len(run), elements, biases, strength, oversampling
        )

    def with_every_source(self) -> "Window":
        """Returns the whole window again, if the sub-windows that were left out for lacking the
        strongest source are far from silent."""
        whole = self.whole
        on = self.pairs
        if self.kept is not None or on.snapshots == whole.snapshots:
            return self
        snapshots_off = whole.snapshots - on.snapshots
        sums_off = whole.covariances * whole.snapshots - on.covariances * on.snapshots
        off = whole._replace(covariances=sums_off / snapshots_off)
        noise_margin = 3 / snapshots_off**0.5
        if off.strength < _ON_SHARE * on.strength + noise_margin:
            return self
        return replace(self, pairs=whole.without_power_fluctuation(), span=range(whole.snapshots))


class Batch:
    """The statistics and F ratios of many windows, or channels, which are computed together.

    Each is a *row*. `window` then does the slower work for those that are wanted.
    """

    def __init__(self, counts: Array, edges: Array) -> None:
        """`counts` is [row, sub-window, entry]. `edges` is as for `statistics_from_counts`."""
        self._counts = np.require(counts, np.uint32, ["C", "W"])
        self._edges = edges.copy()
        self.covariances, self.deviations, self.biases, self.offsets = statistics_from_counts(
            self._counts, self._edges
        )
        _, self._subwindows, self._statistics = self.deviations.shape
        contrasts = contrasts_for(self._statistics, self._subwindows)
        self._ratios = ratios_of(
            self.covariances, self.deviations, self.biases, self._edges, contrasts
        )
        faults, self.hearing = find_faults(self.covariances, self.deviations, self.biases)
        self._faults: list[list[int]] = faults.tolist()
        self._pulses: dict[int, Window] = {}
        """The rows for which a pulse stands."""
        self._false_alarm_share = 1.0
        """What the search for pulses has left for the F tests."""
        self._verdicts: dict[float, list[int]] = {}
        """Every row's, by the false-alarm rate."""

    @classmethod
    def of(cls, message: Windows, rows: Sequence[tuple[int, int]] | None = None) -> "Batch":
        """Returns the batch of a message, with any pulses that its analysis asks for.

        Each of `rows` is a window's index in the message, and a channel. By default they are every
        window's channels in turn.
        """
        windows, channels, subwindows, entries = message.counts.shape
        if rows is None:
            rows = list(itertools.product(range(windows), range(channels)))
            counts = message.counts.reshape(-1, subwindows, entries)
        else:
            chosen_windows, chosen_channels = np.array(rows, int).reshape(-1, 2).T
            counts = message.counts[chosen_windows, chosen_channels]
        batch = cls(counts, message.edges)
        length = message.stream.analysis.pulse
        if length and message.edges.item(-1) >= pulses.FEWEST_IN_A_WINDOW * length:
            batch._find_pulses(message, rows, length)
        return batch

    def detected(self, rows: slice, false_alarm: float) -> Array:
        """Returns whether each of these rows holds a source, with no regard to faults."""
        detected = np.array(self._verdicts_at(false_alarm)[rows]) != QUIET
        for row in self._pulses:
            if rows.start <= row < rows.stop:
                detected[row - rows.start] = True
        return np.asarray(detected)

    def steady_rows(self, rows: slice, false_alarm: float) -> slice:
        """Returns the first of these rows, for as long as each has a steady source on every
        element. For those, `window` has nothing to add to the arrays here."""
        verdicts = self._verdicts_at(false_alarm)
        stop = rows.start
        while stop < rows.stop and verdicts[stop] == STEADY:
            if any(self._faults[stop]) or stop in self._pulses:
                break
            stop += 1
        return slice(rows.start, stop)

    @property
    def snapshots(self) -> int:
        return int(self._edges.item(-1))

    def subwindows_of(self, row: int) -> tuple[Array, Array]:
        """Returns their counts and their edges."""
        return self._counts[row], self._edges

    def window(self, row: int, false_alarm: float) -> Window:
        """Returns one row, without its faulty elements and without the silence around a burst."""
        if row in self._pulses:
            return self._pulses[row]
        window = self._as_a_whole(row, false_alarm)
        if any(window.faults):
            window = self._without_faulty_elements(window, row)
        if window.detected and not window.is_steady:
            return self._in_the_burst(window, self._counts_of(row, window.kept))
        return window

    def _verdicts_at(self, false_alarm: float) -> list[int]:
        if false_alarm not in self._verdicts:
            rate = false_alarm * self._false_alarm_share if false_alarm < 1 else false_alarm
            thresholds = thresholds_for(self._statistics, self._subwindows, rate)
            self._verdicts[false_alarm] = verdicts_of(self._ratios, *thresholds).tolist()
        return self._verdicts[false_alarm]

    def _counts_of(self, row: int, kept: tuple[int, ...] | None) -> Array:
        counts: Array = self._counts[row]
        return counts if kept is None else counts[:, entries_of(np.array(kept))]

    def _as_a_whole(self, row: int, false_alarm: float) -> Window:
        """Returns one row, with every element and sub-window."""
        snapshots = self.snapshots
        pairs = Pairs(
            covariances=self.covariances[row],
            deviations=self.deviations[row],
            biases=self.biases[row],
            offsets=self.offsets[row],
            snapshots=snapshots,
        )
        verdict = self._verdicts_at(false_alarm)[row]
        return Window(
            whole=pairs,
            faults=self._faults[row],
            kept=None,
            detected=verdict != QUIET,
            pairs=pairs,
            is_steady=verdict != UNSTEADY,
            span=range(snapshots),
            false_alarm=false_alarm,
            hearing=self.hearing[row],
        )

    def _without_faulty_elements(self, window: Window, row: int) -> Window:
        """Returns the window as its healthy elements see it, which may be with no source."""
        faults = window.faults
        if STUCK in faults and is_carrier_at_0_hz(window.whole.biases):
            no_faults = [HEALTHY] * len(faults)
            return replace(window, faults=no_faults, detected=False, carrier_at_0_hz=True)
        kept = tuple(k for k, fault in enumerate(faults) if fault == HEALTHY)
        if len(kept) > 1:
            batch = Batch(self._counts_of(row, kept)[None], self._edges)
            healthy = batch._as_a_whole(0, window.false_alarm)
        else:
            healthy = replace(window, detected=False)
        if not healthy.detected:  # with no source, nothing is there to be coherent with
            faults = [HEALTHY if fault == INCOHERENT else fault for fault in faults]
        return replace(
            healthy, whole=window.whole, faults=faults, kept=kept, hearing=window.hearing
        )

    def _in_the_burst(self, window: Window, counts: Array) -> Window:
        """Returns the window with only the sub-windows in which the source is on, or with all of
        them if the rest hold a source too."""
        lengths = np.diff(self._edges)

        def window_of(chosen: Array) -> Window:
            batch = Batch(counts[None, chosen], np.append(0, lengths[chosen].cumsum()))
            return batch._as_a_whole(0, USUAL_FALSE_ALARM)

        is_on = _subwindows_on(window.pairs, lengths)
        silence = None if is_on.all() else window_of(~is_on)
        if silence is None or silence.detected:
            return replace(window, pairs=window.pairs.without_power_fluctuation())
        burst = window_of(is_on).pairs.without_power_fluctuation()
        if burst.subwindows < _FEWEST_FOR_OWN_SCATTER:
            burst = _with_noise_of(silence.pairs, burst)
        first, last = np.flatnonzero(is_on)[[0, -1]]
        return replace(window, pairs=burst, span=range(self._edges[first], self._edges[last + 1]))

    def _find_pulses(self, message: Windows, rows: Sequence[tuple[int, int]], length: int) -> None:
        self._false_alarm_share = 1 - pulses.FALSE_ALARM_SHARE
        stream = message.stream
        is_detecting = stream.analysis.false_alarm < 1
        false_alarm = stream.false_alarm_in_a_channel if is_detecting else USUAL_FALSE_ALARM
        for index, start in enumerate(message.starts):
            row_of = {channel: row for row, (n, channel) in enumerate(rows) if n == index}
            found = pulses.find_pulses(
                message.excerpt,
                channels=row_of,
                start=start,
                snapshots=message.edges.item(-1),
                length=length,
                false_alarm=false_alarm * pulses.FALSE_ALARM_SHARE,
            )
            for channel, pulse in found:
                self._offer_pulse(row_of[channel], pulse, false_alarm)

    def _offer_pulse(self, row: int, pulse: pulses.Pulse, false_alarm: float) -> None:
        """Lets the pulse stand for its row, unless the counts show something better there."""
        window = self.window(row, false_alarm)
        if any(window.faults) or (window.detected and not _is_better_seen(pulse, window)):
            return
        self._pulses[row] = replace(
            window, detected=True, pairs=pulse.pairs, is_steady=True, span=pulse.span
        )
        duty = len(pulse.span) / window.whole.snapshots
        self.covariances[row] = duty * pulse.pairs.covariances
        self.deviations[row] = duty * pulse.pairs.deviations


def _is_better_seen(pulse: pulses.Pulse, window: Window) -> bool:
    """Returns whether a pulse should replace the source that the window's counts show."""
    subwindow_length = window.whole.snapshots / window.whole.subwindows
    is_as_short = len(window.span) <= 2 * subwindow_length + len(pulse.span)
    if is_as_short and pulse.span[len(pulse.span) // 2] in window.span:
        return pulse.snr < _STRONG_PULSE_SNR  # it is the same pulse, diluted in its sub-windows
    return pulse.pairs.strength > 2 * window.pairs.strength


def _subwindows_on(whole: Pairs, lengths: Array) -> Array:
    """Returns whether the strongest source is on in each sub-window.

    Its amplitude in each is the first singular vector of the sub-windows' own statistics.
    """
    root_shares = np.sqrt(lengths / whole.snapshots)
    # These are scaled so that each has the whole window's noise.
    scaled = whole.deviations * math.sqrt(whole.subwindows - 1)
    scaled += np.outer(root_shares, whole.covariances)
    powers, vectors = np.linalg.eigh(scaled @ scaled.T)
    amplitudes = vectors[:, -1] * math.sqrt(powers[-1])
    amplitudes *= np.sign(amplitudes[np.abs(amplitudes).argmax()])
    noise_freedom = (whole.subwindows - 1) * (scaled.shape[1] - 1)
    sigma = math.sqrt(max(0.0, powers[:-1].sum()) / noise_freedom)
    strengths = amplitudes / root_shares
    is_on = (strengths > _ON_SHARE * strengths.max()) & (amplitudes > _ON_SIGMAS * sigma)
    is_on[amplitudes.argmax()] = True
    return np.asarray(is_on)


def _with_noise_of(silence: Pairs, burst: Pairs) -> Pairs:
    """Returns a short burst's statistics, with the scatter of the silence around it added."""
    noise = silence.deviations * math.sqrt(silence.snapshots / burst.snapshots)
    # A short burst near 0 Hz has a mean of its own, which mixes with the offsets. That error is one
    # more row.
    of_offsets = silence.biases
    of_burst = burst.biases - (1 - burst.strength) * of_offsets
    mixed = folded_product(of_offsets + of_burst)
    mixed = mixed - folded_product(of_offsets) - folded_product(of_burst)
    return burst._replace(deviations=np.vstack([burst.deviations, noise, mixed]))
