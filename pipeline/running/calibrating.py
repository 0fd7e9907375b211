"""A run that ends in a calibration."""

import dataclasses
import logging

from blocks.core.messages import Windows
from blocks.estimation.phases import measure_phases
from pipeline.description.calibration import calibration_from
from pipeline.running.direct import Direct
from pipeline.running.graph import Pipeline
from pipeline.settings import Settings
from pipeline.settings.calibration import Calibration
from pipeline.settings.units import Span

log = logging.getLogger("onebit_doa")

_LIVE_SNAPSHOTS = 1 << 21
_WINDOW = Span(8192, False)


def for_calibrating(settings: Settings, live: bool) -> Settings:
    """One settings file serves for this and for the runs that use its result."""
    endless = live and not (settings.samples or settings.duration)
    # The phases of one channel serve all: a list's first, and of a survey its raster's own.
    offsets_hz, widths_hz = settings.channel_offset, settings.channel_bandwidth
    whole_band = settings.survey and not offsets_hz and not settings.real
    return dataclasses.replace(
        settings,
        survey=False,
        channel_offset=offsets_hz and offsets_hz[:1],
        channel_bandwidth=None if whole_band else widths_hz and widths_hz[:1],
        calibration=None,
        record=None,
        rotate_size=None,
        rotate_time=None,
        window=_WINDOW,
        hop=None,
        samples=_LIVE_SNAPSHOTS if endless else settings.samples,
    )


def measure_calibration(run: Pipeline | Direct, settings: Settings) -> Calibration:
    """`run` delivers WINDOWS."""
    with run:
        measured = measure_phases(message for message in run if isinstance(message, Windows))
    if not measured.one_source:
        log.warning(
            "more than one signal was present, so the phases may be off by more "
            "than their intervals"
        )
    run.source.check()
    pilot_deg = (
        run.source.pilot_bearing_deg if settings.pilot_bearing is None else settings.pilot_bearing
    )
    return calibration_from(measured, pilot_deg, settings.channel_map or ())
