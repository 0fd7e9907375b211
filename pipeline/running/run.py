"""What it takes to run a source through its blocks, with threads or without."""

import logging
import math
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from blocks.core.errors import InputError, RunError
from blocks.core.messages import Chunk
from blocks.core.source import Source
from blocks.core.stream import Stream
from pipeline.description.describer import Describer
from pipeline.running.lag_hint import LagHint
from pipeline.running.recording_files import check_recording
from pipeline.running.stages import BEARINGS
from pipeline.settings import Settings

log = logging.getLogger("onebit_doa")

_MOST_UNUSED = 0.1


class Quota:
    """Ends the input at `samples` or `duration`."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self.delivered, self.reached = 0, False

    def trim(self, chunk: Chunk) -> Chunk:
        wanted = self._settings.most_snapshots(chunk.stream.sample_rate_hz) - self.delivered
        return chunk.cut(0, max(1, int(wanted))) if chunk.count > wanted else chunk

    def left_s(self, stream: Stream) -> float | None:
        left = self._settings.most_snapshots(rate_hz := stream.sample_rate_hz) - self.delivered
        return left / rate_hz if rate_hz and left < math.inf else None

    def spend(self, count: int, stream: Stream) -> None:
        self.delivered += count
        self.reached = self.delivered >= self._settings.most_snapshots(stream.sample_rate_hz)


class Run:
    """Making one checks the settings, and opens nothing."""

    def __init__(self, source: Source, describer: Describer, tail: Sequence[str]) -> None:
        self.source, self.describer, self._tail = source, describer, tail
        self._settings = describer.settings
        self._preparing, self.quota = False, Quota(self._settings)
        aligned = self._settings.align or describer.has_delays
        self.lag_hint = LagHint(tail == BEARINGS and not aligned)
        check_recording(self._settings, self.inputs)

    @property
    def inputs(self) -> list[Path]:
        """Every file that the run reads."""
        return [*self._settings.files_read, *self.source.files]

    def counters(self) -> Counter[str]:
        raise NotImplementedError

    @property
    def stopping(self) -> bool:
        return False

    def check_outcome(self) -> None:
        """After the run: raise if it could not do what was asked, though nothing crashed."""
        self.source.check()
        counters = self.counters()
        if counters["recording_errors"]:
            raise RunError(f"{self._settings.record} is incomplete: make room on its disk")
        if self._tail != BEARINGS or self.stopping:
            return
        if not counters["windows"]:
            raise InputError(
                "the input has no usable samples: leave out any all-NaN channel with "
                "--channel-map, or give more samples than a channel's filter spans"
            )
        self._hint_at_lags(counters)
        unused = counters["snapshots"] - counters["windowed_snapshots"]
        if unused > _MOST_UNUSED * counters["snapshots"]:
            log.warning(
                "%s of %s snapshots fell in no window: %s",
                f"{unused:,}",
                f"{counters['snapshots']:,}",
                "shorten --window or --hop" + ", or use --window all" * (not counters["gaps"]),
            )

    def _hint_at_lags(self, counters: Counter[str]) -> None:
        unheard = 4 * counters["detections"] < counters["windows"]
        self.lag_hint.give(unheard or counters["bad_channel_records"] > 0)

    def _describe(self, native: Stream) -> Stream:
        stream = self.describer.describe(native, self.source)
        is_tuned = stream.sample_rate_hz or not self.source.knows_tuning
        if is_tuned and (self._tail == BEARINGS or not self.source.under_way):
            self.describer.announce(stream)
        if self._tail == BEARINGS:
            self._preparing = True
            try:
                self.describer.warn_about(stream)
            finally:
                self._preparing = False
        return stream
