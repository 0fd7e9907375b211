"""Bearing, bound and error budget of each emitter in each window.  Windows → Bearings."""

import logging
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from functools import lru_cache, partial
from itertools import count, groupby

import msgspec
from msgspec.structs import replace

from blocks.core import excerpt
from blocks.core.budget import ErrorBudget, Term, flagged
from blocks.core.geometry import Geometry
from blocks.core.messages import Bearings, Block, Message, Windows
from blocks.core.record import Bearing, iso_time
from blocks.core.stream import Stream
from blocks.estimation.compiled import COUNTING_KERNELS, ESSENTIAL_KERNELS
from blocks.estimation.estimator import Estimator
from blocks.estimation.selection.window import Batch, Window
from blocks.estimation.statistics.faults import CARRIER_AT_0_HZ, advice_on
from blocks.estimation.view import view_of
from blocks.estimation.weights.lookup import Lookup, TableFor
from blocks.estimation.weights.table import build_table
from blocks.survey.channels import Choice, choose_channels
from blocks.survey.duplicates import duplicates_among

log = logging.getLogger("onebit_doa")

_FEWEST_TO_BLAME = 128  # in a shorter window, a healthy comparator can keep one sign by chance
_MOST_WARNINGS, _KEPT_ESTIMATORS = 200, 512
_IN_A_ROW = 64  # fits, and then their budgets: each step's code then stays in the CPU's caches
_UNCALIBRATED, _GHOST = flagged("uncalibrated"), flagged("ghost")
_SATURATED = (
    "a strong emitter has saturated this one-bit band: weak ones are suppressed, and some ghosts "
    "may go unflagged. Cut the channels before the limiter, by giving them when recording"
)


class _Task(msgspec.Struct, frozen=True, gc=False):
    """One channel of one window."""

    window: Window
    choice: Choice
    blank: Bearing
    """Its record, if it has no source."""
    terms: tuple[Term, ...]
    """The breaks in the input before it."""


_Result = tuple[_Task, list[Bearing], list[ErrorBudget]]


