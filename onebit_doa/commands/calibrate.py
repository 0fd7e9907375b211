"""The `calibrate` command."""

import logging
from dataclasses import replace
from pathlib import Path

import msgspec

from blocks.core.errors import InputError
from pipeline.description.describer import Describer
from pipeline.files import check_writable
from pipeline.running.calibrating import for_calibrating, measure_calibration
from pipeline.running.graph import Pipeline
from pipeline.running.sources import is_live, open_files, open_live
from pipeline.running.stages import WINDOWS
from pipeline.service.session import stop_on_signals
from pipeline.settings.calibration import write_calibration
from pipeline.settings.load import load_settings
from pipeline.sinks.rows import Column, RowWriter

log = logging.getLogger("onebit_doa")

_COLUMNS = [
    Column("element", "element", 7, "d"),
    Column("phase_deg", "phase°", 8, ".2f"),
    Column("ci95_deg", "±95%°", 6, ".2f"),
    Column("snr_db", "SNR dB", 6, ".1f"),
]


class _Element(msgspec.Struct):
    element: int
    phase_deg: float
    ci95_deg: float
    snr_db: float


def calibrate(arguments: list[str], given: dict[str, object]) -> int:
    """Measure element phases, from a splitter or from a pilot at a known bearing."""
    live = not arguments or (len(arguments) == 1 and is_live(arguments[0]))
    settings = for_calibrating(load_settings(given), live)
    if not settings.output:
        raise InputError("the calibration needs somewhere to go: add --output FILE")
    output, paths = Path(settings.output), [Path(name) for name in arguments]
    describer = Describer(settings, watch_for_ghosts=False)
    source = (
        open_live(next(iter(arguments), None), describer)
        if live
        else open_files(paths, describer, for_calibration=True)
    )

    pipeline = Pipeline(source, describer, WINDOWS)
    check_writable(output, settings.force, pipeline.inputs)
    stopped = stop_on_signals(pipeline.stop)
    try:
        result = measure_calibration(pipeline, settings)
    except InputError:
        if not stopped:
            raise
    if stopped:
        return stopped[0]
    write_calibration(output, result)
    rows = zip(result.phases_deg, result.ci95_deg, result.snr_db, strict=True)
    RowWriter(replace(settings, output=None), _COLUMNS).write(
        [_Element(k, *row) for k, row in enumerate(rows)]
    )
    log.info(
        "wrote %s from %s snapshots: use it with --calibration", output, f"{result.snapshots:,}"
    )
    return 0
