"""Gives each emitter its track, and with several channels its number.  Bearings → Bearings."""

import itertools
from collections import defaultdict
from collections.abc import Iterator

from blocks.core.band import Band
from blocks.core.messages import Bearings, Block, Message
from blocks.core.record import Bearing
from blocks.core.stream import Stream
from blocks.estimation.track import Follower
from blocks.theory.geometry import wrap_180

_NUMBERS_A_CHANGE = 1000  # a change makes the tracker anew, and its numbers should be new too
_LEEWAY_DEG = 8.0  # beyond the intervals, for a source whose rate is not yet known


class _Emitter:
    def __init__(self, stream: Stream, number: int, record: Bearing) -> None:
        self.follower, self.number, self.last = Follower(stream), number, record


class Tracker(Block):
    def __init__(self) -> None:
        super().__init__()
        self._key: tuple[object, ...] = ()
        self._emitters: dict[object, _Emitter] = {}
        """By listed channel, or in a survey by number."""
        self._numbers = itertools.count()

    def process(self, message: Message) -> Iterator[Bearings]:
        assert isinstance(message, Bearings)
        stream = message.stream
        if (
            key := (
                stream.geometry,
                stream.analysis,
                stream.frequency_hz,
                stream.band,
                stream.changes,
            )
        ) != self._key:
            if not self._key or self._key[-1] != stream.changes:
                self._numbers = itertools.count(_NUMBERS_A_CHANGE * stream.changes)
            self._key, self._emitters = key, {}
        if stream.band and stream.band.is_survey:
            for sample, records in itertools.groupby(message.records, lambda each: each.sample):
                self._follow_survey(sample, list(records), stream, stream.band)
        else:
            for record in message.records:
                self._follow_listed(record, stream)
        yield message

    def _follow_listed(self, record: Bearing, stream: Stream) -> None:
        channel = record.offset_hz, record.bandwidth_hz
        if (emitter := self._emitters.get(channel)) is None:
            emitter = self._emitters[channel] = _Emitter(stream, next(self._numbers), record)
        before = emitter.follower.tracks_begun
        emitter.follower.follow(record)
        if stream.band and len(stream.band.listed_hz) > 1:
            if 0 < before < emitter.follower.tracks_begun:
                emitter.number = next(self._numbers)
            record.emitter = emitter.number

    def _follow_survey(
        self, sample: int, records: list[Bearing], stream: Stream, band: Band
    ) -> None:
        """Records and tracks that touch in frequency are paired, the likeliest first."""
        by_channel: dict[int, list[tuple[_Emitter, float]]] = defaultdict(list)
        for emitter in list(self._emitters.values()):
            if (expected_deg := emitter.follower.expected_deg(sample)) is None:
                del self._emitters[emitter.number]
                continue
            channels = _channels(emitter.last, band)
            for channel in range(channels.start - 1, channels.stop + 1):
                by_channel[channel].append((emitter, expected_deg))
        pairs = {
            (cost, place, emitter.number)
            for place, record in enumerate(records)
            for channel in _channels(record, band)
            for emitter, expected_deg in by_channel.get(channel, ())
            if (cost := _cost(record, emitter.last, expected_deg, band)) is not None
        }
        taken: set[int] = set()
        for _, place, number in sorted(pairs):
            if records[place].emitter is None and number not in taken:
                records[place].emitter = number
                taken.add(number)
        for record in records:
            if record.emitter is None:
                record.emitter = number = next(self._numbers)
                self._emitters[number] = _Emitter(stream, number, record)
            emitter = self._emitters[record.emitter]
            emitter.last = record
            emitter.follower.follow(record)


def _channels(record: Bearing, band: Band) -> range:
    count = round((record.bandwidth_hz or 0) / band.bandwidth_hz)
    middle = ((record.offset_hz or 0) - band.raster_from_hz) / band.bandwidth_hz
    first = round(middle - (count - 1) / 2)
    return range(first, first + count)


def _cost(record: Bearing, last: Bearing, expected_deg: float, band: Band) -> float | None:
    """None if the record cannot be of that track."""
    reach_deg = 2 * ((record.ci95_deg or 0) + (last.ci95_deg or 0)) + _LEEWAY_DEG
    miss_deg = min(
        abs(wrap_180((record.bearing_deg or 0) - bearing_deg))
        for bearing_deg in (expected_deg, last.bearing_deg or 0)
    )
    moved_hz = abs((record.offset_hz or 0) - (last.offset_hz or 0))
    widths = moved_hz / max(record.bandwidth_hz or 0, last.bandwidth_hz or 0, band.bandwidth_hz)
    return miss_deg / reach_deg + widths if miss_deg < reach_deg else None
