"""Opens a history's file, to write or to read."""

import contextlib
import logging
import os
import sqlite3
from collections.abc import Iterator
from pathlib import Path
from sqlite3 import Connection

from blocks.core.errors import InputError
from pipeline.files import is_claimed
from pipeline.history import schema
from pipeline.history.schema import APPLICATION_ID, VERSION

log = logging.getLogger("onebit_doa")

FILE_NAME = "history.sqlite"
_MAGIC = b"SQLite format 3\0"
_BUSY_S = 2.0


class DamagedError(InputError):
    """The file is a history, or stands where a station keeps its own."""


def is_damage(error: sqlite3.Error, path: Path) -> bool:
    code = getattr(error, "sqlite_errorcode", 0) & 0xFF
    is_ours = path.name == FILE_NAME
    return code == sqlite3.SQLITE_CORRUPT or (is_ours and code == sqlite3.SQLITE_NOTADB)


def lock_of(path: Path) -> Path:
    """Returns the file that a history's writer locks. SQLite would lose its own locks if we opened
    the history itself."""
    path = path.resolve()
    return path.with_name(f".{path.name}.lock")


def is_being_written(path: Path) -> bool:
    return is_claimed(lock_of(path))


def is_sqlite(path: Path) -> bool:
    """Returns whether it is an SQLite file. Never ask of one that this process has open."""
    with contextlib.suppress(OSError):
        if path.is_file():
            with path.open("rb") as file:
                return file.read(len(_MAGIC)) == _MAGIC
    return False


def connect_to_write(path: Path | None, page_bytes: int = 4096) -> Connection:
    """Opens a history, and makes or migrates it as need be.

    With no path, it is kept in memory. Transactions are begun by the caller.
    """
    name = str(path.absolute()) if path else ":memory:"
    db = sqlite3.connect(name, _BUSY_S, isolation_level=None, check_same_thread=False)
    try:
        if not _has_tables(db, path):
            db.executescript(f"PRAGMA page_size = {page_bytes}; PRAGMA auto_vacuum = INCREMENTAL")
            db.execute("PRAGMA journal_mode = WAL")
            schema.create(db)
        # A commit then outlasts a power cut.
        db.executescript("PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL")
        if schema.version_of(db) < VERSION:
            log.info("bringing %s up to history version %d, which is done once", path, VERSION)
            schema.migrate(db)
            checkpoint(db, empties_the_wal=True)
    except BaseException:
        db.close()
        raise
    return db


def checkpoint(db: Connection, empties_the_wal: bool = False) -> bool:
    """Copies the WAL into the file, and tells whether all of it went. A reader can prevent that."""
    db.execute("PRAGMA busy_timeout = 0")
    try:
        mode = "TRUNCATE" if empties_the_wal else "PASSIVE"
        is_blocked, frames, copied = db.execute(f"PRAGMA wal_checkpoint({mode})").fetchone()
    finally:
        db.execute(f"PRAGMA busy_timeout = {round(1000 * _BUSY_S)}")
    return not is_blocked and frames == copied


def is_sound(path: Path) -> bool:
    """Reads the whole file afresh, past the pages that its writer remembers."""
    if not path.stat().st_size:
        return False
    try:
        with contextlib.closing(_connect_to_read(path)) as db:
            return bool(db.execute("PRAGMA quick_check(1)").fetchone() == ("ok",))
    except (sqlite3.DatabaseError, InputError):
        return False


@contextlib.contextmanager
def transaction(db: Connection) -> Iterator[None]:
    db.execute("BEGIN IMMEDIATE")
    try:
        yield
        db.execute("COMMIT")
    finally:
        if db.in_transaction:
            db.execute("ROLLBACK")


@contextlib.contextmanager
def reading(path: Path) -> Iterator[Connection]:
    """Yields one view of it, which later commits do not change. Keep it brief: the WAL grows
    meanwhile."""
    try:
        with contextlib.closing(_connect_to_read(path)) as db:
            yield db
    except sqlite3.Error as error:
        raise _unreadable(path, error) from None


def _connect_to_read(path: Path) -> Connection:
    def opened(options: str) -> Connection:
        db = sqlite3.connect(f"{path.absolute().as_uri()}?mode=ro{options}", _BUSY_S, uri=True)
        try:
            db.execute("BEGIN")
            if _has_tables(db, path):
                return db
        except BaseException:
            db.close()
            raise
        db.close()
        return connect_to_write(None)

    # With no WAL, the file is whole. To make one takes room and rights that we may not have, and
    # would leave files behind that its writer might not own.
    has_wal = Path(f"{path.resolve()}-wal").exists()
    return opened("" if has_wal or is_being_written(path) else "&immutable=1")


def _has_tables(db: Connection, path: Path | None) -> bool:
    (owner,), (version,), (tables,) = (
        db.execute(question).fetchone()
        for question in (
            "PRAGMA application_id",
            "PRAGMA user_version",
            "SELECT count(*) FROM sqlite_master",
        )
    )
    if tables and owner != APPLICATION_ID:
        raise InputError(f"{path} is another program's database: name a history of onebit-doa")
    if tables and version > VERSION:
        raise InputError(
            f"{path} is history version {version}, and only 1 to {VERSION} are known: upgrade "
            "onebit-doa"
        )
    return bool(tables)


def _unreadable(path: Path, error: sqlite3.Error) -> InputError:
    if is_damage(error, path):
        return DamagedError(f"{path} is damaged: move it away, and try sqlite3's .recover on it")
    if getattr(error, "sqlite_errorcode", 0) == sqlite3.SQLITE_NOTADB:
        return InputError(f"{path} is no history: name a {FILE_NAME}, or move this file away")
    if not path.exists():
        return InputError(f"{path} does not exist: name a history, or a station's --log-dir")
    if not os.access(path, os.R_OK):
        return InputError(f"cannot read {path} (no permission): join the group that owns it")
    return InputError(f"cannot read {path} ({error}): try again, or read a copy of its folder")


@contextlib.contextmanager
def failing_as_a_file(path: Path | None) -> Iterator[None]:
    """Turns SQLite's errors into OSError, so that a full disk is the same error as under any other
    file."""
    try:
        yield
    except sqlite3.Error as error:
        raise OSError(0, str(error), str(path or "the history")) from None