class Cmle(Block):
    def __init__(
        self,
        table_for: TableFor = build_table,
        is_slow: Callable[[Geometry], bool] = lambda _: False,
        one_blas_thread: Callable[[], AbstractContextManager[None]] = nullcontext,
        *,
        counts_sources: bool = False,
        has_viewer: bool = True,
        explains: bool = False,
    ) -> None:
        """`is_slow` says of which geometries the whole table should wait until it is needed."""
        super().__init__()
        self._table_for, self._is_slow, self._one_blas_thread = table_for, is_slow, one_blas_thread
        self._kernels = ESSENTIAL_KERNELS + COUNTING_KERNELS * counts_sources
        self._has_viewer, self._explains = has_viewer, explains
        self._stream: Stream | None = None
        self._key: object = None
        self._said: set[str] = set()

    def warm_up(self) -> None:
        for kernel in self._kernels:
            kernel.precompile()

    def process(self, message: Message) -> Iterator[Bearings]:
        assert isinstance(message, Windows)
        self._configure(stream := message.stream)
        tasks, is_survey = list(self._tasks(message)), bool(stream.band and stream.band.is_survey)
        with nullcontext() if stream.analysis.is_papers_case else self._one_blas_thread():
            results = [each for each in self._results(message, tasks) if each[1] or not is_survey]
        if stream.band and is_survey and stream.analysis.sources != 1:
            _drop_duplicates(results, stream.band.bandwidth_hz)
        bearings = Bearings(stream, [], {}, message.starts[-1], message.arrived_s, [])
        shown: dict[int, tuple[Window, int, int]] = {}
        for task, records, budgets in results:
            if records or not shown.get(task.choice.channel, (0, 0, 0))[2]:
                shown[task.choice.channel] = task.window, len(bearings.records), len(records)
            bearings.records += records or [task.blank]
            bearings.budgets += budgets or [ErrorBudget(task.terms)]
        for record, budget in zip(bearings.records, bearings.budgets, strict=True):
            budget.fill(record)
        for window, first, sources in shown.values() if self._has_viewer else ():
            view = view_of(window, sources)
            bearings.views |= dict.fromkeys(range(first, first + max(1, sources)), view)
        self.counters["windows"] += len(message.starts)
        self.counters["detections"] += len({r.sample for r in bearings.records if r.detected})
        self.counters["ghosts"] += sum("ghost" in record.flags for record in bearings.records)
        yield bearings

    def _configure(self, stream: Stream) -> None:
        if stream == self._stream:
            return
        self._stream = stream
        if (key := replace(stream, id=0, start_unix_ns=None, route=())) != self._key:
            lookup, geometry = None, stream.geometry
            if stream.analysis.elevation_deg is None:
                lookup = Lookup(
                    geometry, self._table_for, stream.rough_table, self._is_slow(geometry)
                )
            make = partial(Estimator, stream, lookup=lookup, advise=self._say)
            self._key, self._estimator_of = key, lru_cache(_KEPT_ESTIMATORS)(make)

    def _tasks(self, message: Windows) -> Iterator[_Task]:
        """Yields each channel that may have a record, window by window."""
        stream, snapshots = message.stream, message.edges.item(-1)
        batch = Batch(message.counts.reshape(-1, *message.counts.shape[2:]), message.edges)
        choices = [Choice(0, 0.0, 0.0, stream.analysis.false_alarm)]
        breaks = tuple(map(flagged, message.flags))
        for first_row, start in zip(count(0, stream.bank_size), message.starts):
            if band := stream.band:
                levels = excerpt.levels_of(message.excerpt, start, snapshots)
                choices, is_saturated = choose_channels(
                    band, batch, first_row, levels, stream.analysis.false_alarm
                )
                if is_saturated:
                    self.counters["spoilt_windows"] += 1
                    self._say(_SATURATED)
            time = iso_time(stream.unix_ns(start + snapshots / 2))
            for choice in choices:
                window = batch.window(first_row + choice.channel, choice.false_alarm)
                blank = Bearing(
                    start, snapshots, time, False, None, None, None, None, None, None, []
                )
                blank.error_budget = {} if self._explains else None
                if band:
                    offset_hz, blank.bandwidth_hz = choice.offset_hz, choice.bandwidth_hz
                    blank.offset_hz = offset_hz
                    blank.frequency_hz = stream.frequency_at(stream.from_centre_hz(offset_hz))
                yield _Task(window, choice, blank, breaks)
            breaks = ()

    def _results(self, message: Windows, tasks: list[_Task]) -> Iterator[_Result]:
        """Yields each task with the record and the budget of each of its sources."""
        # Exact weights are too large to keep many of.
        stream, step = message.stream, _IN_A_ROW if message.stream.analysis.is_papers_case else 1
        least_db, uncalibrated = stream.analysis.min_snr_db, stream.uncalibrated
        for first in range(0, len(tasks), step):
            fits = []
            for task in tasks[first : first + step]:
                estimator = self._estimator_of(task.choice.channel)
                fitted = estimator.fit(task.window, message.excerpt, task.blank.sample)
                fits.append((task, estimator, fitted))
            for task, estimator, fitted in fits:
                records, budgets = [], []
                after = (_UNCALIBRATED,) * uncalibrated + (_GHOST,) * task.choice.is_ghost
                estimates = estimator.estimates(fitted, task.choice.interferers) if fitted else []
                if not task.choice.is_ghost:
                    faults = fitted.faults_at(estimates) if fitted else task.window.faults
                    if terms := self._faults_of(task.window, faults):
                        task = replace(task, terms=task.terms + terms)
                for each in estimates:
                    if least_db is None or each.snr_db >= least_db:
                        records.append(each.in_record(task.blank))
                        budgets.append(each.budget.between(task.terms, after))
                yield task, records, budgets

    def _faults_of(self, window: Window, faults: list[int]) -> tuple[Term, ...]:
        if window.whole.snapshots < _FEWEST_TO_BLAME:
            return ()
        if window.carrier_at_0_hz:
            self._say(CARRIER_AT_0_HZ)
            return (flagged("locked_tone"),)
        if not any(faults):
            return ()
        self.counters["bad_channel_records"] += 1
        for advice in advice_on(faults):
            self._say(advice)
        return (flagged("bad_channel"),)

    def _say(self, text: str) -> None:
        if text not in self._said and len(self._said) < _MOST_WARNINGS:
            self._said.add(text)
            log.warning("%s", text)


def _drop_duplicates(results: list[_Result], channel_hz: float) -> None:
    for _, window in groupby(results, lambda result: result[0].blank.sample):
        channels = [(records, budgets) for _, records, budgets in window]
        for records, budgets in channels:
            for record, budget in zip(records, budgets, strict=True):
                budget.fill(record)
        for channel, place in reversed(
            duplicates_among([each for each, _ in channels], channel_hz)
        ):
            del channels[channel][0][place], channels[channel][1][place]
