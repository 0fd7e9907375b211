"""Element phases from bits alone, for calibration."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from blocks.core.errors import InputError
from blocks.core.messages import Windows
from blocks.core.stream import MAX_WINDOW, Stream
from blocks.estimation import detection
from blocks.estimation.models import snr_db_of
from blocks.estimation.pairs import centre, keep_bursts_whole
from blocks.estimation.scan import rank_one
from blocks.estimation.solver import Solver
from blocks.estimation.wavefront import student_95
from blocks.theory.geometry import Floats

WORST_CI95_DEG = 3.0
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
    snapshots = int(np.max(edges))
    pairs, biases, offsets = centre(np.asarray(totals, np.uint32), np.asarray(edges))
    faults = detection.find_faults(pairs, biases)[0]
    contrasts, threshold = detection.detector(stream.channels, pairs.shape[1] - 1, 1e-6)
    heard = detection.detection_ratio(pairs, biases, contrasts, snapshots) > threshold
    if not heard and detection.STUCK not in faults:
        raise InputError(f"the calibration signal is too weak to detect: {_REMEDY}")
    if faults.any():
        element = int(np.flatnonzero(faults)[0])
        raise InputError(f"channel {element} {detection.FAULT_ADVICE[faults[element]]}")

    keep_bursts_whole(pairs)
    solver = Solver(stream.geometry, stream.analysis, 0.0, None)
    phases, fit = solver.fit_elements(pairs, offsets, *rank_one(pairs, offsets))
    steps = fit.phase_steps - fit.phase_steps[0]
    sigmas = np.linalg.norm(np.delete(steps, 1, axis=1), axis=1)
    ci95_rad = student_95(pairs.shape[1] - 2) * sigmas
    if (worst_deg := np.degrees(ci95_rad.max())) > WORST_CI95_DEG:
        raise InputError(
            f"the calibration signal is too weak to trust (±{worst_deg:.1f}° on element "
            f"{ci95_rad.argmax()}, and the limit is ±{WORST_CI95_DEG:g}°): {_REMEDY}"
        )
    snr_db = [snr_db_of(coherence, fit.flatness) for coherence in fit.coherences]
    one_source = fit.rest_sigmas < 4 or fit.rest_power < 0.05**2 * float(pairs[:, 0] @ pairs[:, 0])
    return Phases(stream, snapshots, phases - phases[0] + steps[:, 1], ci95_rad, snr_db, one_source)
