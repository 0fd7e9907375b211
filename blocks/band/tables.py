"""A stream's table, whose slow rows may wait until a source is strong enough to need them."""

from collections.abc import Callable

from blocks.core.stream import Stream
from blocks.theory.geometry import Geometry
from blocks.theory.table import Table

TableFor = Callable[[Geometry, bool], Table]
"""Of that geometry: the rough table, or the whole."""


class Tables:
    def __init__(self, stream: Stream, table_for: TableFor, defers: bool) -> None:
        self._geometry, self._table_for = stream.geometry, table_for
        self.is_deferred = defers and not stream.rough_table
        self.table = table_for(stream.geometry, stream.rough_table or defers)

    def complete(self) -> None:
        self.table, self.is_deferred = self._table_for(self._geometry, False), False
