"""A history that is open for writing: one connection, which any thread may borrow."""

import contextlib
import logging
import os
import sqlite3
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from sqlite3 import Connection
from typing import Any

from pipeline.files import check_writable, claimed
from pipeline.history import database
from pipeline.history.event_logs import event_logs_in, take_in
from pipeline.history.store import Store

log = logging.getLogger("onebit_doa")

_IN_MEMORY_BYTES = 8 << 20
_SHARED_INDEX_BYTES, _LARGEST_WAL_BYTES = 32 << 10, 4 << 20
_SMALL_BYTES, _SMALL_PAGE_BYTES = 2 << 20, 512


class SetAsideError(OSError):
    """A damaged file was, and nothing stands in the way of another."""


def check_history(path: Path, inputs: list[Path], is_replay: bool) -> None:
    """Its folder may be a log folder that is yet to be made."""
    if path.parent.is_dir():
        check_writable(path, True, inputs)
    if path.is_file():
        with (
            contextlib.suppress(*[database.DamagedError] * (not is_replay)),
            database.reading(path),
        ):
            pass


class HistoryFile:
    """With no path, it is kept in memory. It is opened by the first use that works."""

    def __init__(
        self, path: Path | None, log_folder: Path | None, most_bytes: int | None = None
    ) -> None:
        self.path, self._log_folder = path, log_folder
        self.most_bytes = most_bytes
        """With its WAL. None is for a replay, which drops nothing and sets nothing aside."""
        self.openings = 0
        self._store: Store | None = None
        self._lock, self._cleanup = threading.RLock(), contextlib.ExitStack()
        self._made_ns, self._highest = time.time_ns(), (0, 0)
        self._status: os.stat_result | None = None
        self._inherited: dict[str, list[Any]] = {}

    @contextlib.contextmanager
    def writing(self) -> Iterator[Store]:
        """One transaction. A failure of the disk is an OSError."""
        with self._lock, database.failing_as_a_file(self.path), self._setting_damage_aside():
            if self._store and not self._is_in_place():
                log.warning(
                    "%s has been moved or replaced: going on with what is there now", self.path
                )
                self._inherited = self._store.belongings()
                self.close()
            store = self._store or self._open()
            try:
                with database.transaction(store.db):
                    yield store
                    highest = dict(store.db.execute("SELECT * FROM sqlite_sequence"))
                    self._highest = highest.get("emissions", 0), highest.get("emitters", 0)
            except BaseException:
                store.forget()
                raise

    @contextlib.contextmanager
    def reading(self) -> Iterator[Connection]:
        """Of a file, it never waits for the writer."""
        if self.path and self.path.exists():
            with database.reading(self.path) as db:
                yield db
        elif self.path:
            with contextlib.closing(database.connect_to_write(None)) as db:
                yield db
        else:
            with self.writing() as store:
                yield store.db

    def trim(self, store: Store) -> None:
        if (most_bytes := self.most_bytes if self.path else _IN_MEMORY_BYTES) is None:
            return
        wal_bytes = min(_LARGEST_WAL_BYTES, most_bytes // 16)
        (page_bytes,) = store.db.execute("PRAGMA page_size").fetchone()
        store.db.execute(f"PRAGMA wal_autocheckpoint = {max(1, wal_bytes // page_bytes)}")
        store.db.execute(f"PRAGMA journal_size_limit = {wal_bytes}")
        store.trim_to(most_bytes - _SHARED_INDEX_BYTES - 4 * wal_bytes)  # a commit may pass it

    def close(self) -> None:
        with self._lock:
            if self._store:  # SQLite leaves this undone for a file that has been moved
                with contextlib.suppress(OSError), database.failing_as_a_file(self.path):
                    self._store.db.execute("PRAGMA busy_timeout = 0")
                    self._store.db.execute("PRAGMA wal_checkpoint(TRUNCATE)")
            self._store = None
            self._cleanup.close()

    def _is_in_place(self) -> bool:
        try:
            return not (self.path and self._status) or os.path.samestat(
                self.path.stat(), self._status
            )
        except OSError:
            return False

    @contextlib.contextmanager
    def _setting_damage_aside(self) -> Iterator[None]:
        """A station that is left alone must go on. The next use begins another file."""
        try:
            yield
        except sqlite3.Error as error:
            if self.path and self.most_bytes and database.is_damage(error, self.path):
                self.close()
                path, aside = self.path.resolve(), time.strftime(".damaged-%Y%m%dT%H%M%S")
                with claimed(database.lock_of(path), self.path):
                    for ending in ("-wal", "-shm", ""):
                        with contextlib.suppress(FileNotFoundError):
                            os.rename(f"{path}{ending}", f"{path}{aside}{ending}")
                log.error(
                    "%s is damaged, so it is now %s%s: beginning another",
                    self.path,
                    path.name,
                    aside,
                )
                raise SetAsideError from None
            raise

    def _open(self) -> Store:
        with contextlib.ExitStack() as cleanup:
            if self.path:
                if self._log_folder:
                    self._log_folder.mkdir(parents=True, exist_ok=True)
                cleanup.enter_context(claimed(database.lock_of(self.path), self.path))
            is_small = (self.most_bytes or _SMALL_BYTES) < _SMALL_BYTES
            db = database.connect_to_write(self.path, *[_SMALL_PAGE_BYTES] * is_small)
            store = Store(cleanup.enter_context(contextlib.closing(db)))
            with database.transaction(db):
                store.close_open_emissions()
                store.number_beyond(*self._highest)
                store.inherit(self._inherited)
                if self._log_folder:
                    take_in(store, event_logs_in(self._log_folder), self._made_ns)
                self.trim(store)
            self._store, self._cleanup = store, cleanup.pop_all()
        self._status, self._inherited = self.path.stat() if self.path else None, {}
        self.openings += 1
        return store
