"""Element phases from bits alone, for calibration."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from blocks.core.errors import InputError
from blocks.core.messages import Windows
from blocks.core.stream import MAX_WINDOW, Stream
from blocks.estimation.detection import detect, detector_for, examine
from blocks.estimation.faults import FAULT_ADVICE, STUCK
from blocks.estimation.general_fit import fit_elements
from blocks.estimation.interval import student_95
from blocks.estimation.models import snr_db_of
from blocks.estimation.problem import Problem
from blocks.estimation.scan import rank_one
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


def measure_phases(batches: Iterable[Windows]) -> Phases:
    """Pool the windows' parts and fit a phase to each element. Refuses a signal too weak."""
    stream, totals, edges = None, np.int64(0), np.int64(0)
    for batch in batches:
        if stream is None:
            stream = batch.stream
        elif (batch.stream.frequency_hz, batch.stream.channels) != (
            stream.frequency_hz,
            stream.channels,
        ):
            raise InputError("the radio was retuned while calibrating: hold it still and try again")
        totals += batch.counts.sum(axis=0, dtype=np.int64)
        edges += batch.edges * len(batch.starts)
        if np.max(edges) > MAX_WINDOW:
            break
    if stream is None:
        raise InputError("there were no usable samples to calibrate from: check the input")
    detector = detector_for(stream.channels, np.size(edges) - 1, _FALSE_ALARM)
    pairs, faults, healthy, heard = examine(
        np.asarray(totals, np.uint32), np.asarray(edges), detector
    )
    if not (heard if healthy else STUCK in faults or detect(pairs, detector)):
        raise InputError(f"the calibration signal is too weak to detect: {_REMEDY}")
    if faults.any():
        element = int(np.flatnonzero(faults)[0])
        raise InputError(f"channel {element} {FAULT_ADVICE[faults[element]]}")

    problem = Problem.of(stream.geometry, stream.analysis, 0.0)
    phases, fit = fit_elements(problem, pairs, rank_one(pairs))
    phases = phases + fit.phase_steps
    errors = np.c_[fit.phase_doubts, fit.phase_deviations]
    ci95_rad = student_95(pairs.parts - 1) * np.linalg.norm(errors - errors[0], axis=1)
    if (worst_deg := np.degrees(ci95_rad.max())) > WORST_CI95_DEG:
        raise InputError(
            f"the calibration signal is too weak to trust (±{worst_deg:.1f}° on element "
            f"{ci95_rad.argmax()}, and the limit is ±{WORST_CI95_DEG:g}°): {_REMEDY}"
        )
    snr_db = [snr_db_of(coherence, fit.flatness.mean) for coherence in fit.coherences]
    rest = np.sqrt(fit.rest_power / (pairs.covariances @ pairs.covariances))
    one_source = bool(fit.rest_sigmas < _SECOND_SOURCE_SIGMAS or rest < _SECOND_SOURCE_REST)
    return Phases(stream, pairs.snapshots, phases - phases[0], ci95_rad, snr_db, one_source)
