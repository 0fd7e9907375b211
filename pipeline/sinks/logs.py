"""Rotating JSON Lines logs with bounded disk use."""

import contextlib
import os
from collections import Counter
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
        self.most_bytes, self._counters = most_bytes, counters
        self._file, self._outage = LineFile(self.paths[0]), Outage("bearings go on unlogged")

    def append(self, lines: bytes) -> None:
        """Never raises: what cannot be written is counted."""
        with self._outage.survived(self.close, self.paths[0]):
            while lines and not self._outage.is_on:
                lines = self._write_some(lines)
        self._counters["unlogged_lines"] += lines.count(b"\n")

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
    def __init__(self, folder: Path, most_bytes: float, counters: Counter[str]) -> None:
        self._log = RotatingLog(folder, "bearings", most_bytes, counters)
        self._encoder = msgspec.json.Encoder()

    def write(self, message: Message) -> None:
        assert isinstance(message, Bearings)
        self._log.append(self._encoder.encode_lines(as_written(message.records, message.stream)))

    def close(self) -> None:
        self._log.close()
