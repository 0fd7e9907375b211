"""The `calibrate` command."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import msgspec

from blocks.core.errors import InputError
from pipeline.calibrating.pilot_list import pilot_captures
from pipeline.calibrating.runs import (
    calibrate_from,
    describers_for,
    for_calibrating,
    receivers_deg,
)
from pipeline.files import check_writable
from pipeline.graph.pipeline import Pipeline
from pipeline.plots.replay import new_figure, save_figure
from pipeline.plots.response import draw_response
from pipeline.printing.rows import Column, RowWriter
from pipeline.service.session import stop_on_signals
from pipeline.settings import Settings
from pipeline.settings.calibration import Calibration, write_calibration
from pipeline.settings.load import load_settings
from pipeline.sources.opening import is_live, open_files, open_live
from pipeline.suffixes import check_suffix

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
    """Measure the receivers from a splitter, or the antennas' response from pilots.

    Pilots stand at known bearings, or one is heard on a turntable or during a drive. A live drive
    ends at Ctrl-C, and is then written.
    """
    given = load_settings(options)
    live = not (arguments or given.pilots) or (len(arguments) == 1 and is_live(arguments[0]))
    settings = for_calibrating(given, live)
    if not settings.output:
        raise InputError("the calibration needs somewhere to go: add --output FILE")
    output = Path(settings.output)
    captures = pilot_captures(settings, arguments)
    pipelines = [
        Pipeline(
            open_live(next(iter(each.source), None), describer)
            if live
            else open_files([*map(Path, each.source)], describer, for_calibration=True),
            describer,
            "bits",
        )
        for each, describer in zip(captures, describers_for(captures, settings), strict=True)
    ]
    inputs = [path for each in pipelines for path in each.inputs]
    check_writable(output, settings.force, inputs)
    check_suffix(output, "a calibration as JSON", ".json")
    is_plotted = settings.plot and (captures[1:] or settings.pilot_moves)
    figure = new_figure(Path(settings.plot or ""), settings.force, inputs) if is_plotted else None

    def stop() -> None:
        for pipeline in pipelines:
            pipeline.stop()

    ends_by_hand = live and settings.pilot_position is not None
    stopped = stop_on_signals(stop, has_work_left=ends_by_hand)
    if ends_by_hand:
        log.info("drive until the pilot has been heard from every side, and then press Ctrl-C")
    try:
        result = calibrate_from(pipelines, captures, settings, receivers_deg(given))
    except InputError:
        if ends_by_hand or not stopped:
            raise
    if stopped and not ends_by_hand:
        return stopped[0]
    write_calibration(output, result)
    _report(result, replace(settings, output=None))
    if figure and result.response:
        draw_response(figure, result)
        save_figure(figure, Path(settings.plot or ""))
    elif settings.plot:
        log.warning("--plot draws a response, and none was learnt: give more pilots")
    log.info(
        "wrote %s from %s snapshots: use it with --%s",
        output,
        f"{result.snapshots:,}",
        "response" if result.response else "calibration",
    )
    return 0


def _report(result: Calibration, settings: Settings) -> None:
    delays: Sequence[float | None] = result.delays_samples or [None for _ in result.phases_deg]
    rows = zip(result.phases_deg, result.ci95_deg, result.snr_db, delays, strict=True)
    RowWriter(settings, _COLUMNS).write([_Element(k, *row) for k, row in enumerate(rows)])
    if result.disagreement_deg is not None and not settings.pilot_moves:
        log.info(
            "the %d pilots disagree by %.1f° rms in phase, which %s allows for",
            len(result.pilot_bearings_deg),
            result.disagreement_deg,
            "the response" if result.response else "every later interval",
        )
    if result.tuning_id:
        log.warning(
            "this radio's phases may change when it is next opened, so later runs will be flagged "
            "uncalibrated: calibrate it live with --control, or delete tuning_id if its phases hold"
        )
