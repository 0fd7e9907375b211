"""Gives each record its azimuth, its track and its emitter's number.  Bearings → Bearings."""

import itertools
from collections import defaultdict
from collections.abc import Iterator

from msgspec.structs import replace

from blocks.core.budget import WIDEST_DEG
from blocks.core.messages import Bearings, Block, Message
from blocks.core.record import fill_from
from blocks.core.stream import Stream
from blocks.kernels.jit import kernels_in
from blocks.places.navigator import Navigator, Stance, Stances, fill
from blocks.tracking import kalman
from blocks.tracking.association import Emitter, channels_of, pair_up
from blocks.tracking.follower import Frame

_NUMBERS_A_CHANGE = 1000  # a change makes the tracker anew, and its numbers should be new too


class Tracker(Block):
    def __init__(self) -> None:
        super().__init__()
        self._key: tuple[object, ...] = ()
        self._stream: Stream | None = None
        self._emitters: dict[object, Emitter] = {}
        """By listed channel, or by number where emitters come and go."""
        self._numbers, self._navigator = itertools.count(), Navigator[Bearings]()
        self._first_heading_deg: float | None = None
        self._frame, self._samples = Frame(), range(0)

    def warm_up(self) -> None:
        for kernel in kernels_in(kalman):
            kernel.precompile()

    def process(self, message: Message) -> Iterator[Bearings]:
        assert isinstance(message, Bearings)
        return itertools.starmap(self._tracked, self._navigator.place(message))

    def finish(self) -> Iterator[Bearings]:
        return itertools.starmap(self._tracked, self._navigator.finish())

    def _tracked(self, message: Bearings, stances: Stances) -> Bearings:
        if (stream := message.stream) is not self._stream:
            self._configure(stream)
        records, self._samples = message.records, message.samples if stream.scan else range(0)
        for emitter in self._emitters.values() if stream.scan else ():
            self._listen_to(emitter, stream)
        for sample, window in itertools.groupby(range(len(records)), lambda n: records[n].sample):
            if stream.site.moves:
                self._turn(stances[sample])
            if stream.emitters_come_and_go:
                self._follow_all(message, [n for n in window if records[n].detected])
            else:
                for n in window:
                    self._follow_listed(message, n)
        if stream.uncalibrated:
            _widen_to_every_direction(message)
        for record in message.records if stances else ():
            fill(record, stances[record.sample], stream)
        return message

    def _listen_to(self, emitter: Emitter, stream: Stream) -> None:
        """One that a scan is not listening to does not age."""
        last = emitter.last
        if stream.scan and stream.scan.reports(last.frequency_hz, last.bandwidth_hz):
            emitter.follower.listening.attend(self._samples)

    def _turn(self, stance: Stance) -> None:
        """With no heading, the vehicle is taken to go straight on."""
        turn_deg = self._frame.turn_deg
        if stance.heading_deg is not None:
            if self._first_heading_deg is None:
                self._first_heading_deg = stance.heading_deg
            turn_deg = stance.heading_deg - self._first_heading_deg
        self._frame = Frame(turn_deg, stance.error_deg)

    def _configure(self, stream: Stream) -> None:
        key = stream.table_geometry, stream.analysis, stream.coverage, stream.changes
        if not self._key or self._key[-1] != stream.changes:
            self._numbers = itertools.count(_NUMBERS_A_CHANGE * stream.changes)
        if key != self._key:
            self._emitters = {}
        self._key, self._stream = key, stream

    def _follow_listed(self, message: Bearings, place: int) -> None:
        record, stream = message.records[place], message.stream
        channel = record.offset_hz, record.bandwidth_hz
        if (emitter := self._emitters.get(channel)) is None:
            emitter = self._emitters[channel] = Emitter(stream, next(self._numbers), record)
        before = emitter.follower.tracks_begun
        self._give(emitter, message, place)
        if stream.has_several_emitters:
            if 0 < before < emitter.follower.tracks_begun:
                emitter.number = next(self._numbers)
            record.emitter = emitter.number

    def _give(self, emitter: Emitter, message: Bearings, place: int) -> None:
        budgets, is_whole = message.budgets, place not in message.pulses
        budgets[place] = emitter.take(message.records[place], budgets[place], self._frame, is_whole)
        if (track := emitter.follower.taken_by) is not None:
            message.tracks[place] = track

    def _within_the_band(self, stream: Stream) -> list[Emitter]:
        if not (stream.scan and stream.band):
            return list(self._emitters.values())
        centre_hz, half_hz = stream.frequency_hz or 0, stream.band.input_rate_hz / 2
        return [
            each
            for each in self._emitters.values()
            if abs((each.last.frequency_hz or 0) - centre_hz)
            < half_hz + (each.last.bandwidth_hz or 0)
        ]

    def _follow_all(self, message: Bearings, places: list[int]) -> None:
        """Follows the detections of one window, which are at these places in the message."""
        if not (records := [message.records[place] for place in places]):
            return
        stream, frame = message.stream, self._frame
        by_channel: dict[object, list[Emitter]] = defaultdict(list)
        for emitter in self._within_the_band(stream):
            if not emitter.expect(records[0].sample, frame):
                del self._emitters[emitter.number]
                continue
            for channel in channels_of(emitter.last, stream, beyond=1):
                by_channel[channel].append(emitter)
        nearby = [
            {each: None for c in channels_of(record, stream) for each in by_channel.get(c, ())}
            for record in records
        ]
        pairings = pair_up(records, nearby, stream, frame)
        for place, record, near, (own, hidden) in zip(
            places, records, nearby, pairings, strict=True
        ):
            if own is None:
                number = next(self._numbers)
                own = self._emitters[number] = Emitter(stream, number, record)
            record.emitter = own.number
            if stream.scan:
                own.follower.listening.attend(range(record.sample, self._samples.stop))
            if hidden:
                message.budgets[place] = own.share(record, message.budgets[place], hidden, frame)
            else:
                self._give(own, message, place)
            if stream.analysis.sources != 1 and not own.follower.is_settled:
                for fading in [each for each in near if each.is_fading_at(record.sample)][:1]:
                    message.budgets[place] = fading.doubt(record, message.budgets[place])


def _widen_to_every_direction(message: Bearings) -> None:
    """With unknown phases a bearing is steady but meaningless. So it is tracked by its noise,
    which keeps emitters apart, and only then given its true interval."""
    for place, record in enumerate(message.records):
        if record.track_ci95_deg is not None:
            record.track_ci95_deg = WIDEST_DEG
        if record.detected:
            budget = message.budgets[place].reaching(WIDEST_DEG, "uncalibrated", "uncalibrated")
            if budget.elevation_ci95_deg is not None:
                budget = replace(budget, elevation_ci95_deg=WIDEST_DEG)
            fill_from(budget, record)
            message.budgets[place] = budget
