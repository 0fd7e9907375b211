"""Runs that end in a calibration."""

import contextlib
import dataclasses
import itertools
import logging
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np
from msgspec.structs import replace

from blocks.accumulator import Accumulator
from blocks.aligner import Aligner
from blocks.calibration import moving
from blocks.calibration.coverage import FEWEST_BEARINGS
from blocks.calibration.delays import ENOUGH_SNAPSHOTS, Delays, measure_delays
from blocks.calibration.phases import Pilot, measure_phases
from blocks.calibration.pilots import pooled_delays
from blocks.core.chunks import Bits
from blocks.core.errors import InputError
from blocks.core.messages import Message, Windows
from blocks.estimation.statistics.faults import advice_on
from pipeline.array_files.response_report import say_how_good
from pipeline.calibrating.pilot_list import PilotCapture, check_frequency
from pipeline.calibrating.pilots import calibration_from
from pipeline.console import progress
from pipeline.description.describer import Describer
from pipeline.files import check_writable
from pipeline.graph.chain import run_in_line
from pipeline.graph.pipeline import Pipeline
from pipeline.settings import Settings
from pipeline.settings.calibration import Calibration, read_calibration
from pipeline.settings.units import Span

log = logging.getLogger("onebit_doa")

NOT_FOR_CALIBRATING = ("survey", "station_id", "site_error")
"""Those settings of the groups that `calibrate` takes for which it has no use."""
LIVE_SNAPSHOTS = 1 << 21
_LIVE_TURN_DEG = 400  # the overlap measures the rate
_WINDOW = Span(8192, False)
_SURE_OF_A_FRACTION = 0.05  # samples: 4.5° of phase half-way to the band's edge
_WINDOWS_AS_PILOTS = 25  # each of a moving pilot's may be as weak as one of so many
_SPARED_SHARE = 0.25  # of enough pilots for a response, so many may be unusable
_DEAD_SHARE = 0.8  # of the pilots: an element that is deaf to more has no mere null


def for_calibrating(settings: Settings, live: bool) -> Settings:
    """Returns the settings of the run that reads a pilot.

    One settings file serves for this and for the runs that use its result.
    """
    endless = live and not (settings.samples or settings.duration)
    turn_s = _LIVE_TURN_DEG / abs(settings.pilot_rate) if settings.pilot_rate and endless else None
    # A response can only say where the elements are, and this run may be the one to write it.
    response = settings.response
    is_unwritten = (
        isinstance(response, str) and response == settings.output and not Path(response).exists()
    )
    # The phases of one channel serve all: a list's first, and of a survey its raster's own.
    offsets_hz = settings.channel_offset
    widths_hz = settings.channel_bandwidth
    whole_band = not widths_hz or (settings.survey and not offsets_hz and not settings.real)
    return dataclasses.replace(
        settings,
        survey=False,
        scan=None,
        gpsd=settings.gpsd if settings.pilot_position and live else None,
        sources=1,
        elevation="none",
        channel_offset=offsets_hz and offsets_hz[:1],
        channel_bandwidth=None if whole_band else widths_hz and widths_hz[:1],
        align=settings.align and not whole_band,
        calibration="none" if settings.calibration == "none" else None,
        response=None if is_unwritten or settings.shapes_array else response,
        record=None,
        history=None,
        record_size=None,
        rotate_size=None,
        rotate_time=None,
        window=_WINDOW,
        hop=None,
        samples=LIVE_SNAPSHOTS if endless and not settings.pilot_moves else settings.samples,
        duration=turn_s or settings.duration,
    )


def receivers_deg(settings: Settings) -> list[float]:
    """Returns the phases of a splitter's --calibration. Any other is only what is to be
    replaced."""
    given = settings.calibration
    learns = settings.pilots or settings.pilot_moves
    if isinstance(given, str):
        path = Path(given)
        is_replaced = given == settings.output and not learns
        given = read_calibration(path) if path.is_file() and not is_replaced else None
        if learns and given and not given.pilots_deg and settings.output:
            check_writable(Path(settings.output), force=True, inputs=[path])
    return given.phases_deg if given and not given.pilots_deg else []


def describers_for(captures: Sequence[PilotCapture], settings: Settings) -> list[Describer]:
    """Returns one for each capture. Those of one frequency share it, and its warnings."""
    by_frequency = {
        frequency_hz: Describer(
            dataclasses.replace(settings, frequency=frequency_hz or settings.frequency),
            watch_for_ghosts=False,
        )
        for frequency_hz in dict.fromkeys(each.frequency_hz for each in captures)
    }
    return [by_frequency[each.frequency_hz] for each in captures]


