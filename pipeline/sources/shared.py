"""Lends an open source to one pipeline after another, so that a change need not close it."""

import contextlib
import math
from collections import Counter

from blocks.core.chunks import Chunk
from blocks.core.source import Describe, Reading, Source, new_stream_id
from blocks.core.stream import Stream
from pipeline.settings import Settings

_SHARED = (
    "live",
    "buffer_kinds",
    "paced",
    "real",
    "packed",
    "knows_tuning",
    "takes_rate",
    "tunable",
    "tuning_range_hz",
    "highest_rate_hz",
)


class OpenSource:
    def __init__(self, source: Source) -> None:
        self.source = source
        self.native: Stream | None = None
        """What it last said of itself."""
        self.describe: Describe = lambda native: native
        self.described: Stream | None = None
        """`native` by `describe`, or None if that is yet to be asked."""
        self.has_flowed = False
        self.items = source.read(self.note)

    def note(self, native: Stream) -> Stream:
        self.native = native
        self.described = None
        self.described = stream = self.describe(native)
        return stream

    @property
    def has_ended(self) -> bool:
        return getattr(self.items, "gi_frame", None) is None

    def close(self) -> None:
        with contextlib.suppress(ValueError):  # a thread is still in its driver
            self.items.close()


class SourceHandle(Source):
    """One pipeline's use of it. The source is closed with the pipeline, unless it is `kept`."""

    def __init__(self, opened: OpenSource, settings: Settings) -> None:
        self.opened = opened
        self.kept = False
        self._asked = settings.frequency, settings.gain, False
        self.is_settled = False
        """Whether samples have come, and from the frequency that was asked for."""
        self._counted: Counter[str] | None = None
        self.under_way = opened.has_flowed
        for name in (*_SHARED, "snapshots", "files"):
            setattr(self, name, getattr(opened.source, name))

    @property
    def counters(self) -> Counter[str]:  # type: ignore[override]
        return (
            Counter()
            if self._counted is None
            else self.opened.source.counters.copy() - self._counted
        )

    def holds_signs(self) -> bool:
        return self.opened.source.holds_signs()

    def expected(self) -> Stream | None:
        return None if self.opened.native else self.opened.source.expected()

    def check(self) -> None:
        self.opened.source.check()

    def retune(
        self, frequency_hz: float | None, gain_db: float | None, is_hop: bool = False
    ) -> None:
        self._asked = frequency_hz, gain_db, is_hop
        if self._counted is not None:  # the source is ours
            self.opened.source.retune(*self._asked)

    def read(self, describe: Describe) -> Reading:
        opened = self.opened
        # A new id keeps any window, in a replay too, from holding samples of two settings.
        salt = new_stream_id() if opened.native else 0
        opened.describe = describe
        opened.described = None
        self._counted = opened.source.counters.copy()
        opened.source.retune(*self._asked)
        seen: tuple[Stream, Stream] | None = None
        try:
            for number, item in enumerate(opened.items):
                if isinstance(item, Chunk) and opened.native:
                    described = opened.described or opened.note(opened.native)
                    if seen is None or seen[0] is not item.stream or seen[1] is not described:
                        seen = (item.stream, described)
                        own = item.stream
                        stream = described.with_format(
                            id=own.format.id ^ salt, start_unix_ns=own.format.start_unix_ns
                        ).with_telemetry(clip_level=own.telemetry.clip_level)
                    item.stream = stream
                    opened.has_flowed = True
                    self.under_way |= self.live
                    self.is_settled = self.is_settled or self._is_as_asked(opened.native, number)
                yield item
        finally:
            if not self.kept:
                opened.close()

    def _is_as_asked(self, native: Stream, number: int) -> bool:
        asked_hz = self._asked[0] if self.knows_tuning else None
        return number > 1 and math.isclose(
            native.format.frequency_hz or 0,
            asked_hz or native.format.frequency_hz or 0,
            rel_tol=1e-5,
        )
