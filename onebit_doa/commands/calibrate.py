"""The `calibrate` command."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import msgspec

from blocks.core.errors import InputError
from pipeline.description.describer import Describer
from pipeline.files import check_writable
from pipeline.running.calibrating import (
    calibrate_from,
    for_calibrating,
    pilot_bearings,
)
from pipeline.running.graph import Pipeline
from pipeline.running.sources import is_live, open_files, open_live
from pipeline.running.stages import BITS
from pipeline.service.session import stop_on_signals
from pipeline.settings import Settings
from pipeline.settings.calibration import Calibration, write_calibration
from pipeline.settings.load import load_settings
from pipeline.sinks.rows import Column, RowWriter

log = logging.getLogger("onebit_doa")

_COLUMNS = [
    Column("element", "element", 7, "d"),
    Column("phase_deg", "phase°", 8, ".2f"),
    Column("ci95_deg", "±95%°", 6, ".2f"),
    Column("snr_db", "SNR dB", 6, ".1f"),
    Column("delay_samples", "delay", 11, ".3f"),
]


class _Element(msgspec.Struct):
    element: int
    phase_deg: float
    ci95_deg: float
    snr_db: float
    delay_samples: float | None


def calibrate(arguments: list[str], options: dict[str, object]) -> int:
    """Measure element phases and delays, from a splitter or from pilots at known bearings."""
    live = not arguments or (len(arguments) == 1 and is_live(arguments[0]))
    settings = for_calibrating(load_settings(options), live)
    if not settings.output:
        raise InputError("the calibration needs somewhere to go: add --output FILE")
    output, paths = Path(settings.output), [Path(name) for name in arguments]
    describer = Describer(settings, watch_for_ghosts=False)
    bearings_deg = pilot_bearings(settings, len(arguments) or 1)
    captures = [[path] for path in paths] if bearings_deg[1:] else [paths]
    sources = (
        [open_live(next(iter(arguments), None), describer)]
        if live
        else [open_files(capture, describer, for_calibration=True) for capture in captures]
    )
    pipelines = [Pipeline(source, describer, BITS) for source in sources]
    check_writable(output, settings.force, [path for each in pipelines for path in each.inputs])

    def stop() -> None:
        for pipeline in pipelines:
            pipeline.stop()

    stopped = stop_on_signals(stop)
    try:
        result = calibrate_from(pipelines, bearings_deg, settings)
    except InputError:
        if not stopped:
            raise
    if stopped:
        return stopped[0]
    write_calibration(output, result)
    _report(result, replace(settings, output=None))
    log.info(
        "wrote %s from %s snapshots: use it with --calibration", output, f"{result.snapshots:,}"
    )
    return 0


def _report(result: Calibration, settings: Settings) -> None:
    delays: Sequence[float | None] = result.delays_samples or [None for _ in result.phases_deg]
    rows = zip(result.phases_deg, result.ci95_deg, result.snr_db, delays, strict=True)
    RowWriter(settings, _COLUMNS).write([_Element(k, *row) for k, row in enumerate(rows)])
    if result.disagreement_deg is not None:
        log.info(
            "the %d pilots disagree by %.1f° rms in phase, which every later interval allows for",
            len(result.pilot_bearings_deg),
            result.disagreement_deg,
        )
    if result.tuning_id:
        log.warning(
            "this radio's phases may change when it is next opened, so later runs will be flagged "
            "uncalibrated: calibrate it live with --control, or delete tuning_id if its phases hold"
        )
