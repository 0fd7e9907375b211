"""Estimates each source's direction, bound and error budget.  Windows → Detections.

For each channel of each window it finds the root of the paper's equation,

    (∂μ/∂θ)ᵀ R_φ⁻¹ (φ̃ − μ(θ)) = 0,

where φ̃ is the window's mean of vech(zzᵀ). `estimation/estimator.py` has the steps.
"""

from collections.abc import Iterator
from contextlib import nullcontext

from msgspec.structs import replace

from blocks.core.block import Block
from blocks.core.channel_plan import ChannelChoice, ChannelPlan
from blocks.core.detection import ChannelResult, WindowResult
from blocks.core.excerpt import levels_of
from blocks.core.messages import Detections, Message, Windows
from blocks.core.stream import Stream, Telemetry
from blocks.core.warn import WarnOnce
from blocks.estimation.channel import ChannelModel
from blocks.estimation.compiled import DRIVING_KERNELS, STEP_KERNELS
from blocks.estimation.estimator import Estimator
from blocks.estimation.selection.window import Batch
from blocks.estimation.weights.table import BlasLimit, table_of

# An estimator remembers its channel's last windows. These bound how many are kept.
_MOST_ESTIMATORS_A_TUNING = 512
_MOST_ESTIMATORS = 2048
_MOST_TUNINGS = 64


_Task = tuple[int, ChannelChoice]
"""A window's place in its message, and one of its channels."""


class _Estimators:
    """Each channel's estimator at one tuning, which is made when it is first needed."""

    def __init__(self, stream: Stream, one_blas_thread: BlasLimit, warn: WarnOnce) -> None:
        self._stream = stream
        self._warn = warn
        self._table = None
        if stream.analysis.elevation_deg is None:
            self._table = table_of(stream.table_geometry, one_blas_thread)
        tunings = min(stream.format.scan.tunings, _MOST_TUNINGS) if stream.format.scan else 1
        self._most = min(_MOST_ESTIMATORS_A_TUNING, _MOST_ESTIMATORS // tunings)
        self._by_channel: dict[int, Estimator] = {}
        """With the latest to be used last."""

    def of(self, channel: int) -> Estimator:
        estimator = self._by_channel.pop(channel, None)
        if estimator is None:
            estimator = Estimator(ChannelModel(self._stream, channel), self._table, self._warn)
            if len(self._by_channel) == self._most:
                del self._by_channel[next(iter(self._by_channel))]
        self._by_channel[channel] = estimator
        return estimator


class Cmle(Block):
    def __init__(self, one_blas_thread: BlasLimit = nullcontext) -> None:
        super().__init__()
        self._one_blas_thread = one_blas_thread
        self._warn = WarnOnce()
        self._stream: Stream | None = None
        self._by_tuning: dict[Stream, _Estimators] = {}
        """Each tuning's estimators, with the latest tuning last."""

    def warm_up(self) -> None:
        for kernel in STEP_KERNELS + DRIVING_KERNELS:
            kernel.precompile()

    def process(self, message: Message) -> Iterator[Detections]:
        assert isinstance(message, Windows)
        stream = message.stream
        if stream != self._stream:
            self._configure(stream)
        plans = message.plans or [self._every_channel] * len(message.starts)
        snapshots = message.snapshots
        windows = [
            WindowResult(start, snapshots, [], signatures=plan.signatures)
            for start, plan in zip(message.starts, plans, strict=True)
        ]
        if message.excerpt.levels is not None:
            for each in windows:
                each.levels, each.first_cell = levels_of(message.excerpt, each.start, snapshots)
        windows[0].flags = message.flags
        tasks = [(n, choice) for n, plan in enumerate(plans) for choice in plan.choices]
        with self._one_blas_thread():
            for (number, _), result in zip(tasks, self._estimate(message, tasks), strict=True):
                windows[number].channels.append(result)
        self.counters["windows"] += len(windows)
        yield Detections(stream, windows, message.arrived_s)

    def _estimate(self, message: Windows, tasks: list[_Task]) -> Iterator[ChannelResult]:
        """Yields each task's result, in order."""
        if not tasks:
            return
        rows = [(number, choice.channel) for number, choice in tasks] if message.plans else None
        batch = Batch.of(message, rows)
        row = 0
        while row < len(tasks):
            number, choice = tasks[row]
            results = self._estimators.of(choice.channel).results_from(
                batch, row, choice, message, number
            )
            yield from results
            row += len(results)

    def _configure(self, stream: Stream) -> None:
        self._stream = stream
        channels = range(stream.format.bank_size)
        self._every_channel = ChannelPlan(
            [ChannelChoice.alone(channel, stream.analysis.false_alarm) for channel in channels]
        )
        tuning = _what_estimators_read(stream)
        known = self._by_tuning.pop(tuning, None)
        self._estimators = known or _Estimators(stream, self._one_blas_thread, self._warn)
        self._by_tuning[tuning] = self._estimators
        most_tunings = _MOST_TUNINGS if stream.format.scan else 1
        for oldest in list(self._by_tuning)[:-most_tunings]:
            del self._by_tuning[oldest]


def _what_estimators_read(stream: Stream) -> Stream:
    """Returns the stream without what may change from one visit of a tuning to the next."""
    tuning_id = 0 if stream.format.scan else stream.format.tuning_id
    lasting = stream.with_format(id=0, start_unix_ns=None, scan=None, tuning_id=tuning_id)
    return replace(lasting, telemetry=Telemetry())
