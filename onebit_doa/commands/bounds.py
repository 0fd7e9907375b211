"""The `bound` command."""

import contextlib
from dataclasses import replace
from pathlib import Path

from blocks.core.errors import InputError
from onebit_doa.bound_cases import RANGED, Cases
from pipeline.console import progress
from pipeline.plots.replay import draw_bounds, new_figure, save_figure
from pipeline.printing.rows import Column, RowWriter
from pipeline.settings.load import gather, load_settings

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
    cases = Cases({name: str(texts.pop(name)) for name in RANGED if name in texts}, texts)
    settings = replace(load_settings(texts), config=str(options.get("config") or "") or None)
    if settings.plot and cases.count == 1:
        raise InputError(
            "--plot needs something to draw against: give a range, such as --snr-db -20:10"
        )
    figure = (
        new_figure(Path(settings.plot), settings.force, settings.files_read)
        if settings.plot
        else None
    )
    hidden = {"source"} if cases.sources in (None, 1) else set()
    hidden |= set() if "elevation" in cases.ranges else {"elevation_deg", "elevation_pcrlb_deg"}
    columns = [column for column in _COLUMNS if column.field not in hidden]
    results = []
    with (
        contextlib.closing(RowWriter(settings, columns)) as rows,
        progress("computing bounds", cases.count) as advance,
    ):
        for bounds in cases.bounds():
            rows.write(bounds)
            results += bounds
            advance(1)
    if figure and settings.plot:
        draw_bounds(figure, results, settings.plot_quantity)
        save_figure(figure, Path(settings.plot))
    return 0
