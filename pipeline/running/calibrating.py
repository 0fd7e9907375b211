"""Runs that end in a calibration."""

import contextlib
import dataclasses
import itertools
import logging
from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np
from msgspec.structs import replace

from blocks.accumulator import Accumulator
from blocks.aligner import Aligner
from blocks.calibration.delays import ENOUGH_SNAPSHOTS, Delays, measure_delays
from blocks.calibration.phases import measure_phases
from blocks.calibration.pilots import pooled_delays
from blocks.core.errors import InputError
from blocks.core.messages import Bits, Message, Windows
from pipeline.description.pilots import Pilot, calibration_from
from pipeline.running.direct import Direct
from pipeline.running.graph import Pipeline
from pipeline.settings import Settings
from pipeline.settings.calibration import Calibration
from pipeline.settings.units import Span

log = logging.getLogger("onebit_doa")

LIVE_SNAPSHOTS = 1 << 21
_WINDOW = Span(8192, False)
_SURE_OF_A_FRACTION = 0.05  # samples: 4.5° of phase half-way to the band's edge


def for_calibrating(settings: Settings, live: bool) -> Settings:
    """One settings file serves for this and for the runs that use its result."""
    endless = live and not (settings.samples or settings.duration)
    # The phases of one channel serve all: a list's first, and of a survey its raster's own.
    offsets_hz, widths_hz = settings.channel_offset, settings.channel_bandwidth
    whole_band = not widths_hz or (settings.survey and not offsets_hz and not settings.real)
    return dataclasses.replace(
        settings,
        survey=False,
        gpsd=None,
        sources=1,
        elevation="none",
        channel_offset=offsets_hz and offsets_hz[:1],
        channel_bandwidth=None if whole_band else widths_hz and widths_hz[:1],
        align=settings.align and not whole_band,
        calibration=None,
        record=None,
        rotate_size=None,
        rotate_time=None,
        window=_WINDOW,
        hop=None,
        samples=LIVE_SNAPSHOTS if endless else settings.samples,
    )


def pilot_bearings(settings: Settings, captures: int) -> list[float | None]:
    """One for each run. With one bearing, the captures are the elements of one array."""
    bearings_deg = settings.pilot_bearing or (None,)
    if len(bearings_deg) not in (1, captures):
        raise InputError(
            f"--pilot-bearing lists {len(bearings_deg)} bearings for {captures} "
            f"capture{'s' * (captures != 1)}: give one for each"
        )
    if len(settings.pilot_elevation or (0,)) not in (1, len(bearings_deg)):
        raise InputError(
            "--pilot-elevation and --pilot-bearing differ in length: give one for each"
        )
    return list(bearings_deg)


def calibrate_from(
    runs: Sequence[Pipeline | Direct],
    bearings_deg: Sequence[float | None],
    settings: Settings,
    on_tick: Callable[[], None] = lambda: None,
    for_use_at_once: bool = False,
) -> Calibration:
    """Each run delivers the BITS of one pilot.

    Of several, only the first samples are used: their error is the room's, and not the noise's.
    """
    inputs: list[Iterable[Bits]] = []
    found: list[Delays | None] = []
    with contextlib.ExitStack() as reading:
        for run in runs:
            reading.close()
            chunks = _bits_of(reading.enter_context(run), on_tick)
            head, unbroken = _head_of(chunks)
            inputs.append(head if runs[1:] else itertools.chain(head, chunks))
            found.append(_delays_in(unbroken) if head and not head[0].stream.band else None)
        each_delays, shared = _settled(found)
        pilots: list[Pilot] = []
        for run, chunks_of_run, delays, bearing_deg in zip(
            runs, inputs, each_delays, bearings_deg, strict=True
        ):
            try:
                phases = measure_phases(_windows_of(chunks_of_run, delays), len(runs))
            except InputError as error:
                which = run.source.files[0] if run.source.files else f"pilot {len(pilots)}"
                raise InputError(f"{which}: {error}") if runs[1:] else error from None
            run.source.check()
            bearing_deg = run.source.pilot_bearing_deg if bearing_deg is None else bearing_deg
            elevations_deg = settings.pilot_elevation or (0.0,)
            if bearing_deg is None and settings.pilot_elevation:
                raise InputError("--pilot-elevation needs the pilot's bearing: add --pilot-bearing")
            pilots.append(
                Pilot(phases, bearing_deg, elevations_deg[len(pilots) % len(elevations_deg)])
            )
    if for_use_at_once and not pilots[0].phases.one_source:
        raise InputError(
            "more than one signal is present, so the phases would be wrong: silence the others, or "
            "make the pilot's channel the first"
        )
    _say_what_is_doubtful(pilots, found, shared)
    return calibration_from(pilots, shared, settings)


def _settled(found: list[Delays | None]) -> tuple[list[Delays | None], Delays | None]:
    """The delays to take out of each pilot, and those to store."""
    sure = [each for each in found if each and each.sure.all()]
    shared = pooled_delays([each for each in found if each])
    if sure and shared is None:
        return [each if each and each.sure.all() else None for each in found], None
    return [shared] * len(found), shared


def _say_what_is_doubtful(
    pilots: list[Pilot], found: list[Delays | None], shared: Delays | None
) -> None:
    if shared is None and any(each and each.sure.all() for each in found):
        log.warning(
            "the pilots' delays differ, as when receivers start apart each time: none is stored, "
            "so use --align"
        )
    elif any(found) and (shared is None or shared.ci95.max() > _SURE_OF_A_FRACTION):
        log.info(
            "the signal is too narrow or too weak to tell the delays%s, so the calibration holds "
            "only near its frequency: noise would serve the whole band",
            " closely" * bool(shared),
        )
    if not pilots[1:] and not pilots[0].phases.one_source:
        log.warning(
            "more than one signal was present, so the phases may be off by more "
            "than their intervals"
        )


def _bits_of(messages: Iterable[Message | None], on_tick: Callable[[], None]) -> Iterator[Bits]:
    for message in messages:
        on_tick()
        if isinstance(message, Bits):
            yield message


def _head_of(chunks: Iterator[Bits]) -> tuple[list[Bits], list[Bits]]:
    """The first chunks, and the longest unbroken run among them."""
    runs: list[list[Bits]] = []
    total = 0
    for bits in chunks:
        last = runs[-1][-1] if runs else None
        if not last or (last.stream.id, last.start + last.count) != (bits.stream.id, bits.start):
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
    aligner, accumulator = Aligner(), Accumulator()
    for bits in chunks:
        # A recording's own calibration is what is being made again.
        stream = bits.stream
        late = np.array(stream.delays_removed or np.zeros(stream.inputs)) + (
            delays.samples if delays else 0
        )
        bits.stream = replace(stream, delays_samples=tuple(late.tolist()) if late.any() else ())
        for aligned in aligner.process(bits):
            yield from accumulator.process(aligned)
    yield from accumulator.finish()
