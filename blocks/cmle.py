"""Bearing, bound and error budget of each emitter in each window.  Windows → Bearings."""

import logging
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from functools import lru_cache
from itertools import islice

from msgspec import UNSET
from msgspec.structs import replace

from blocks.core.budget import ErrorBudget, Term, flagged
from blocks.core.messages import Bearings, Block, Message, Windows
from blocks.core.record import Bearing, fill_from, iso_time
from blocks.core.stream import Stream
from blocks.estimation.channel import ChannelModel
from blocks.estimation.compiled import COUNTING_KERNELS, ESSENTIAL_KERNELS
from blocks.estimation.estimator import Estimator
from blocks.estimation.selection.window import Batch
from blocks.estimation.statistics.faults import CARRIER_AT_0_HZ, advice_on
from blocks.estimation.view import view_of
from blocks.estimation.weights.table import BlasLimit, table_of
from blocks.survey.channels import Choices, choose_channels
from blocks.survey.duplicates import without_duplicates
from blocks.survey.emitters import Finding, emitters_among
from blocks.survey.power import power_of
from blocks.survey.signatures import Signatures

log = logging.getLogger("onebit_doa")

_FEWEST_TO_BLAME = 128  # in a shorter window, a healthy comparator can keep one sign by chance
_MOST_WARNINGS, _KEPT_ESTIMATORS, _KEPT_TUNINGS = 200, 512, 64
_IN_A_ROW = 64  # fits, and then their budgets: each step's code then stays in the CPU's caches
_GHOST = flagged("ghost")
_SATURATED = (
    "a strong emitter has saturated this one-bit band: weak ones are suppressed, and some ghosts "
    "may go unflagged. Cut the channels before the limiter, by giving them when recording"
)
_CLIPPED = (
    "the ADC is clipping, which makes ghosts and can hide weak emitters: lower the radio's gain, "
    "or add attenuation"
)


