"""A history that is open for writing: one connection, which any thread may borrow."""

import contextlib
import errno
import logging
import math
import sqlite3
import threading
import time
from collections import Counter, deque
from collections.abc import Iterator
from pathlib import Path
from sqlite3 import Connection

from pipeline.files import check_writable, claimed
from pipeline.history import database, succession
from pipeline.history.event_logs import event_logs_in, take_in
from pipeline.history.store import Numbers, Store, Stored
from pipeline.history.succession import Legacy, OpenedFile

log = logging.getLogger("onebit_doa")

_IN_MEMORY_BYTES = 8 << 20
_SHARED_INDEX_BYTES = 32 << 10
_LARGEST_WAL_BYTES = 4 << 20
_PAGE_BYTES = 4096
_SMALL_BYTES = 2 << 20  # under this, each table's last page would be much of the room
_SMALL_PAGE_BYTES = 512
_CHECKPOINT_EVERY_S = 10.0  # so that the file alone, without its WAL, is never far behind
_ONE_SPELL_S = 60.0


class SetAsideError(OSError):
    """A damaged file was, and nothing stands in the way of another."""


def check_history(path: Path, inputs: list[Path], is_replay: bool) -> None:
    """Its folder may be a log folder that is yet to be made."""
    if path.parent.is_dir():
        check_writable(path, True, inputs)
    if path.is_file():
        try:
            with database.reading(path):
                pass
        except database.DamagedError:
            if is_replay:  # a station sets it aside instead
                raise


