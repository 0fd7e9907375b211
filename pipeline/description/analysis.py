"""The window, and what else the estimator is told."""

import math

from msgspec.structs import replace

from blocks.aligner import aligned_of
from blocks.core import excerpt
from blocks.core.analysis import DEFAULT_WINDOW, MAX_WINDOW, SURVEY_WINDOW_S, Analysis
from blocks.core.band import Band
from blocks.core.errors import InputError
from blocks.core.geometry import Geometry, wrap_180
from blocks.core.source import Source
from blocks.core.stream import Stream
from blocks.estimation.model.space import objection_to_elevation, space_of
from blocks.estimation.selection import pulses
from blocks.estimation.selection.detection import FEWEST_SNAPSHOTS
from blocks.filters.response import outputs_of
from pipeline.settings import Settings
from pipeline.settings.units import Span

_FEWEST_IN_A_SURVEY = 256


def chosen_analysis(stream: Stream, source: Source | None, settings: Settings) -> Analysis:
    known = stream.analysis
    rate_hz = stream.channelised().format.sample_rate_hz
    span = _whole(stream, source, settings) if settings.window == "all" else settings.window
    # A recording's own window keeps its duration when channels are cut from it later.
    step = _decimation(stream) if known.window != DEFAULT_WINDOW else 1
    own_window, own_hop = (max(1, round(size / step)) for size in (known.window, known.hop))
    band = stream.pending.band
    if band and band.is_survey and known.window == known.hop == DEFAULT_WINDOW:
        own_window = own_hop = _surveys_window(band, settings)
    window = _snapshots(span, rate_hz, "--window") or own_window
    hop = _snapshots(settings.hop, rate_hz, "--hop") or (window if settings.window else own_hop)
    sector = settings.sector or known.sector_deg
    elevation = None if settings.elevation == "none" else settings.elevation or known.elevation_deg
    geometry = replace(stream, analysis=replace(known, elevation_deg=elevation)).geometry
    if geometry.is_linear and sector:
        sector = (wrap_180(sector[0]), wrap_180(sector[1]))
        if not -90 <= sector[0] < sector[1] <= 90:
            raise InputError(
                "a linear array sees -90° to 90°: give --sector as FROM:TO rising within that"
            )
    elif sector and sector[0] == sector[1]:
        raise InputError("--sector is empty: give two different bearings")
    known_snr_db = known.known_snr_db if settings.known_snr_db is None else settings.known_snr_db
    false_alarm = settings.false_alarm or known.false_alarm
    min_snr_db = known.min_snr_db if settings.min_snr_db is None else settings.min_snr_db
    signal = settings.signal or known.signal
    sources = settings.sources or (known.sources if known_snr_db is None else 1)
    analysis = Analysis(
        window, hop, signal, known_snr_db, false_alarm, sector, min_snr_db, sources, elevation
    )
    own_pulse = known.pulse and max(1, round(known.pulse / _decimation(stream)))
    if settings.pulse != "none" and (
        pulse := _snapshots(settings.pulse, rate_hz, "--pulse") or own_pulse
    ):
        analysis = replace(analysis, pulse=pulse)
        _check_pulse(pulse, window)
    _check_window(analysis, stream.channelised().format.band)
    _check_sources(analysis, geometry)
    return analysis


def _surveys_window(band: Band, settings: Settings) -> int:
    """Returns the default, which is in time, since talkers answer each other within a second."""
    if isinstance(settings.pulse, Span):  # a search for those needs a window many times as long
        return DEFAULT_WINDOW
    return max(_FEWEST_IN_A_SURVEY, round(SURVEY_WINDOW_S * band.rate_hz))


def _decimation(stream: Stream) -> int:
    return stream.pending.band.decimation if stream.pending.band else 1


def _check_pulse(pulse: int, window: int) -> None:
    if pulse < pulses.SHORTEST:
        raise InputError(
            f"--pulse comes to {pulse} snapshots, and needs {pulses.SHORTEST}: give it as a time "
            "such as 20ms, and keep --channel-bandwidth at 5k or more"
        )
    if (least := pulses.FEWEST_IN_A_WINDOW * pulse) > excerpt.SNAPSHOTS:
        remedy = "add --channel-bandwidth 12.5k, and the tag's --channel-offset or --survey"
    elif not least <= window <= excerpt.SNAPSHOTS:
        remedy = f"{'lengthen' if window < least else 'shorten'} --window"
    else:
        return
    raise InputError(
        f"a search for pulses needs a window of {pulses.FEWEST_IN_A_WINDOW} times --pulse or more, "
        f"and of {excerpt.SNAPSHOTS:,} snapshots at most: {remedy}, or give --pulse none"
    )


def _check_window(analysis: Analysis, band: Band | None) -> None:
    widths_hz = (*band.listed_widths_hz, band.bandwidth_hz) if band else (1.0,)
    least = math.ceil(FEWEST_SNAPSHOTS * max(widths_hz) / min(widths_hz))
    if analysis.window < least and analysis.false_alarm < 1:
        raise InputError(
            f"a window of {analysis.window} snapshots is too short to tell a source from noise: "
            f"lengthen --window to {least} or more, or turn detection off with --false-alarm 1"
        )


def _check_sources(analysis: Analysis, geometry: Geometry) -> None:
    if analysis.known_snr_db is not None and (analysis.sources != 1 or analysis.elevation_deg):
        raise InputError(
            "--known-snr-db is the paper's case of one source in the plane: drop it, or drop "
            "--sources and --elevation"
        )
    if analysis.elevation_deg and (objection := objection_to_elevation(geometry)):
        raise objection
    if isinstance(analysis.sources, int) and analysis.sources >= geometry.elements:
        most = space_of(geometry, bool(analysis.elevation_deg)).most_sources
        if analysis.sources > most:
            raise InputError(
                f"the baselines of these {geometry.elements} elements can tell at most {most} "
                f"sources apart: give --sources {most} or fewer"
            )


def _whole(stream: Stream, source: Source | None, settings: Settings) -> Span:
    """Returns the window that `all` stands for."""
    extent = source.extent() if source else None
    most = settings.most_snapshots(stream.format.sample_rate_hz)
    if extent is None and math.isinf(most):
        raise InputError(
            "--window all needs an input of known length: give a number"
            + (", or add --samples or --duration" if source else "")
        )
    extent = range(int(most)) if extent is None else extent[: int(min(most, len(extent)))]
    if stream.delays_due:
        extent = aligned_of(extent, stream, bool(source and source.holds_signs()))
    return Span(
        max(1, len(outputs_of(extent, stream.pending.band) if stream.pending.band else extent)),
        False,
    )


def _snapshots(span: Span | None, rate_hz: float | None, option: str) -> int | None:
    if span is None:
        return None
    if not 1 <= (count := span.snapshots(rate_hz, option)) <= MAX_WINDOW:
        raise InputError(f"{option} comes to {count} snapshots: give from 1 to {MAX_WINDOW}")
    return count