class Cmle(Block):
    def __init__(
        self,
        one_blas_thread: BlasLimit = nullcontext,
        *,
        counts_sources: bool = False,
        has_viewer: bool = True,
        explains: bool = False,
    ) -> None:
        super().__init__()
        self._one_blas_thread = one_blas_thread
        self._kernels = ESSENTIAL_KERNELS + COUNTING_KERNELS * counts_sources
        self._has_viewer, self._explains = has_viewer, explains
        self._stream: Stream | None = None
        self._estimators: dict[Stream, Callable[[int], Estimator]] = {}
        """By tuning, with the latest last."""
        self._said: set[str] = set()

    def warm_up(self) -> None:
        for kernel in self._kernels:
            kernel.precompile()

    def process(self, message: Message) -> Iterator[Bearings]:
        assert isinstance(message, Windows)
        self._configure(stream := message.stream)
        batch = Batch.of(message)
        windows = [self._choices(message, batch, n) for n in range(len(message.starts))]
        with nullcontext() if stream.analysis.is_papers_case else self._one_blas_thread():
            everything = iter(self._findings(message, batch, windows))
        bearings = Bearings(stream, [], {}, message.starts[-1], message.arrived_s, [])
        bearings.observed = message.spans
        shown: dict[int, tuple[Finding, int]] = {}
        breaks = tuple(map(flagged, message.flags))
        for start, (choices, heard, _) in zip(message.starts, windows, strict=True):
            findings = list(islice(everything, len(choices)))
            if heard:
                findings = without_duplicates(emitters_among(findings, heard, stream), stream)
                findings = [each for each in findings if _is_in_its_part(each, stream)]
            for finding in map(self._reportable, findings):
                if finding.estimates or not heard:
                    before = shown.get(channel := finding.choice.channel)
                    if finding.estimates or not (before and before[0].estimates):
                        shown[channel] = finding, len(bearings.records)
                    self._report(finding, message, start, heard, breaks, bearings)
            breaks = ()
        for finding, first in shown.values() if self._has_viewer else ():
            view = view_of(finding.window, sources := len(finding.estimates))
            bearings.views |= dict.fromkeys(range(first, first + max(1, sources)), view)
        self.counters["windows"] += len(message.starts)
        self.counters["detections"] += len({r.sample for r in bearings.records if r.detected})
        self.counters["ghosts"] += sum("ghost" in record.flags for record in bearings.records)
        if stream.clip_level:
            self.counters["clipped_windows"] += len(message.starts)
            self._say(_CLIPPED)
        yield bearings

    def _configure(self, stream: Stream) -> None:
        if stream == self._stream:
            return
        self._stream, site_deg = stream, stream.site.multipath_deg
        self._terms = (
            *(Term("site", site_deg),) * bool(site_deg),
            *(flagged("clipped"),) * bool(stream.clip_level),
        )
        """Those of every bearing in the stream."""
        key = replace(stream, id=0, start_unix_ns=None, route=(), clip_level=UNSET, scan=UNSET)
        key = replace(key, tuning_id=0) if stream.scan else key
        kept = self._estimators
        self._estimator_of = kept[key] = (
            kept.pop(key) if key in kept else self._estimators_for(stream)
        )
        for oldest in list(kept)[: -_KEPT_TUNINGS if stream.scan else -1]:
            del kept[oldest]

    def _estimators_for(self, stream: Stream) -> Callable[[int], Estimator]:
        """Gives each channel's, made when it is first needed."""
        table = None
        if stream.analysis.elevation_deg is None:
            table = table_of(stream.table_geometry, self._one_blas_thread)
        tunings = min(stream.scan.tunings, _KEPT_TUNINGS) if stream.scan else 1

        def make(channel: int) -> Estimator:
            return Estimator(ChannelModel(stream, channel), table, self._say)

        return lru_cache(min(_KEPT_ESTIMATORS, 4 * _KEPT_ESTIMATORS // tunings))(make)

    def _choices(self, message: Windows, batch: Batch, number: int) -> Choices:
        chosen = choose_channels(message, batch, number)
        if chosen.is_saturated:
            self.counters["spoilt_windows"] += 1
            self._say(_SATURATED)
        return chosen

    def _findings(self, message: Windows, batch: Batch, windows: list[Choices]) -> list[Finding]:
        """Estimates each chosen channel, window by window."""
        stream, findings = message.stream, []
        tasks = [(n, choice) for n, window in enumerate(windows) for choice in window.choices]
        # Exact weights are too large to keep many of.
        step, size = _IN_A_ROW if stream.analysis.is_papers_case else 1, stream.bank_size
        for first in range(0, len(tasks), step):
            fits = []
            for number, choice in tasks[first : first + step]:
                window = batch.window(number * size + choice.channel, choice.false_alarm)
                estimator, start = self._estimator_of(choice.channel), message.starts[number]
                fits.append(
                    (choice, window, estimator, estimator.fit(window, message.excerpt, start))
                )
            for choice, window, estimator, fitted in fits:
                estimates = estimator.detections(fitted, choice.interferers) if fitted else []
                faults = fitted.faults_at(estimates) if fitted else window.faults
                if choice.may_be_image and estimates and "poor_fit" in estimates[0].budget.flags:
                    choice = choice._replace(is_ghost=True)
                findings.append(Finding(choice, window, faults, estimates))
        return findings

    def _reportable(self, finding: Finding) -> Finding:
        assert self._stream
        least_db = self._stream.analysis.min_snr_db
        kept = [
            each
            for each in finding.estimates
            if not each.is_outside_sector and (least_db is None or each.snr_db >= least_db)
        ]
        return finding if len(kept) == len(finding.estimates) else replace(finding, estimates=kept)

    def _report(
        self,
        finding: Finding,
        message: Windows,
        start: int,
        heard: Signatures | None,
        breaks: tuple[Term, ...],
        bearings: Bearings,
    ) -> None:
        """Adds the record and the budget of each of its sources, or else those of none."""
        stream, choice, snapshots = message.stream, finding.choice, finding.window.whole.snapshots
        time = iso_time(stream.unix_ns(start + snapshots / 2))
        blank = Bearing(start, snapshots, time, False, None, None, None, None, None, None, [])
        blank.error_budget = {} if self._explains else None
        if band := stream.band:
            blank.offset_hz = band.centre_hz(choice.channels)
            blank.frequency_hz = stream.frequency_at(stream.from_centre_hz(blank.offset_hz))
            blank.bandwidth_hz = band.span_hz(choice.channels)
        before = breaks if choice.is_ghost else breaks + self._faults_of(finding)
        after = self._terms + (_GHOST,) * choice.is_ghost
        records = [
            replace(
                blank,
                detected=True,
                snr_db=each.snr_db,
                pcrlb_deg=each.pcrlb_deg,
                bearing_deg=each.bearing_deg,
                elevation_deg=each.elevation_deg,
            )
            for each in finding.estimates
        ] or [blank]
        budgets = [each.budget.between(before, after) for each in finding.estimates]
        if finding.estimates:
            powers_db, pulses = power_of(finding, message.excerpt, start, heard)
            for record, power_db in zip(records, powers_db, strict=False):
                record.power_db = power_db
            if pulses:
                bearings.pulses[len(bearings.records)] = pulses
        for record, budget in zip(records, budgets or [ErrorBudget(before)], strict=True):
            fill_from(budget, record)
            bearings.records.append(record)
            bearings.budgets.append(budget)

    def _faults_of(self, finding: Finding) -> tuple[Term, ...]:
        window, faults = finding.window, finding.faults
        if window.whole.snapshots < _FEWEST_TO_BLAME:
            return ()
        if window.carrier_at_0_hz:
            self._say(CARRIER_AT_0_HZ)
            return (flagged("locked_tone"),)
        if not any(faults):
            return ()
        assert self._stream
        if not (advice := advice_on(faults, self._stream.layout.kind)):
            return (flagged("fading"),)
        self.counters["bad_channel_records"] += 1
        for text in advice:
            self._say(text)
        return (flagged("bad_channel"),)

    def _say(self, text: str) -> None:
        if text not in self._said and len(self._said) < _MOST_WARNINGS:
            self._said.add(text)
            log.warning("%s", text)


def _is_in_its_part(emitter: Finding, stream: Stream) -> bool:
    """A scan leaves the edges of each tuning to its neighbours."""
    band, channels = stream.band, emitter.choice.channels
    if not (stream.scan and band):
        return True
    frequency_hz = stream.frequency_at(band.centre_hz(channels))
    return stream.scan.reports(frequency_hz, band.span_hz(channels))
