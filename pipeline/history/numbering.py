"""Keeps the emitters block's numbers in step with those of the history that is open.

A file's numbers mean nothing to a block that has not been told of them. So whenever one is opened,
the writer's thread reads its emitters and waits. The block's thread then takes them, and says
which of its own numbers have changed.
"""

import threading
from collections.abc import Mapping
from sqlite3 import Connection

from blocks.core.emission import KnownEmitters
from pipeline.history.emitters import known_emitters

Renumbering = Mapping[int, int]
"""Each emitter's new number, by its old one."""


class Numbering:
    """Files are told apart by the count of their opening."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._opening_read: int | None = None
        self._opening_agreed = -1
        self._to_tell: tuple[int, KnownEmitters] | None = None

    @property
    def has_news(self) -> bool:
        return self._to_tell is not None

    def is_awaited(self, opening: int) -> bool:
        """Returns whether that file has emitters which the block has yet to take."""
        return self._opening_read == opening and self._opening_agreed < opening

    def read(self, db: Connection, opening: int) -> None:
        """Reads the file's emitters, unless that has been done."""
        if self._opening_read == opening:
            return
        known = known_emitters(db)
        self._opening_read = opening
        with self._lock:
            self._to_tell = (opening, known) if known.highest_id else None
        if not known.highest_id:  # it will take whatever numbers it is given
            self.agree(opening)

    def take_news(self) -> tuple[int, KnownEmitters] | None:
        with self._lock:
            news, self._to_tell = self._to_tell, None
        return news

    def agree(self, opening: int) -> None:
        """Every emission that waits now bears that file's numbers."""
        self._opening_agreed = max(self._opening_agreed, opening)
