"""The estimator's entry, which takes one channel's windows through every step in turn.

`selection.window.Batch` has already turned their counts into statistics, and detected the sources.
Then, for each window that has one:

    selection/      cuts it into parts if transmitters take turns in it, for `joining.py` to join
    channel.py      takes the array at the source's frequency
    selection/      tests the signs for keying and locks, as often as that is needed
    first_pass.py   settles the window if it is of one plain source, and a run of them at once
    selection/      otherwise chooses a model: the paper's (23), with more unknowns as needed
    reporting.py    makes its detections, with their error budgets and their bounds (55)
"""

import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from blocks.core.arrays import Array
from blocks.core.channel_plan import ChannelChoice
from blocks.core.chunks import Bits
from blocks.core.detection import ChannelResult, Detection, SampleSpan
from blocks.core.messages import Windows
from blocks.estimation.budget.terms import OutsideErrors
from blocks.estimation.channel import ChannelModel
from blocks.estimation.first_pass import (
    PairsInTurn,
    PassSettings,
    first_pass,
    settings_for,
)
from blocks.estimation.joining import joined
from blocks.estimation.model.space import Space, space_of
from blocks.estimation.reporting import Fitted, Reporter, faults_at
from blocks.estimation.selection.coherence import echoes_in
from blocks.estimation.selection.envelope import Kurtosis
from blocks.estimation.selection.parts import parts_of
from blocks.estimation.selection.screen import ScreenWeights
from blocks.estimation.selection.selector import Selector
from blocks.estimation.selection.waveform.kurtosis import is_measured_by_signs, kurtosis_of
from blocks.estimation.selection.waveform.monitor import NOTHING_FOUND, Waveform, waveform_of
from blocks.estimation.selection.window import Batch, Window
from blocks.estimation.statistics.cells import Cells, cells_in
from blocks.estimation.statistics.faults import FADED, INCOHERENT
from blocks.estimation.statistics.signs import Signs
from blocks.estimation.weights.nodes import NO_NODE
from blocks.estimation.weights.table import Table

# An element that stops hearing the source is in a fade until it has been deaf for longer than both
# of these. Then it is dead. They are empirical: `outdoors`, the rows of fading.
_FADE_WINDOWS = 5
_FADE_S = 2.0


class _Task(NamedTuple):
    """Where one channel's window is to be found."""

    batch: Batch
    row: int
    choice: ChannelChoice
    bits: Bits
    """The last of its signs."""
    start: int
    """Its first snapshot's index in the stream."""

    def cells_of(self, window: Window) -> Cells:
        """Returns the finest that there are, of every element and snapshot."""
        cells = cells_in(self.bits, self.choice.channel, self.start, window.whole)
        return cells or Cells(*self.batch.subwindows_of(self.row))


class _Prepared(NamedTuple):
    """A window that holds a source, with all that its fit needs."""

    window: Window
    signs: Callable[[], Signs]
    whole: Space
    """The array at the source's frequency."""
    space: Space
    """The same, with only the healthy elements."""
    kurtosis: Kurtosis
    outside: OutsideErrors