def calibrate_from(
    runs: Sequence[Pipeline],
    captures: Sequence[PilotCapture],
    settings: Settings,
    receivers: Sequence[float] = (),
    on_tick: Callable[[], None] = lambda: None,
) -> Calibration:
    """Runs the pipelines, and returns the calibration that they give.

    Each run delivers the bits of one capture. `receivers` are as `receivers_deg` gives them.

    Of several, only the first samples are used: their error is the room's, and not the noise's.
    """
    for capture, run in zip(captures, runs, strict=True):
        check_frequency(capture, run.source.expected(), settings)
    inputs: list[Iterable[Bits]] = []
    found: list[Delays | None] = []
    with contextlib.ExitStack() as reading:
        with (
            progress("reading the pilots", len(runs))
            if runs[1:]
            else contextlib.nullcontext(bool) as advance
        ):
            for run in runs:
                reading.close()
                chunks = _bits_of(reading.enter_context(run), on_tick)
                head, unbroken = _head_of(chunks)
                inputs.append(head if runs[1:] else itertools.chain(head, chunks))
                found.append(
                    _delays_in(unbroken) if head and not head[0].stream.format.band else None
                )
                advance(1)
        each_delays, shared = _settled(found)
        captures = [_as_told(*each) for each in zip(captures, runs, itertools.count())]
        if settings.pilot_moves:
            pilots = _moving(inputs[0], shared, captures[0], settings)
            unusable: list[str] = []
        else:
            pilots, unusable = _standing(inputs, each_delays, captures)
        for run in runs:
            run.source.check()
    deaf = np.mean([each.phases.faults for each in pilots], axis=0, dtype=float)
    faults = np.max([each.phases.faults for each in pilots], axis=0)
    if dead := advice_on(np.where(deaf > _DEAD_SHARE * faults, faults, 0).tolist()):
        raise InputError(dead[0])
    if not pilots[1:] and not pilots[0].phases.one_source:
        raise InputError(
            "more than one signal is present, so the phases would be wrong: silence the others, or "
            "give the pilot's own channel first in --channel-offset"
        )
    _say_what_is_doubtful(found, shared)
    calibration = calibration_from(pilots, shared, settings, list(receivers))
    say_how_good(calibration)
    return replace(calibration, set_aside=unusable + calibration.set_aside)


def _as_told(capture: PilotCapture, run: Pipeline, number: int) -> PilotCapture:
    """Adds what its source knows."""
    name = capture.name or str(next(iter(run.source.files), f"pilot {number}"))
    if capture.bearing_deg is not None or (place := run.source.pilot) is None:
        return capture._replace(name=name)
    elevation_deg = place.elevation_deg if capture.elevation_deg is None else capture.elevation_deg
    return capture._replace(
        name=name, bearing_deg=place.bearing_deg, elevation_deg=elevation_deg, range_m=place.range_m
    )


def _standing(
    inputs: list[Iterable[Bits]], delays: list[Delays | None], captures: Sequence[PilotCapture]
) -> tuple[list[Pilot], list[str]]:
    """Returns the pilots, and the names of any that could not be used."""
    pilots = []
    failures = {}
    for chunks, own_delays, capture in zip(inputs, delays, captures, strict=True):
        if capture.bearing_deg is None and capture.elevation_deg is not None:
            raise InputError("--pilot-elevation needs the pilot's bearing: add --pilot-bearing")
        try:
            phases = measure_phases(_windows_of(chunks, own_delays), len(captures))
            pilot = Pilot(phases, capture.bearing_deg, capture.elevation_deg, capture.name)
            pilots.append(pilot.as_if_far(capture.range_m))
        except InputError as error:
            failures[capture.name] = error
            if len(failures) > _SPARED_SHARE * (len(captures) - FEWEST_BEARINGS):
                raise InputError(f"{capture.name}: {error}") if captures[1:] else error from None
    for name, failure in failures.items():
        log.warning("set aside %s, since %s", name, failure)
    return pilots, list(failures)


