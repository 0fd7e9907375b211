"""The `bound` command."""

import contextlib
import itertools
import math
from dataclasses import replace
from pathlib import Path

from blocks.core.errors import InputError
from pipeline.console import progress
from pipeline.running.bounding import bound_for
from pipeline.settings import chosen, flag_of, groups
from pipeline.settings.load import gather, load_settings
from pipeline.settings.units import expand_range
from pipeline.sinks.plots import draw_bounds, new_figure, save_figure
from pipeline.sinks.rows import Column, RowWriter

_RANGED = ("elements", "bearing", "snr_db", "window")
_MOST_ROWS = 100_000
_COLUMNS = [
    Column("elements", "elements", 8, "d"),
    Column("bearing_deg", "bearing°", 8, "g"),
    Column("snr_db", "SNR dB", 6, "g"),
    Column("window", "window", 9, "d"),
    Column("pcrlb_deg", "√PCRLB°", 9, "#.4g"),
    Column("unquantised_crlb_deg", "unquantised°", 12, "#.4g"),
    Column("loss_db", "loss dB", 7, ".2f"),
]


def bound(arguments: list[str], given: dict[str, object]) -> int:
    """The PCRLB and the 1-bit loss.

    --elements, --bearing, --snr-db and --window also take lists and ranges: 2,4,8 or -20:10:0.5.
    """
    texts = gather(given)
    ranges = {name: _expand(name, str(texts.pop(name))) for name in _RANGED if name in texts}
    count = math.prod(map(len, ranges.values()))
    if count > _MOST_ROWS:
        raise InputError(
            f"the ranges make {count:,} rows, and the limit is {_MOST_ROWS:,}: take larger steps"
        )
    for name, values in ranges.items():
        for value in values:
            load_settings({name: value})
    settings = replace(load_settings(texts), config=str(given.get("config") or "") or None)
    if settings.plot and count == 1:
        raise InputError(
            "--plot needs something to draw against: give a range, such as --snr-db -20:10"
        )
    figure = (
        new_figure(Path(settings.plot), settings.force, settings.files_read)
        if settings.plot
        else None
    )
    array = {
        name: texts[name] for name in chosen(groups.ArrayShape, groups.Tuning) if name in texts
    }
    results = []
    with (
        contextlib.closing(RowWriter(settings, _COLUMNS)) as rows,
        progress("computing bounds", count) as advance,
    ):
        for picked in itertools.product(*ranges.values()):
            results.append(bound_for(load_settings(array | dict(zip(ranges, picked, strict=True)))))
            rows.write(results[-1:])
            advance(1)
    if figure and settings.plot:
        draw_bounds(figure, results, settings.plot_quantity)
        save_figure(figure, Path(settings.plot))
    return 0


def _expand(name: str, text: str) -> list[str]:
    try:
        return expand_range(text)
    except ValueError as error:
        raise InputError(f"{flag_of(name)} is {text!r}: give {error}") from None