class HistoryFile:
    """With no path, it is kept in memory. It is opened by the first use that works."""

    def __init__(
        self, path: Path | None, log_folder: Path | None, most_bytes: int | None = None
    ) -> None:
        self.path = path
        self.log_folder = log_folder
        self.most_bytes = most_bytes
        """With its WAL. None is for a replay, which drops nothing and sets nothing aside."""
        self.counters: Counter[str] = Counter()
        self.highest: Numbers | None = None
        """Once it has been opened."""
        self.known_up_to = 0
        """The highest emission that it had then."""
        self.openings = 0
        self.numberings = 0
        """Rises whenever a file is opened whose rows are not numbered as those before were."""
        self.unjudged: list[Stored] = []
        """Emissions from the event logs, for its writer to judge for alerts."""
        self.dropped_emitters: deque[int] = deque()
        """Those that it has dropped for room, until another thread takes them."""
        self._store: Store | None = None
        self._opened: OpenedFile | None = None
        self._lock = threading.RLock()
        self._cleanup = contextlib.ExitStack()
        self._made_ns = time.time_ns()
        self._legacy: Legacy = {}
        self._was_moved = False
        self._alerts_waiting = 0
        self._quiet_until_s = 0.0
        self._checkpoint_due_s = 0.0
        self._unsaved_from = 0
        """The first emission that may have changed since the last whole checkpoint."""

    @contextlib.contextmanager
    def writing(self) -> Iterator[Store]:
        """Yields the store within one transaction. A failure of the disk is an OSError."""
        with self._lock, database.failing_as_a_file(self.path), self._setting_damage_aside():
            self._check_the_file()
            store = self._store or self._open()
            try:
                with database.transaction(store.db):
                    yield store
                self._after_a_commit(store)
            except BaseException:
                store.forget()
                raise
            finally:
                if self._opened:
                    self._opened.note_own_writes()

    @contextlib.contextmanager
    def reading(self) -> Iterator[Connection]:
        """Yields a connection to read from, which on disk never waits for the writer."""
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
        wal_bytes = _wal_share(most_bytes)
        (page_bytes,) = store.db.execute("PRAGMA page_size").fetchone()
        store.db.execute(f"PRAGMA wal_autocheckpoint = {max(1, wal_bytes // page_bytes)}")
        store.db.execute(f"PRAGMA journal_size_limit = {wal_bytes}")
        store.trim_to(most_bytes - _SHARED_INDEX_BYTES - 4 * wal_bytes)  # a commit may pass it

    def close(self) -> None:
        with self._lock:
            store = self._store
            opened = self._opened
            is_saved = False
            if store:  # SQLite leaves this undone for a file that has been moved
                with contextlib.suppress(sqlite3.Error):
                    is_saved = database.checkpoint(store.db, empties_the_wal=True)
            self._store = self._opened = None
            with self._cleanup:
                if opened and not opened.is_in_place:
                    opened.take_along_the_wal(is_needed=not is_saved)

    def _check_the_file(self) -> None:
        """SQLite notices neither that its file is gone, nor that it was cut beneath its cache."""
        store = self._store
        opened = self._opened
        if not (store and opened and self.path):
            return
        if not opened.is_in_place:
            log.warning("%s has been moved or replaced: going on with what is there now", self.path)
            unsaved_from = self._unsaved_from if opened.is_deleted else None
            self._legacy = succession.legacy_of(store.db, unsaved_from)
            self._was_moved = True
            self.close()
        elif opened.was_written_by_another and not database.is_sound(self.path):
            if self.most_bytes is None:
                raise OSError(errno.EIO, "it was damaged while it was open", str(self.path))
            self._set_aside()
        elif self._is_held_at_its_limit(store, opened):
            reason = "another program keeps a read open, and the WAL has grown to --log-size"
            raise OSError(errno.EDQUOT, reason, str(self.path))

    def _is_held_at_its_limit(self, store: Store, opened: OpenedFile) -> bool:
        """Empties a WAL that has outgrown its room, and returns whether a reader prevents that.

        Dropping old rows would only add to the WAL, so writing must then wait for the reader.
        """
        if self.most_bytes is None:
            return False
        room = self.most_bytes - _SHARED_INDEX_BYTES - 2 * _wal_share(self.most_bytes)
        if opened.size + opened.wal_size <= room:
            return False
        is_emptied = database.checkpoint(store.db, empties_the_wal=True)
        opened.note_own_writes()
        return not is_emptied

    def _after_a_commit(self, store: Store) -> None:
        self.highest = store.highest()
        waiting = "SELECT count(*) FROM alerts WHERE sent_us IS NULL"
        (self._alerts_waiting,) = store.db.execute(waiting).fetchone()
        self._count_lost_alerts(store.dropped_alerts, "to keep the history within its size")
        store.dropped_alerts = 0
        self.dropped_emitters.extend(store.dropped_emitters)
        store.dropped_emitters.clear()
        if self._opened:  # one commit's indexes can take the WAL past its share
            with contextlib.suppress(sqlite3.OperationalError):
                self._is_held_at_its_limit(store, self._opened)
        if self.path and time.monotonic() > self._checkpoint_due_s:
            self._checkpoint_due_s = time.monotonic() + _CHECKPOINT_EVERY_S
            with contextlib.suppress(sqlite3.OperationalError):  # the commit stands
                if database.checkpoint(store.db):
                    (first,) = store.db.execute(
                        "SELECT min(id) FROM emissions WHERE is_open"
                    ).fetchone()
                    self._unsaved_from = first or self.highest.emission + 1

    def _count_lost_alerts(self, count: int, why: str) -> None:
        if count <= 0:
            return
        self.counters["dropped_alerts"] += count
        if time.monotonic() > self._quiet_until_s:
            self._quiet_until_s = time.monotonic() + _ONE_SPELL_S
            log.warning("%d alerts that were still waiting were dropped, %s", count, why)

    @contextlib.contextmanager
    def _setting_damage_aside(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.Error as error:
            if self.path and self.most_bytes and database.is_damage(error, self.path):
                self._set_aside()
            raise

    def _set_aside(self) -> None:
        """A station that is left alone must go on. The next use begins another file."""
        assert self.path
        if self._store:
            self._legacy = succession.legacy_of(self._store.db)
        elif self.highest is None:
            self._legacy = succession.salvaged_from(self.path)
        lost = self._alerts_waiting - len(self._legacy.get("alerts", ()))
        self._count_lost_alerts(lost, "with the damaged history")
        self._store = None
        self._opened = None
        self._was_moved = False
        self._cleanup.close()
        succession.set_aside(self.path)
        raise SetAsideError from None

    def _open(self) -> Store:
        with contextlib.ExitStack() as cleanup:
            if self.path:
                if self.log_folder:
                    self.log_folder.mkdir(parents=True, exist_ok=True)
                cleanup.enter_context(claimed(database.lock_of(self.path), self.path))
            is_small = (self.most_bytes or _SMALL_BYTES) < _SMALL_BYTES
            db = database.connect_to_write(
                self.path, _SMALL_PAGE_BYTES if is_small else _PAGE_BYTES
            )
            store = Store(cleanup.enter_context(contextlib.closing(db)))
            with database.transaction(db):
                has_a_past = bool(db.execute("SELECT 1 FROM emitters").fetchone())
                unjudged = self._fill(store, has_a_past)
            if self.path:
                self._opened = cleanup.enter_context(contextlib.closing(OpenedFile(self.path)))
            self._store = store
            self._cleanup = cleanup.pop_all()
        self.unjudged += unjudged
        self.openings += 1
        if has_a_past:
            self.numberings += 1
        self.known_up_to = store.highest().emission
        self._legacy = {}
        self._was_moved = False
        self._checkpoint_due_s = 0.0
        return store

    def _fill(self, store: Store, has_a_past: bool) -> list[Stored]:
        """Returns a file what the one before leaves it, and what it lacks of the event logs."""
        db = store.db
        legacy = self._legacy
        unjudged: list[Stored] = []
        if has_a_past:
            succession.inherit_alerts(db, legacy)
        else:
            succession.inherit(db, legacy, "stations", "alerts", "emissions")
        if self.log_folder and (has_a_past or not self._was_moved):  # or else they went with it
            before_ns = self._made_ns if self.highest is None else math.inf
            unjudged = take_in(store, event_logs_in(self.log_folder), before_ns)
        if not has_a_past:
            succession.inherit(db, legacy, "emitters")
        store.close_open_emissions()
        store.number_beyond(self.highest or Numbers())
        self.trim(store)
        return unjudged


def _wal_share(most_bytes: int) -> int:
    return min(_LARGEST_WAL_BYTES, most_bytes // 16)