def _moving(
    chunks: Iterable[Bits], delays: Delays | None, capture: PilotCapture, settings: Settings
) -> list[Pilot]:
    """Returns the pilots of a turntable or a drive.

    Each stretch of one bearing is a pilot. Those in which it is not heard are left out.
    """

    def shortened(bits: Bits) -> Bits:
        window = moving.window_for(bits.stream.format.sample_rate_hz, settings.pilot_rate)
        analysis = replace(bits.stream.analysis, window=window, hop=window)
        return replace(bits, stream=replace(bits.stream, analysis=analysis))

    batches = _windows_of(map(shortened, chunks), delays)
    labelled = (
        moving.on_a_drive(batches, settings.pilot_position)
        if settings.pilot_position
        else moving.on_a_turntable(batches, capture.bearing_deg or 0.0, settings.pilot_rate or 0.0)
    )
    pilots = []
    failures = 0
    cause = InputError(
        "no window had a position and a heading that are good enough: drive faster than walking "
        "pace, over 30 m from the pilot, with a GPS fix"
        if settings.pilot_position
        else "there were no usable samples to calibrate from: check the input"
    )
    for windows, (bearing_deg, error_deg) in moving.stretches(labelled):
        try:
            phases = measure_phases(windows, _WINDOWS_AS_PILOTS)
            pilots.append(Pilot(phases, bearing_deg, capture.elevation_deg, "", error_deg))
        except InputError as error:
            cause = error
            failures = failures + 1
    if not pilots:
        raise cause
    if failures > _SPARED_SHARE * len(pilots):
        share = 100 * failures / (failures + len(pilots))
        log.warning("%.0f%% of the windows were left out, the last since %s", share, cause)
    return pilots


def _settled(found: list[Delays | None]) -> tuple[list[Delays | None], Delays | None]:
    """Returns the delays to take out of each pilot, and those to store."""
    shared = pooled_delays([each for each in found if each])
    if shared is None:
        return [each and pooled_delays([each]) for each in found], None
    return [shared] * len(found), shared


def _say_what_is_doubtful(found: list[Delays | None], shared: Delays | None) -> None:
    if shared is None and any(each and pooled_delays([each]) for each in found):
        log.warning(
            "the pilots' delays differ, as when receivers start apart each time: none is stored, "
            "so use --align"
        )
    elif any(found) and (shared is None or shared.ci95.max() > _SURE_OF_A_FRACTION):
        log.info(
            "the signal is too narrow or too weak to tell the delays%s, so the calibration holds "
            "only near its frequency: noise would serve the whole band",
            " closely" if shared else "",
        )


def _bits_of(messages: Iterable[Message | None], on_tick: Callable[[], None]) -> Iterator[Bits]:
    for message in messages:
        on_tick()
        if isinstance(message, Bits):
            yield message


def _head_of(chunks: Iterator[Bits]) -> tuple[list[Bits], list[Bits]]:
    """Returns the first chunks, and the longest unbroken run among them."""
    runs: list[list[Bits]] = []
    total = 0
    for bits in chunks:
        last = runs[-1][-1] if runs else None
        if not last or (last.stream.format.id, last.start + last.count) != (
            bits.stream.format.id,
            bits.start,
        ):
            runs.append([])
        runs[-1].append(bits)
        total += bits.count
        if (
            bits.start + bits.count - runs[-1][0].start >= ENOUGH_SNAPSHOTS
            or total > 4 * ENOUGH_SNAPSHOTS
        ):
            break
    longest = max(runs, key=lambda run: sum(bits.count for bits in run), default=[])
    return [bits for run in runs for bits in run], longest


def _delays_in(unbroken: list[Bits]) -> Delays:
    bits = Bits.joined(unbroken)
    return measure_delays(bits.cut(0, min(bits.count, ENOUGH_SNAPSHOTS)).signs())


def _windows_of(chunks: Iterable[Bits], delays: Delays | None) -> Iterator[Windows]:
    """Sums the chunks once the delays are out of them."""
    delayed = (_with_delays(bits, delays) for bits in chunks)
    for message in run_in_line([Aligner(), Accumulator()], delayed):
        assert isinstance(message, Windows)
        yield message


def _with_delays(bits: Bits, delays: Delays | None) -> Bits:
    """Returns the bits with these delays due, in place of a recording's own calibration."""
    format = bits.stream.format
    late = np.array(format.delays_removed or np.zeros(format.inputs))
    if delays:
        late = late + delays.samples
    stream = bits.stream.with_array(delays_samples=tuple(late.tolist()) if late.any() else ())
    return replace(bits, stream=stream)
