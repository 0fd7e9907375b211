"""Rotating JSON Lines logs with bounded disk use."""

import contextlib
import os
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

import msgspec

from blocks.core.errors import InputError
from blocks.core.messages import Bearings, Message
from blocks.core.record import as_written
from pipeline.files import LineFile, Outage, claimed
from pipeline.settings import Settings
from pipeline.sinks import Sink

LOG_VERSION = 1
_FILES = 8
_MOST_WAITING_BYTES = 8 << 20
_WRITE_EVERY_S = 0.1
_SMALLEST_HISTORY_BYTES = 80_000  # its empty tables, and SQLite's own files


class Shares(NamedTuple):
    """Of --log-size, in bytes."""

    history: int
    events: float
    bearings: float


def shares_of(settings: Settings) -> Shares:
    size = settings.log_size
    history = max(size // 2, _SMALLEST_HISTORY_BYTES) if settings.log_dir else size
    return Shares(history, (size - history) / 5, (size - history) * 4 / 5)


def check_log_folder(folder: Path) -> None:
    nearest = next(parent for parent in (folder, *folder.absolute().parents) if parent.exists())
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        raise InputError(f"cannot write logs in {folder}: choose another --log-dir")


def claim_log_folder(folder: Path) -> contextlib.AbstractContextManager[None]:
    folder.mkdir(parents=True, exist_ok=True)
    return claimed(folder)


class RotatingLog:
    """NAME-v1.jsonl is the newest file, then NAME-v1.1.jsonl, and so on. Lines are always whole."""

    def __init__(self, folder: Path, name: str, most_bytes: float, counters: Counter[str]) -> None:
        check_log_folder(folder)
        stem = f"{name}-v{LOG_VERSION}"
        self.paths = [
            folder / (f"{stem}.{age}.jsonl" if age else f"{stem}.jsonl") for age in range(_FILES)
        ]
        self.most_bytes = most_bytes
        self._counters = counters
        self._file = LineFile(self.paths[0])
        self._outage = Outage("bearings go on unlogged")

    def append(self, lines: bytes) -> bool:
        """Returns whether all were written. It never raises: the rest are counted."""
        with self._outage.survived(self.close, self.paths[0]):
            while lines and not self._outage.is_on:
                lines = self._write_some(lines)
        self._counters["unlogged_lines"] += lines.count(b"\n")
        return not lines

    def close(self) -> None:
        self._file.close()

    def _write_some(self, lines: bytes) -> bytes:
        if not self.paths[0].parent.is_dir():
            self.paths[0].parent.mkdir(parents=True, exist_ok=True)
        size = self._file.open()
        fits = lines.rfind(b"\n", 0, max(0, int(self.most_bytes / _FILES) - size)) + 1
        if not fits and size:
            self.close()
            for newer, older in zip(self.paths[-2::-1], self.paths[::-1], strict=False):
                with contextlib.suppress(FileNotFoundError):
                    newer.replace(older)
            return lines
        fits = fits or lines.index(b"\n") + 1
        self._file.append(lines[:fits])
        return lines[fits:]


class BearingLog(Sink):
    """It is written in a thread, so that a disk which stalls costs lines and no samples."""

    def __init__(
        self, folder: Path, most_bytes: float, counters: Counter[str], is_live: bool
    ) -> None:
        self._log = RotatingLog(folder, "bearings", most_bytes, counters)
        self._encoder = msgspec.json.Encoder()
        self._counters = counters
        self._is_live = is_live
        self._lines = bytearray()
        self._due_s = 0.0
        self._thread = ThreadPoolExecutor(1, "log")
        self._writing = self._thread.submit(lambda: True)

    def write(self, message: Message) -> None:
        assert isinstance(message, Bearings)
        if len(self._lines) > _MOST_WAITING_BYTES and not self._is_live:
            self._hand_over()
        if len(self._lines) > _MOST_WAITING_BYTES:
            self._counters["unlogged_lines"] += len(message.records)
        else:
            self._lines += self._encoder.encode_lines(as_written(message.records, message.stream))

    def tick(self) -> None:
        if self._lines and time.monotonic() > self._due_s and self._writing.done():
            self._hand_over()

    def close(self) -> None:
        with contextlib.closing(self._log), self._thread:
            self._hand_over()

    def _hand_over(self) -> None:
        self._writing.result()
        self._writing = self._thread.submit(self._log.append, bytes(self._lines))
        self._lines = bytearray()
        self._due_s = time.monotonic() + _WRITE_EVERY_S
