"""Hops a radio from tuning to tuning, while the blocks run on.

To them a hop is a gap of known size with a new frequency after it. So sample indices follow the
clock through the whole scan, whatever the radio's own do.
"""

import contextlib
import logging
import time
from collections.abc import Iterator

from msgspec.structs import replace

from blocks.core.chunks import Samples
from blocks.core.scan import LONGEST_HOP_S, settling
from blocks.core.source import Describe, Reading, Source, Status, in_live_pieces, new_stream_id
from blocks.core.stream import Stream
from pipeline.description.scan import USUAL_RATE_HZ, tunings_of
from pipeline.settings import Settings

log = logging.getLogger("onebit_doa")

_SAME_FREQUENCY = 1e-5
_DISOBEYED_S = 2.0  # of samples from another frequency: more than any radio has queued


class Scanner:
    def __init__(self, source: Source, settings: Settings) -> None:
        self._source = source
        self._settings = settings
        expected = source.expected()
        self._rate_hz = (
            settings.sample_rate or (expected and expected.format.sample_rate_hz) or USUAL_RATE_HZ
        )
        self._id = new_stream_id()
        """The one that the blocks see."""
        self._stop = 0
        """Where the blocks' samples end so far."""
        self._radio_id = 0
        self._shift = 0
        """What is added to the radio's indices."""
        self._start_unix_ns: int | None = None
        self._visited_at: dict[int, int] = {}
        self._revisit_s: float | None = None
        self._excused_until_s = 0.0
        self._refused: set[int] = set()

    def read(self, describe: Describe) -> Reading:
        self._plan(self._rate_hz)
        self._excused_until_s = 0.0  # a radio that is not there at first is named at once
        with contextlib.closing(self._source.read(describe)) as items:
            for item in items:
                if isinstance(item, Samples):
                    yield from self._take(item)
                elif self._is_excused(item):
                    yield None
                else:
                    yield item

    def _is_excused(self, item: object) -> bool:
        is_waiting = isinstance(item, Status) and item.state == "waiting"
        return is_waiting and time.monotonic() < self._excused_until_s

    def _plan(self, rate_hz: float) -> None:
        self._rate_hz = rate_hz
        self._tunings = tunings_of(self._settings, rate_hz)
        self._visited_at = {}
        self._hop_to(0)

    def _hop_to(self, place: int) -> None:
        self._place = place % len(self._tunings)
        is_hop = len(self._tunings) > 1
        self._unsettled = settling(self._rate_hz)
        self._heard = 0
        self._astray = 0
        self._excused_until_s = time.monotonic() + LONGEST_HOP_S
        self._source.retune(self._tunings[self._place].centre_hz, self._settings.gain, is_hop)

    def _take(self, chunk: Samples) -> Iterator[Samples | Status | None]:
        stream = chunk.stream
        wanted_hz = self._tunings[self._place].centre_hz
        assert stream.format.scan and stream.format.sample_rate_hz and stream.format.frequency_hz
        if stream.format.sample_rate_hz != self._rate_hz:
            self._plan(stream.format.sample_rate_hz)
        elif abs(stream.format.frequency_hz / wanted_hz - 1) > _SAME_FREQUENCY:
            yield from self._wait_for_the_hop(chunk.count, wanted_hz)
        else:
            first = min(self._unsettled, chunk.count)
            left = (
                stream.format.scan.dwell - self._heard if stream.format.scan.dwell else chunk.count
            )
            stop = min(chunk.count, first + left)
            self._unsettled -= first
            if stop > first:
                heard = self._in_the_scan(chunk.cut(first, stop))
                if 0 < stream.format.scan.dwell <= self._heard:
                    self._hop_to(self._place + 1)
                yield from in_live_pieces(heard)
                return
        yield None

    def _wait_for_the_hop(self, count: int, wanted_hz: float) -> Iterator[Status]:
        self._astray += count
        if self._astray < _DISOBEYED_S * self._rate_hz:
            return
        if self._place not in self._refused:
            log.warning("the radio did not tune to %.9g MHz: the scan goes on", wanted_hz / 1e6)
        self._refused.add(self._place)
        if len(self._refused) == len(self._tunings):
            yield Status("waiting", "the radio takes none of the scan's frequencies")
        self._hop_to(self._place + 1)

    def _in_the_scan(self, chunk: Samples) -> Samples:
        radio = chunk.stream
        assert radio.format.scan
        if radio.format.id != self._radio_id or not self._heard:
            self._follow_the_clock(radio, chunk.start)
        chunk.start += self._shift
        if not self._heard:
            self._begin_visit(chunk.start)
        if radio.format.start_unix_ns is not None:
            self._start_unix_ns = radio.format.start_unix_ns - round(
                self._shift / self._rate_hz * 1e9
            )
        scan = replace(radio.format.scan, revisit_s=self._revisit_s)
        chunk.stream = radio.with_format(id=self._id, start_unix_ns=self._start_unix_ns, scan=scan)
        self._stop = chunk.start + chunk.count
        self._heard = self._heard + chunk.count
        return chunk

    def _follow_the_clock(self, radio: Stream, start: int) -> None:
        if self._heard:  # a loss of unknown size, which is no hop
            self._id = new_stream_id()
        if radio.format.start_unix_ns is not None and self._start_unix_ns is not None:
            self._shift = round(
                (radio.format.start_unix_ns - self._start_unix_ns) * self._rate_hz / 1e9
            )
        self._radio_id = radio.format.id
        self._shift = max(self._shift, self._stop + 1 - start)

    def _begin_visit(self, start: int) -> None:
        self._excused_until_s = 0.0
        self._refused.discard(self._place)
        if (before := self._visited_at.get(self._place)) is not None:
            revisit_s = round((start - before) / self._rate_hz, 3) or None
            if self._revisit_s is None:
                log.info("the scan comes back to each tuning every %.3g s", revisit_s or 0)
            self._revisit_s = revisit_s
        self._visited_at[self._place] = start
