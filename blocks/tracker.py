"""Gives each record its azimuth, its track and its emitter's number.  Bearings → Bearings."""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterator

from msgspec.structs import replace

from blocks.band.pairing import Emitter, channels_of, pair_up
from blocks.core.messages import Bearings, Block, Message
from blocks.core.record import Bearing
from blocks.core.stream import Stream
from blocks.places.navigator import Navigator, Stance, Stances, fill

_NUMBERS_A_CHANGE = 1000  # a change makes the tracker anew, and its numbers should be new too


class Tracker(Block):
    def __init__(self) -> None:
        super().__init__()
        self._key: tuple[object, ...] = ()
        self._stream: Stream | None = None
        self._emitters: dict[object, Emitter] = {}
        """By listed channel, or by number where emitters come and go."""
        self._numbers, self._navigator = itertools.count(), Navigator()
        self._first_heading_deg: float | None = None
        self._turn_deg = 0.0

    def process(self, message: Message) -> Iterator[Bearings]:
        assert isinstance(message, Bearings)
        return itertools.starmap(self._tracked, self._navigator.place(message))

    def finish(self) -> Iterator[Bearings]:
        return itertools.starmap(self._tracked, self._navigator.finish())

    def _tracked(self, message: Bearings, stances: Stances) -> Bearings:
        if (stream := message.stream) is not self._stream:
            self._configure(stream)
        if stream.site.moves:
            for record_sample, records in itertools.groupby(message.records, lambda r: r.sample):
                self._follow_turning(list(records), stances[record_sample], stream)
        else:
            self._follow(message.records, stream)
        for record in message.records if stances else ():
            fill(record, stances[record.sample], stream)
        return message

    def _follow(self, records: list[Bearing], stream: Stream) -> None:
        if stream.emitters_come_and_go:
            heard = (record for record in records if record.detected)
            for sample, together in itertools.groupby(heard, lambda each: each.sample):
                self._follow_all(sample, list(together), stream)
        else:
            for record in records:
                self._follow_listed(record, stream)

    def _follow_turning(self, records: list[Bearing], stance: Stance, stream: Stream) -> None:
        """In a frame that does not turn with the vehicle. With no heading, it is taken to go on."""
        if stance.heading_deg is not None:
            if self._first_heading_deg is None:
                self._first_heading_deg = stance.heading_deg
            self._turn_deg = stance.heading_deg - self._first_heading_deg
        steady = [replace(record) for record in records]
        for each in steady:
            if each.bearing_deg is not None and each.ci95_deg is not None:
                each.bearing_deg += self._turn_deg
                each.ci95_deg = math.hypot(each.ci95_deg, stance.doubt_deg)
        widths_deg = [each.ci95_deg for each in steady]
        self._follow(steady, stream)
        for record, each, width_deg in zip(records, steady, widths_deg, strict=True):
            record.emitter, record.track_rate_deg_s = each.emitter, each.track_rate_deg_s
            record.ci95_deg = record.ci95_deg if each.ci95_deg == width_deg else each.ci95_deg
            if each.track_deg is not None:
                record.track_deg = stream.geometry.as_bearing(each.track_deg - self._turn_deg)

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
