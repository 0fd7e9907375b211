"""What becomes of a history that is moved, replaced or damaged while it is open, and what the file
that takes its place inherits."""

import contextlib
import logging
import os
import sqlite3
import time
from pathlib import Path
from sqlite3 import Connection
from typing import Any

from pipeline.files import claimed
from pipeline.history import database

log = logging.getLogger("onebit_doa")

Legacy = dict[str, list[Any]]
"""Rows, by table."""
_SIDE_FILES = ("-wal", "-shm")


def legacy_of(db: Connection, unsaved_from: int | None = None) -> Legacy:
    """Returns the emitters and the waiting alerts, and any emissions from that id on.

    Of a damaged file, it is as much as can still be read.
    """
    conditions = {"stations": "1", "emitters": "1", "alerts": "sent_us IS NULL"}
    if unsaved_from is not None:
        conditions["emissions"] = f"id >= {unsaved_from}"
    legacy: Legacy = {}
    for table, condition in conditions.items():
        rows = legacy.setdefault(table, [])
        with contextlib.suppress(sqlite3.Error):
            rows.extend(db.execute(f"SELECT * FROM {table} WHERE {condition}"))
    return legacy


def salvaged_from(path: Path) -> Legacy:
    """Returns the legacy of a file that was damaged before it was opened."""
    address = f"{path.absolute().as_uri()}?mode=ro"
    with contextlib.closing(sqlite3.connect(address, uri=True)) as db:
        with contextlib.suppress(sqlite3.Error):
            db.execute("PRAGMA writable_schema = ON")  # it then reads on in a file that was cut
        legacy = legacy_of(db)
    log.warning(
        "%d waiting alerts could be read from %s: any others are lost", len(legacy["alerts"]), path
    )
    return legacy


def inherit(db: Connection, legacy: Legacy, *tables: str) -> None:
    for table in tables:
        for row in legacy.get(table, ()):
            db.execute(f"INSERT OR REPLACE INTO {table} VALUES ({', '.join('?' * len(row))})", row)


def inherit_alerts(db: Connection, legacy: Legacy) -> None:
    """For a file with a past of its own, whose numbers are not ours."""
    known = {message for (message,) in db.execute("SELECT message FROM alerts")}
    db.executemany(
        "INSERT INTO alerts (rule, time_us, message) VALUES (?, ?, ?)",
        (row[1:4] for row in legacy.get("alerts", ()) if row[3] not in known),
    )


def set_aside(path: Path) -> None:
    """Renames a damaged history, with its WAL."""
    own = path.resolve()
    ending = time.strftime(".damaged-%Y%m%dT%H%M%S")
    with claimed(database.lock_of(own), path):
        for side in (*_SIDE_FILES, ""):
            with contextlib.suppress(FileNotFoundError):
                os.rename(f"{own}{side}", f"{own}{ending}{side}")
    log.error("%s is damaged, so it is now %s%s: beginning another", path, own.name, ending)


class OpenedFile:
    """Follows an open history's file, whatever is done to its name."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._own_path = path.resolve()
        # Closing any other kind of descriptor would take away SQLite's locks.
        self._descriptor = os.open(path, os.O_PATH)
        self._sides = {side: _inode_at(Path(f"{self._own_path}{side}")) for side in _SIDE_FILES}
        self.note_own_writes()

    def close(self) -> None:
        os.close(self._descriptor)

    @property
    def is_in_place(self) -> bool:
        status = os.fstat(self._descriptor)
        return _inode_at(self._path) == (status.st_dev, status.st_ino)

    @property
    def is_deleted(self) -> bool:
        """A move to another disk deletes it too, after copying it without its WAL."""
        return not os.fstat(self._descriptor).st_nlink

    @property
    def size(self) -> int:
        return os.fstat(self._descriptor).st_size

    @property
    def wal_size(self) -> int:
        try:
            return os.stat(f"{self._own_path}-wal").st_size
        except OSError:
            return 0

    def note_own_writes(self) -> None:
        self._written = self._last_write()

    @property
    def was_written_by_another(self) -> bool:
        return self._last_write() != self._written

    def take_along_the_wal(self, is_needed: bool) -> None:
        """Clears the old name of the side files, which a successor must not share with a reader."""
        moved_to = None if self.is_deleted else os.readlink(f"/proc/self/fd/{self._descriptor}")
        for side, inode in self._sides.items():
            if _inode_at(old := Path(f"{self._own_path}{side}")) != inode or inode is None:
                continue
            if side == "-wal" and is_needed and moved_to:
                old.rename(moved_to + side)
                log.warning(
                    "another program was reading %s, so its newest rows are in %s-wal: keep the "
                    "two together",
                    moved_to,
                    Path(moved_to).name,
                )
            else:
                old.unlink()

    def _last_write(self) -> tuple[int, int]:
        status = os.fstat(self._descriptor)
        return status.st_size, status.st_mtime_ns


def _inode_at(path: Path) -> tuple[int, int] | None:
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_dev, status.st_ino