class Estimator:
    """The estimator of one channel, window after window."""

    def __init__(
        self, channel: ChannelModel, table: Table | None, advise: Callable[[str], None]
    ) -> None:
        """With elevation there is no `table`. `advise` takes a line of advice for the user."""
        analysis = channel.analysis
        self._channel = channel
        self._analysis = analysis
        self._table = table
        self._selector = Selector(analysis, table, channel.phase_error_rad, channel.is_dithered)
        self._reporter = Reporter(channel, table, advise)
        self._has_first_pass = (
            table is not None and analysis.sources in (1, "auto") and analysis.known_snr_db is None
        )
        self._takes_runs = not (
            channel.is_dithered  # as a bank is, whose rows are of several channels
            or channel.needs_signs
            or is_measured_by_signs(channel.elements, analysis.signal)
        )
        """Whether a window needs nothing but its counts, and the next row is the next window."""
        self._screen_weights = ScreenWeights()
        self._screened_searches = 0
        """The monitor's count of searches when the screen's weights last followed the source."""
        self._was_doubtful = False
        """Whether the last window had several sources, rivals or flags. The next then goes straight
        to selection, whose tests are the keener."""
        self._last_heard = np.full(channel.elements, -math.inf)
        """The start of the latest window in which each element plainly heard a source."""
        self._longest_fade: float = _FADE_WINDOWS * max(analysis.window, analysis.hop)
        """In snapshots."""
        if channel.sample_rate_hz is not None:
            self._longest_fade = max(self._longest_fade, _FADE_S * channel.sample_rate_hz)

    def results_from(
        self, batch: Batch, row: int, choice: ChannelChoice, message: Windows, number: int
    ) -> list[ChannelResult]:
        """Returns the result of that row, which is of the message's window of that `number`, and
        those of any following rows that the first pass settles with it."""
        window = batch.window(row, choice.false_alarm)
        faults = window.faults
        by_window: list[list[Detection]] = [[]]
        if window.detected:
            task = _Task(batch, row, choice, message.excerpt, message.starts[number])
            self._last_heard[window.hearing] = task.start
            if self._analysis.sources != 1:
                window = window.with_every_source()
            monitor = self._selector.monitor
            is_searched = monitor.is_due(window)
            may_have_turns = is_searched and not monitor.has_only_drifted
            if may_have_turns and (in_turns := self._in_turns(window, task)):
                window, by_window[0] = in_turns
            else:
                window = self._with_fades(window, task.start)
                by_window = self._detections(window, task, is_searched)
            faults = window.faults
            if any(faults) and by_window[0]:
                faults = faults_at(faults, self._channel.space, by_window[0])
        if len(by_window) > 1:
            run = range(row + 1, row + len(by_window))
            self._note_hearing(
                batch.hearing[run.start : run.stop], message.starts[run.start : run.stop]
            )
        return [
            ChannelResult(
                choice=choice,
                passband=self._channel.passband,
                detections=detections,
                span=window.span,
                is_steady=window.is_steady,
                faults=faults,
                sign_biases=batch.biases[its_row],
                has_carrier_at_0_hz=window.carrier_at_0_hz,
            )
            for its_row, detections in enumerate(by_window, row)
        ]

    def _detections(self, window: Window, task: _Task, is_searched: bool) -> list[list[Detection]]:
        """Returns the sources of this window, and perhaps of some that follow."""
        prepared = self._prepared(window, task)
        if prepared is None:
            return [[]]
        window, space = prepared.window, prepared.space
        monitor = self._selector.monitor
        waveform = NOTHING_FOUND
        if is_searched:
            is_still_lone = monitor.has_only_drifted and not self._was_doubtful
            is_lone = is_still_lone or self._selector.is_lone(space, window)
            waveform = monitor.search(window, prepared.signs(), is_lone)

        kurtosis = prepared.kurtosis
        is_ordinary = waveform == NOTHING_FOUND and window.kept is None and not kurtosis.is_blurred
        if self._has_first_pass and is_ordinary and not self._was_doubtful:
            windows = self._run_from(window, task.batch, task.row)
            self._follow_with_the_screen(window)
            pulses = window.pulses_from(task.start)
            if settled := self._settled(windows, space, prepared.outside, kurtosis, pulses):
                monitor.skip(len(settled) - 1)
                return [[each] for each in settled]
        return [self._selected(prepared, waveform, task)]

    def _in_turns(self, window: Window, task: _Task) -> tuple[Window, list[Detection]] | None:
        """Returns the window's longest part and all its sources, if they differ between parts."""
        channel = self._channel
        cells = task.cells_of(window)
        parts = parts_of(window, cells)
        by_part = []
        for part in parts:
            if prepared := self._prepared(part, task):
                is_lone = self._selector.is_lone(prepared.space, part)
                signal = self._analysis.signal
                waveform = waveform_of(prepared.signs(), part, signal, is_lone, channel.is_dithered)
                by_part.append(self._selected(prepared, waveform, task))
        detections = joined(by_part, longest_gap=2 * (cells.edges.item(1) + 1))
        if len(detections) < 2:
            return None
        self._selector.monitor.start_afresh()
        most = None if self._analysis.sources == "auto" else self._analysis.sources
        return max(parts, key=lambda part: len(part.span)), detections[:most]

    def _prepared(self, window: Window, task: _Task) -> _Prepared | None:
        """Returns None if the healthy elements lie on a line, where elevation is asked for."""
        channel = self._channel
        signs = partial(window.signs_in, task.bits, channel.index, task.start)  # seldom called
        window, whole, frequency_error = channel.at_source_frequency(window, signs)
        space = space_of(whole.geometry.subset(window.kept), whole.is_sky) if window.kept else whole
        if space.is_sky and space.axes < 2:
            return None
        kurtosis = kurtosis_of(window, signs, self._analysis.signal)
        outside = channel.outside_errors(frequency_error, task.choice.interferers, window.kept)
        return _Prepared(window, signs, whole, space, kurtosis, outside)

    def _selected(self, prepared: _Prepared, waveform: Waveform, task: _Task) -> list[Detection]:
        window = prepared.window
        select = partial(self._selector.select, prepared.space, window, waveform, prepared.kurtosis)
        selection = select()
        while selection.sources > 1:
            cells = task.cells_of(window).of_elements(window.kept).within(window.span)
            fit = selection.diagnosis.fit
            echoes = echoes_in(fit, cells, window.pairs, self._channel.sample_rate_hz)
            if not echoes:
                break
            selection = select(at_most=selection.sources - echoes)
        pulses = window.pulses_from(task.start)
        fitted = Fitted(window, pulses, prepared.whole, prepared.outside, selection)
        detections = self._reporter.of_fitted(fitted, task.choice.interferers)
        self._was_doubtful = bool(
            selection.sources > 1 or selection.rivals or detections[0].budget.flags
        )
        return detections

    def _run_from(self, window: Window, batch: Batch, row: int) -> PairsInTurn:
        """Returns the window's statistics, and those of the steady ones after it whose signs need
        no search."""
        if self._takes_runs and row + 1 < len(batch.covariances):
            following = batch.covariances[row + 1 :], batch.deviations[row + 1 :]
            count = 1 + self._selector.monitor.windows_to_skip(*following)
            rows = batch.steady_rows(slice(row, row + count), window.false_alarm)
            if rows.stop > row:
                return PairsInTurn.of_rows(batch, rows)
        return PairsInTurn.of_one(window.pairs)

    def _follow_with_the_screen(self, window: Window) -> None:
        """The signs are searched whenever the statistics change, so only then can the weights be
        stale. Where a message begins must make no difference."""
        searches = self._selector.monitor.searches
        if searches != self._screened_searches and self._pass_settings.source_chi_square < math.inf:
            self._screened_searches = searches
            self._screen_weights.follow(window.pairs, self._selector.monitor.has_only_drifted)

    def _settled(
        self,
        windows: PairsInTurn,
        space: Space,
        outside: OutsideErrors,
        kurtosis: Kurtosis,
        pulses: tuple[SampleSpan, ...] = (),
    ) -> list[Detection]:
        """Returns the source of each window that the first pass settles, and solves any weights
        that it needs."""
        assert self._table is not None
        nodes = self._table.nodes
        selector = self._selector
        detections: list[Detection] = []
        while True:
            settings = self._pass_settings
            weights = self._screen_weights.matrix
            if space.search_grid is not settings.grid or weights is not settings.screen_weights:
                settings = settings._replace(grid=space.search_grid, screen_weights=weights)
            settled = first_pass(
                windows, space.manifold, settings, nodes, outside, kurtosis, selector.warm_start
            )
            selector.warm_start = settled.warm_start
            detections += self._reporter.of_settled(settled, space, pulses)
            if settled.lacks_weights:
                self._screen_weights.solve()
            elif settled.missing_node != NO_NODE:
                self._table.solve(settled.missing_node)
            else:
                return detections
            windows = windows.after(len(settled.values))

    @cached_property
    def _pass_settings(self) -> PassSettings:
        return settings_for(self._analysis, self._channel.space, self._channel.false_alarm)

    def _note_hearing(self, hearing: Array, starts: list[int]) -> None:
        """Takes whether each element heard the source, as [window, element]."""
        if hearing[-1].all():
            self._last_heard[:] = starts[-1]
            return
        for heard, start in zip(hearing, starts, strict=True):
            self._last_heard[heard] = start

    def _with_fades(self, window: Window, start: int) -> Window:
        """Returns the window with each incoherent element that heard a source lately as faded."""
        if INCOHERENT not in window.faults:
            return window
        faults = list(window.faults)
        for k, last_heard in enumerate(self._last_heard.tolist()):
            if faults[k] == INCOHERENT and 0 <= start - last_heard <= self._longest_fade:
                faults[k] = FADED
        return replace(window, faults=faults)
