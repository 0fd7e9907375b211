"""Stores the bits of the link that it taps.  Bits → nothing."""

import contextlib
import logging
import math
import os
import time
from collections.abc import Iterable
from pathlib import Path
from typing import BinaryIO

from blocks.core.block import Block
from blocks.core.chunks import Bits
from blocks.core.errors import InputError
from blocks.core.messages import Message
from pipeline.files import Outage
from pipeline.recording import recording_files
from pipeline.settings import Settings
from replay_data.onebit import (
    HEADER_BYTES,
    PREAMBLE_BYTES,
    bytes_per_word,
    version_of,
)
from replay_data.onebit_writer import Writer

log = logging.getLogger("onebit_doa")

_STUB_BYTES = PREAMBLE_BYTES + 2 * HEADER_BYTES + 256  # less than a description takes
_FLUSH_EVERY_S = 0.8
_RETRY_AFTER_S = 10.0


class Recorder(Block):
    """A full disk costs the recording a gap, and never stops the bearings."""

    def __init__(self, settings: Settings, is_endless: bool) -> None:
        """The recording of an endless source pauses before the disk is full."""
        super().__init__()
        self._settings = settings
        self._is_endless = is_endless
        self._older_bytes = math.inf
        self._is_paused = False
        self._file: BinaryIO | None = None
        self._path: Path | None = None
        self._append = settings.append
        self._recorded_s = self._flush_at_s = 0.0
        self._outage = Outage("the recording has a gap until there is room", _RETRY_AFTER_S)

    def process(self, message: Message) -> Iterable[Message]:
        assert isinstance(message, Bits)
        if not self._outage.is_on:
            with self._surviving_errors():
                self._store(message)
        self._flush_if_due()
        return ()

    def idle(self, waited_s: float) -> Iterable[Message]:
        self._flush_if_due()
        return ()

    def _flush_if_due(self) -> None:
        if self._file and time.monotonic() > self._flush_at_s:
            self._flush_at_s = time.monotonic() + _FLUSH_EVERY_S
            with self._surviving_errors():
                self._writer.flush()
                self._check_reserve()
                if self._is_paused:
                    self._is_paused = False
                    log.info("recording again, to %s", self._path)

    def close(self) -> None:
        with self._surviving_errors():
            self._finish_file()

    def _store(self, bits: Bits) -> None:
        size_limit = recording_files.most_bytes_in_a_file(self._settings)
        time_limit_s = self._settings.rotate_time
        rate_hz = bits.stream.format.sample_rate_hz
        done = 0
        if time_limit_s and rate_hz is None:
            raise InputError("--rotate-time needs the sample rate: add --sample-rate")
        while done < bits.count:
            if self._file is None:
                self._path = self._path or recording_files.next_path(self._settings)
                self._check_reserve()
                self._begin_file(self._path)
            room = float("inf")
            if size_limit:
                spare = size_limit - self._writer.size_when_flushed
                room = spare * 64 // bytes_per_word(bits)
            if time_limit_s and rate_hz:
                room = min(room, round((time_limit_s - self._recorded_s) * rate_hz))
            count = int(min(bits.count - done, max(1, room)))
            self._writer.add(bits if count == bits.count else bits.cut(done, done + count))
            self._recorded_s += count / (rate_hz or 1)
            done += count
            self._keep_within_size()
            if count >= room:
                self._finish_file()
                self._path = None
                self._recorded_s = 0.0

    def _check_reserve(self) -> None:
        if self._is_endless and self._path:
            recording_files.check_reserve(self._settings, self._path)

    def _keep_within_size(self) -> None:
        if self._settings.record_size and self._path:
            room_bytes = self._settings.record_size - self._writer.size_when_flushed
            if self._older_bytes > room_bytes:
                self._older_bytes = recording_files.delete_the_oldest(
                    self._settings, self._path, room_bytes
                )

    def _begin_file(self, path: Path) -> None:
        is_continued = self._append and path.is_file() and version_of(path) is not None
        self._file = path.open("r+b" if is_continued else "wb")
        self._writer = Writer(self._file)
        self._append = True
        self._older_bytes = math.inf  # until they have been measured
        self._flush_at_s = time.monotonic() + _FLUSH_EVERY_S

    def _finish_file(self) -> None:
        if self._file is not None:
            self._writer.flush()
            self._file.close()
            self._file = None

    def _surviving_errors(self) -> contextlib.AbstractContextManager[None]:
        return self._outage.survived(
            self._give_up_file, self._path or Path(self._settings.record or "")
        )

    def _give_up_file(self) -> None:
        self.counters["recording_errors"] += 1
        self._is_paused = True
        with contextlib.suppress(OSError):
            if self._file:
                self._file.close()
        self._file = None
        self._leave_no_stub()

    def _leave_no_stub(self) -> None:
        """A file with no signs is emptied, for its claim to remove, or removed from its series."""
        path = self._path
        with contextlib.suppress(OSError):
            if path and path.is_file() and path.stat().st_size < _STUB_BYTES:
                os.truncate(path, 0)
                if path != Path(self._settings.record or ""):
                    path.unlink()
