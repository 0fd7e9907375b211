"""Gives each emitter its track, and where there are several its number.  Bearings → Bearings."""

import itertools
from collections import defaultdict
from collections.abc import Iterator

from blocks.band.pairing import Emitter, channels_of, pair_up
from blocks.core.messages import Bearings, Block, Message
from blocks.core.record import Bearing
from blocks.core.stream import Stream

_NUMBERS_A_CHANGE = 1000  # a change makes the tracker anew, and its numbers should be new too


class Tracker(Block):
    def __init__(self) -> None:
        super().__init__()
        self._key: tuple[object, ...] = ()
        self._stream: Stream | None = None
        self._emitters: dict[object, Emitter] = {}
        """By listed channel, or by number where emitters come and go."""
        self._numbers = itertools.count()

    def process(self, message: Message) -> Iterator[Bearings]:
        assert isinstance(message, Bearings)
        if (stream := message.stream) is not self._stream:
            self._configure(stream)
        if stream.emitters_come_and_go:
            heard = (record for record in message.records if record.detected)
            for sample, records in itertools.groupby(heard, lambda each: each.sample):
                self._follow_all(sample, list(records), stream)
        else:
            for record in message.records:
                self._follow_listed(record, stream)
        yield message

    def _configure(self, stream: Stream) -> None:
        key = stream.geometry, stream.analysis, stream.frequency_hz, stream.band, stream.changes
        if not self._key or self._key[-1] != stream.changes:
            self._numbers = itertools.count(_NUMBERS_A_CHANGE * stream.changes)
        if key != self._key:
            self._emitters = {}
        self._key, self._stream = key, stream

    def _follow_listed(self, record: Bearing, stream: Stream) -> None:
        channel = record.offset_hz, record.bandwidth_hz
        if (emitter := self._emitters.get(channel)) is None:
            emitter = self._emitters[channel] = Emitter(stream, next(self._numbers), record)
        before = emitter.follower.tracks_begun
        emitter.follower.follow(record)
        if stream.has_several_emitters:
            if 0 < before < emitter.follower.tracks_begun:
                emitter.number = next(self._numbers)
            record.emitter = emitter.number

    def _follow_all(self, sample: int, records: list[Bearing], stream: Stream) -> None:
        by_channel: dict[object, list[Emitter]] = defaultdict(list)
        for emitter in list(self._emitters.values()):
            if not emitter.expect(sample):
                del self._emitters[emitter.number]
                continue
            for channel in channels_of(emitter.last, stream, beyond=1):
                by_channel[channel].append(emitter)
        nearby = [
            {each: None for c in channels_of(record, stream) for each in by_channel.get(c, ())}
            for record in records
        ]
        for record, (own, hidden) in zip(records, pair_up(records, nearby, stream), strict=True):
            if own is None:
                number = next(self._numbers)
                own = self._emitters[number] = Emitter(stream, number, record)
            record.emitter = own.number
            if hidden:
                own.share(record, hidden)
            else:
                own.take(record)
