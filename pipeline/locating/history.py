"""A history's emissions, as records for `locate`."""

import math
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from blocks.core.emission import EmissionRecord
from blocks.core.times import unix_ns_of
from pipeline.history import database, query
from pipeline.history.query import Query
from pipeline.locating.logs import Logged, Timed

_MOST_SPANS = 1000


def read_history(path: Path, asked: Query, span_s: float | None) -> Iterator[list[Timed]]:
    ask = partial(query.emissions, is_live=False)
    for page in query.pages(partial(database.reading, path), ask, asked):
        yield [
            (unix_s, record)
            for event in page.rows
            for record in [_as_record(event)]
            for unix_s in _times_of(event, asked, span_s)
        ]


def _as_record(event: EmissionRecord) -> Logged:
    """Returns the emission as one bearing.

    An emitter's emissions share their echoes, so none of the interval averages out.
    """
    fields = {name: getattr(event, name, None) for name in Logged.__struct_fields__}
    return Logged(**fields | {"track_ci95_deg": event.ci95_deg})  # type: ignore[arg-type]


def _times_of(event: EmissionRecord, asked: Query, span_s: float | None) -> list[float]:
    """Returns its middle, or a time in each span that it reaches into."""
    start_s, end_s = (unix_ns_of(time or "") / 1e9 for time in (event.start, event.end))
    start_s = max(start_s, -math.inf if asked.from_ is None else asked.from_ / 1e6)
    end_s = min(end_s, math.inf if asked.to is None else (asked.to - 1) / 1e6)
    if not span_s:
        return [(start_s + end_s) / 2]
    spans = range(math.floor(start_s / span_s), math.floor(end_s / span_s) + 1)
    middles_s = ((n + 0.5) * span_s for n in spans[:: len(spans) // _MOST_SPANS + 1])
    return [min(end_s, max(start_s, middle_s)) for middle_s in middles_s]
