"""Passes what the emitters block reports to a history's writer, and what it knows back."""

import logging
import math
import time
from collections.abc import Sequence

import numpy as np
from msgspec.structs import replace

from blocks.core.emission import EmissionUpdate
from blocks.core.messages import Bearings, Message
from blocks.core.scan import LONGEST_HOP_S
from blocks.core.stream import Stream
from blocks.core.times import iso_time
from blocks.emitters import Emitters
from pipeline.history.occupancy import TalliedWindow, Tally
from pipeline.history.repeats import Repeats
from pipeline.history.rows import Stretch
from pipeline.history.store import stretches_of
from pipeline.history.writer import HistoryWriter

log = logging.getLogger("onebit_doa")

_UPDATE_EVERY_S = 2.0


class HistoryIntake:
    """It lasts as long as its emitters block, through a station's changes, in the same thread."""

    def __init__(self, writer: HistoryWriter, emitters: Emitters, is_replay: bool) -> None:
        """A replay leaves out what the history has taken in before. A station's clock may have
        been set back, so it leaves out nothing."""
        self.emitters = emitters
        self._writer = writer
        self._is_replay = is_replay
        self._tally = Tally()
        self._stretch: Stretch | None = None
        self._repeats = Repeats()
        self._stream_ids: set[int] = set()
        self._repeated_s = 0.0
        self._updates: list[EmissionUpdate] = []
        self._undated_starts: dict[object, str | None] = {}
        self._post_at_s = 0.0
        emitters.report_emissions(is_live=not is_replay)
        self._tell_of_known_emitters()

    def write(self, message: Message) -> None:
        if not isinstance(message, Bearings):
            self._writer.heard_at_s = time.monotonic()
            return
        if self._is_replay:
            self._look_up_repeats_of(message.stream)
        self._take(message.emissions)
        if not message.spans:
            return
        self._writer.heard_at_s = time.monotonic()
        stream = message.stream
        windows = self._windows_of(message)
        self._tally.add(stream, windows, message.sightings)
        self._extend_the_stretch(stream, windows)

    def tick(self, is_ready: bool = True) -> None:
        """`is_ready` says whether windows can be expected by now."""
        if self._writer.crash:
            raise self._writer.crash
        now_s = time.monotonic()
        if self._writer.heard_at_s is None and is_ready:
            self._writer.heard_at_s = now_s
        self._tell_of_known_emitters()
        if now_s > self._post_at_s:
            self._post_at_s = now_s + _UPDATE_EVERY_S
            self._post_everything()
        elif self._updates and not self._is_replay:
            # A replay's wait for their stretch, or else a kill would have them stored twice.
            self._post_emissions()

    def close(self) -> None:
        """Ends every emission."""
        self._tell_of_known_emitters()
        self._take(self.emitters.end_emissions())
        self._post_everything()
        if self._repeated_s:
            log.info(
                "%.3g s of this were in the history already, and were left out: use another file "
                "for other settings",
                self._repeated_s,
            )

    def _tell_of_known_emitters(self) -> None:
        """The writer has them whenever it has opened a file, and stores nothing until then.

        Those that a full history drops are forgotten, or memory would grow with every new one.
        """
        waiting = self._writer.file.dropped_emitters
        dropped = {waiting.popleft() for _ in range(len(waiting))}
        if self._writer.has_emitters_to_tell:
            self._post_emissions()
            self._writer.tell(self.emitters.directory.recall)
        elif dropped:
            self.emitters.directory.forget_if_silent(dropped)

    def _take(self, updates: Sequence[EmissionUpdate]) -> None:
        for update in updates:
            new_part = self._repeats.new_part_of(self._dated(update))
            if new_part:
                self._updates.append(new_part)

    def _dated(self, update: EmissionUpdate) -> EmissionUpdate:
        """Returns the update with a start and an end.

        Where the stream has no times, those at which the emission is reported must do.
        """
        if update.record.start and update.record.end:
            return update
        now = iso_time(time.time_ns())
        start = self._undated_starts.setdefault(update.key, now)
        if update.has_ended:
            del self._undated_starts[update.key]
        return update._replace(record=replace(update.record, start=start, end=now))

    def _post_emissions(self) -> None:
        self._writer.post(self._updates, highest_emitter=self.emitters.directory.highest_id)
        self._updates = []

    def _post_everything(self) -> None:
        self._take(self.emitters.grown_emissions())
        tallies = self._tally.take()
        has_news = self._updates or tallies
        stretches = [self._stretch] if self._stretch and has_news else []
        self._writer.post(self._updates, tallies, stretches, self.emitters.directory.highest_id)
        self._updates = []

    def _windows_of(self, message: Bearings) -> list[TalliedWindow]:
        stream = message.stream
        repeats = self._repeats
        windows = []
        for start, snapshots in message.spans.items():
            unix_us = (stream.format.unix_ns(start + snapshots / 2) or time.time_ns()) // 1000
            are_new = (
                repeats.new_channels(unix_us, self._tally.grid_of(stream)) if repeats else True
            )
            windows.append(TalliedWindow(start, snapshots, unix_us, are_new))
            if repeats and not np.all(are_new):
                lasted = min(snapshots, stream.analysis.hop)
                self._repeated_s += lasted / (stream.format.sample_rate_hz or math.inf)
        return windows

    def _look_up_repeats_of(self, stream: Stream) -> None:
        if stream.format.id not in self._stream_ids:
            self._stream_ids.add(stream.format.id)
            with self._writer.file.reading() as db:
                self._repeats.add(stretches_of(db, str(stream.format.id)))

    def _extend_the_stretch(self, stream: Stream, windows: Sequence[TalliedWindow]) -> None:
        scan = stream.format.scan
        rate_hz = stream.format.sample_rate_hz or math.inf
        half_window_us = round(1e6 * windows[0].snapshots / 2 / rate_hz)
        now = Stretch(
            origin=str(stream.format.id),
            spans_hz=scan.spans_hz if scan else self._tally.grid_of(stream).spans_hz,
            start_us=windows[0].unix_us - half_window_us,
            end_us=windows[-1].unix_us + half_window_us,
        )
        if before := self._stretch:
            longest_pause_us = 1e6 * (stream.analysis.hop / rate_hz + LONGEST_HOP_S)
            is_alike = (before.origin, before.spans_hz) == (now.origin, now.spans_hz)
            if is_alike and abs(now.start_us - before.end_us) < longest_pause_us:
                now = now._replace(start_us=before.start_us)
            else:
                self._writer.post(stretches=[before])
        self._stretch = now
