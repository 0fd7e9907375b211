"""Element phases from bits alone, for calibration."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from blocks.core import excerpt
from blocks.core.errors import InputError
from blocks.core.messages import Bits, Windows
from blocks.core.stream import MAX_WINDOW, Stream
from blocks.estimation.faults import CARRIER_AT_0_HZ, advice_on
from blocks.estimation.general_fit import fit_elements
from blocks.estimation.interval import student_95
from blocks.estimation.keyed_fit import plausible_duties
from blocks.estimation.models import snr_db_of, snr_of
from blocks.estimation.problem import Problem
from blocks.estimation.rhythm import find_lock
from blocks.estimation.rhythm.keying import is_keyed
from blocks.estimation.window import look_at
from blocks.theory.geometry import Floats

WORST_CI95_DEG = 3.0  # a degree of bearing, for two elements half a wavelength apart
_FALSE_ALARM = 1e-6  # a calibration from noise would spoil every later bearing
_SECOND_SOURCE_SIGMAS, _SECOND_SOURCE_REST = 4, 0.05  # enough to turn a phase by that 3°
_REMEDY = "raise its level or measure for longer"


class Phases(NamedTuple):
    stream: Stream
    snapshots: int
    phases_rad: Floats
    ci95_rad: Floats
    """Of each phase against element 0's."""
    snr_db: list[float]
    one_source: bool


def measure_phases(batches: Iterable[Windows], pilots: int = 1) -> Phases:
    """Pool the windows' parts and fit a phase to each element. Refuses a signal too weak.

    Each of several `pilots` may be weaker, since they are averaged.
    """
    stream, totals, edges = None, np.int64(0), np.int64(0)
    signs: list[Bits] = []
    for batch in batches:
        if stream is None:
            stream = batch.stream
            if stream.bank_shape:
                raise InputError("the input is cut into several channels: calibrate from one")
        elif (batch.stream.frequency_hz, batch.stream.channels) != (
            stream.frequency_hz,
            stream.channels,
        ):
            raise InputError("the radio was retuned while calibrating: hold it still and try again")
        _extend(signs, batch)
        totals += batch.counts.sum(axis=0, dtype=np.int64)
        edges += batch.edges * len(batch.starts)
        if np.max(edges) > MAX_WINDOW:
            break
    if stream is None or not signs:
        raise InputError("there were no usable samples to calibrate from: check the input")
    window = look_at(np.asarray(totals, np.uint32), np.asarray(edges), _FALSE_ALARM)
    if window.carrier_at_0_hz:
        raise InputError(CARRIER_AT_0_HZ)
    if window.faults.any():
        raise InputError(advice_on(window.faults)[0])
    if not window.detected:
        raise InputError(f"the calibration signal is too weak to detect: {_REMEDY}")

    problem = Problem.of(stream.geometry, stream.analysis, 0.0)
    stretch = window.first_stretch(Bits.joined(signs))
    added_rad = np.zeros(stream.channels)
    if stream.delays_due and not stream.band:
        window, added_rad = window.without_delays(stretch, stream.delays_due)
    keyed = not window.steady or is_keyed(stretch)
    duties = plausible_duties(problem, window.pairs) if keyed else [window.pairs]
    fits = [fit_elements(problem, pairs) for pairs in duties]
    turns = np.array([np.exp(1j * (each.phases + each.step.phase_steps)) for each in fits])
    turns /= turns[:, :1]
    phases, (pairs, fit) = np.angle(turns.sum(axis=0)), (duties[0], fits[0].step)
    errors = np.c_[fit.phase_doubts, fit.phase_deviations]
    ci95_rad = student_95(pairs.parts - 1) * np.linalg.norm(errors - errors[0], axis=1)
    ci95_rad += np.abs(np.angle(turns * np.exp(-1j * phases))).max(axis=0)
    if lock := find_lock(
        stretch, snr_of(float(fit.coherences.max())), keyed, stream.analysis.signal
    ):
        ci95_rad[1:] += 2 * lock.phase_error_rad
        if np.degrees(2 * lock.phase_error_rad) > WORST_CI95_DEG / 2:
            raise InputError(str(lock))
    limit_deg = WORST_CI95_DEG * pilots**0.5
    if (worst_deg := np.degrees(ci95_rad.max())) > limit_deg:
        raise InputError(
            f"the calibration signal is too weak to trust (±{worst_deg:.1f}° on element "
            f"{ci95_rad.argmax()}, and the limit is ±{limit_deg:.3g}°): {_REMEDY}"
        )
    snr_db = [snr_db_of(coherence, max(0.0, fit.flatness.mean)) for coherence in fit.coherences]
    rest = np.sqrt(fit.rest_power / (pairs.covariances @ pairs.covariances))
    one_source = bool(fit.rest_sigmas < _SECOND_SOURCE_SIGMAS or rest < _SECOND_SOURCE_REST)
    return Phases(
        stream,
        window.whole.snapshots,
        phases - added_rad + added_rad[0],
        ci95_rad,
        snr_db,
        one_source,
    )


def _extend(signs: list[Bits], batch: Windows) -> None:
    """Keep the first unbroken signs, as many as a window's excerpt may hold."""
    fresh = batch.excerpt
    origin = signs[0].start if signs else fresh.start
    first = (signs[-1].start + signs[-1].count if signs else origin) - fresh.start
    stop = min(fresh.count, origin + excerpt.SNAPSHOTS - fresh.start)
    if 0 <= first < stop and (not signs or signs[0].stream.id == fresh.stream.id):
        signs.append(fresh.cut(first, stop))
