"""The `history` command."""

import contextlib
import logging
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from functools import partial
from pathlib import Path
from sqlite3 import Connection
from typing import Any

import msgspec
import numpy as np

from blocks.core.emission import EmissionRecord
from blocks.core.errors import InputError
from blocks.core.times import iso_time, unix_ns_of
from pipeline.console import printable
from pipeline.history import database, query
from pipeline.history.emitters import give_label
from pipeline.history.event_logs import event_logs_in, take_in
from pipeline.history.query import Page, Query
from pipeline.history.rows import Occupancy
from pipeline.history.store import Store
from pipeline.history_and_alerts import history_path
from pipeline.plots.history import MOST_DRAWN, draw_history, marks_of
from pipeline.plots.replay import new_figure, save_figure
from pipeline.printing.rows import Column, Row, RowWriter
from pipeline.settings import Settings, flag_of
from pipeline.settings.load import load_settings

log = logging.getLogger("onebit_doa")

_ON_A_TERMINAL = 50
_CHANNEL = [
    Column("frequency_hz", "MHz", 11, ".5f", 1e6),
    Column("offset_hz", "offset kHz", 10, "+.3f", 1e3),
    Column("bandwidth_hz", "wide kHz", 8, ".4g", 1e3),
]
_OCCUPANCY = [
    Column("start", "quarter (UTC)", 19),
    *_CHANNEL,
    Column("observed_s", "observed s", 10, ".1f"),
    Column("busy", "busy", 6, ".1%"),
]
_EMISSIONS = [
    Column("start", "start (UTC)", 19),
    Column("lasted", "lasted", 8, "s"),
    Column("emitter_id", "emitter", 7, "d"),
    *_CHANNEL,
    Column("azimuth_deg", "azimuth° true", 13, ".1f"),
    Column("azimuth_ci95_deg", "±95%°", 6, ".1f"),
    Column("mirror_azimuth_deg", "or°", 6, ".1f"),
    Column("bearing_deg", "bearing°", 8, ".1f"),
    Column("ci95_deg", "±95%°", 6, ".2f"),
    Column("peak_snr_db", "SNR dB", 6, ".1f"),
    Column("period_s", "period s", 8, ".3f"),
    Column("label", "label", 16),
    Column("flags", "flags", 0),
]


def history(arguments: list[str], options: dict[str, object]) -> int:
    """What was on the air, when, and from where: a station's emissions, newest first."""
    settings = load_settings(options)
    path = _path_of(arguments, settings)
    if settings.label:
        return _label(path, settings)
    for name in ("azimuth", "min_snr_db", "emitter") if settings.occupancy else ():
        if name in options:
            raise InputError(f"occupancy is of channels, which have no {flag_of(name)}: drop it")
    logs = [] if path.exists() or path.name != database.FILE_NAME else event_logs_in(path.parent)
    rows = RowWriter(settings, [], inputs := [path, *logs])
    figure = settings.plot and new_figure(Path(settings.plot), settings.force, inputs)
    is_on_screen = rows.on_terminal and rows.format == "table"
    asked = settings.section(Query)
    if is_on_screen and not asked.limit:
        asked = msgspec.structs.replace(asked, limit=_ON_A_TERMINAL)
    is_live = database.is_being_written(path)
    ask: Callable[[Connection, Query], Page[Any]] = (
        query.occupancy if settings.occupancy else partial(query.emissions, is_live=is_live)
    )
    with _opener(path, logs) as opened, contextlib.closing(rows):
        _write(query.pages(opened, ask, asked), rows, settings.occupancy)
        if figure and settings.plot:
            drawn = settings.section(Query, limit=min(settings.limit or MOST_DRAWN, MOST_DRAWN))
            _draw(query.pages(opened, ask, drawn), figure, settings.occupancy)
            figure.suptitle(printable(str(path.parent if logs else path)), parse_math=False)
            save_figure(figure, Path(settings.plot))
    return 0


def _path_of(arguments: list[str], settings: Settings) -> Path:
    if len(arguments) > 1:
        raise InputError(f'give one history, not {len(arguments)}: put "8h ago" in quotes')
    if (path := Path(arguments[0]) if arguments else history_path(settings)) is None:
        raise InputError("no history was named: give its file, or the station's --log-dir")
    return path / database.FILE_NAME if path.is_dir() else path


@contextlib.contextmanager
def _opener(
    path: Path, logs: Sequence[Path]
) -> Iterator[Callable[[], AbstractContextManager[Connection]]]:
    """A folder from before there were histories has only its event logs, and is left as it is."""
    if not logs:
        yield partial(database.reading, path)
        return
    with contextlib.closing(database.connect_to_write(None)) as db:
        with database.transaction(db):
            take_in(Store(db), logs)
        yield lambda: contextlib.nullcontext(db)


def _write(pages: Iterator[Page[Any]], rows: RowWriter, is_occupancy: bool) -> None:
    rows.fields = list((Occupancy if is_occupancy else EmissionRecord).__struct_fields__)
    before = None
    count = 0
    for page in pages:
        before = page.before
        shown = list[Row](page.rows)
        if rows.format == "table":
            shown = [*(fields := [*map(_for_a_table, page.rows)])]
            known = {name for row in fields for name, value in row.items() if value is not None}
            known -= {"offset_hz"} if "frequency_hz" in known else set()
            columns = _OCCUPANCY if is_occupancy else _EMISSIONS
            rows.columns = [column for column in columns if column.field in known]
        if not count:
            rows.open()
        rows.write(shown)
        count += len(shown)
    rows.leave_empty()
    if before:
        log.info("there is more: add --before %d_%d for the next page, or raise --limit", *before)
    elif not count:
        log.info("nothing was observed there and then" if is_occupancy else "no emission matches")


def _for_a_table(row: EmissionRecord | Occupancy) -> dict[str, Any]:
    fields = msgspec.structs.asdict(row) | {"start": (row.start or "")[:19].replace("T", " ")}
    if isinstance(row, EmissionRecord):
        lasted_s = (unix_ns_of(row.end) - unix_ns_of(row.start or "")) / 1e9 if row.end else None
        fields["lasted"] = "on air" if lasted_s is None else _in_words(lasted_s)
    return fields


def _in_words(lasted_s: float) -> str:
    units = (("d", 86_400), ("h", 3600), ("min", 60))
    unit, size = next((each for each in units if lasted_s >= 2 * each[1]), ("s", 1))
    return f"{lasted_s / size:.{2 if lasted_s < 1 else 1 if lasted_s < 100 * size else 0}f} {unit}"


def _draw(pages: Iterator[Page[Any]], figure: Any, is_occupancy: bool) -> None:
    now = iso_time(time.time_ns())
    marks = np.vstack([marks_of(page.rows, now) for page in pages])
    if len(marks) == MOST_DRAWN:
        log.warning("the plot has only the newest %s: narrow --from or --band", f"{MOST_DRAWN:,}")
    draw_history(figure, marks, is_occupancy)


def _label(path: Path, settings: Settings) -> int:
    if not isinstance(number := settings.emitter, int):
        raise InputError("--label needs the emitter's number: add --emitter N")
    with database.reading(path):
        label = None if (settings.label or "").lower() == "none" else settings.label
    with (
        database.failing_as_a_file(path),
        contextlib.closing(database.connect_to_write(path)) as db,
    ):
        give_label(db, number, label)
    log.info("emitter %d %s", number, f"is now {label!r}" if label else "has no label now")
    return 0
