"""The `bound` command."""

import contextlib
import itertools
import math
from dataclasses import replace
from pathlib import Path

from blocks.core.errors import InputError
from blocks.core.stream import Stream
from pipeline.console import progress
from pipeline.running.bounding import OF_A_SOURCE, bounds_for, source_of
from pipeline.settings import chosen, flag_of, groups
from pipeline.settings.load import gather, load_settings
from pipeline.settings.units import expand_range
from pipeline.sinks.plots import draw_bounds, new_figure, save_figure
from pipeline.sinks.rows import Column, RowWriter

_RANGED = ("elements", "bearing", "elevation", "snr_db", "window")
_MOST_ROWS = 100_000
_COLUMNS = [
    Column("elements", "elements", 8, "d"),
    Column("source", "source", 6, "d"),
    Column("bearing_deg", "bearing°", 8, "g"),
    Column("elevation_deg", "elevation°", 10, "g"),
    Column("snr_db", "SNR dB", 6, "g"),
    Column("window", "window", 9, "d"),
    Column("pcrlb_deg", "√PCRLB°", 9, "#.4g"),
    Column("unquantised_crlb_deg", "unquantised°", 12, "#.4g"),
    Column("loss_db", "loss dB", 7, ".2f"),
    Column("elevation_pcrlb_deg", "elevation's √PCRLB°", 19, "#.4g"),
]


def bound(arguments: list[str], options: dict[str, object]) -> int:
    """The PCRLB and the 1-bit loss.

    --elements, --bearing, --snr-db and --window also take lists and ranges: 2,4,8 or -20:10:0.5.
    So does --elevation, which here is the source's own. With --sources N, a list of N bearings,
    SNRs or elevations has one for each source: --sources 2 --bearing 10,14.
    """
    texts = gather(options)
    count = load_settings({"sources": texts.get("sources")}).sources
    ranges = {name: _rows(name, texts.pop(name), count) for name in _RANGED if name in texts}
    rows_wanted = math.prod(map(len, ranges.values()))
    if rows_wanted > _MOST_ROWS:
        raise InputError(
            f"the ranges make {rows_wanted:,} rows, and the limit is {_MOST_ROWS:,}: take larger "
            "steps"
        )
    settings = replace(load_settings(texts), config=str(options.get("config") or "") or None)
    if settings.plot and rows_wanted == 1:
        raise InputError(
            "--plot needs something to draw against: give a range, such as --snr-db -20:10"
        )
    figure = (
        new_figure(Path(settings.plot), settings.force, settings.files_read)
        if settings.plot
        else None
    )
    shared = {
        name: texts[name]
        for name in chosen(groups.ArrayShape, groups.Tuning, "sources")
        if name in texts
    }
    hidden = {"source"} if count in (None, 1) else set()
    hidden |= set() if "elevation" in ranges else {"elevation_deg", "elevation_pcrlb_deg"}
    columns = [column for column in _COLUMNS if column.field not in hidden]
    results, described = [], dict[object, Stream]()
    with (
        contextlib.closing(RowWriter(settings, columns)) as rows,
        progress("computing bounds", rows_wanted) as advance,
    ):
        for values in itertools.product(*ranges.values()):
            picked = dict(zip(ranges, values, strict=True))
            own = {name: picked.pop(name) for name in OF_A_SOURCE if name in picked}
            array = load_settings(shared | {name: value[0] for name, value in picked.items()})
            rows.write(bounds := bounds_for(array, own, described))
            results += bounds
            advance(1)
    if figure and settings.plot:
        draw_bounds(figure, results, settings.plot_quantity)
        save_figure(figure, Path(settings.plot))
    return 0


def _rows(name: str, options: object, sources: object) -> list[list[str]]:
    """The setting's values in each row: one, or one for each source."""
    values = _expand(name, str(options))
    for value in values:
        (source_of if name in OF_A_SOURCE else load_settings)({name: value})
    each = name in OF_A_SOURCE and len(values) == sources and ":" not in str(options)
    return [values] if each else [[value] for value in values]


def _expand(name: str, text: str) -> list[str]:
    try:
        return expand_range(text)
    except ValueError as error:
        raise InputError(f"{flag_of(name)} is {text!r}: give {error}") from None
