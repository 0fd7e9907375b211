"""Measures the elements' phases: the estimator's model, with the manifold unknown."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from blocks.calibration.coverage import FEWEST_BEARINGS
from blocks.calibration.table import levelled
from blocks.core import excerpt
from blocks.core.analysis import MAX_WINDOW
from blocks.core.arrays import Floats
from blocks.core.chunks import Bits
from blocks.core.errors import InputError
from blocks.core.layout import rolled
from blocks.core.messages import Windows
from blocks.core.stream import Stream
from blocks.estimation.budget.terms import Coordinate, envelope, residual_share, sampling, total
from blocks.estimation.fit.search import principal_vector
from blocks.estimation.model.manifold import unit_vectors
from blocks.estimation.model.space import Space
from blocks.estimation.model.unknowns import LOG_AMPLITUDE, Hypothesis
from blocks.estimation.selection.stepwise import Problem, select
from blocks.estimation.selection.waveform.kurtosis import kurtosis_of
from blocks.estimation.selection.waveform.monitor import waveform_of
from blocks.estimation.selection.window import Batch
from blocks.estimation.statistics.faults import CARRIER_AT_0_HZ, STUCK, advice_on
from blocks.estimation.statistics.fractions import without_delays
from blocks.estimation.weights.weights import Weights

WORST_CI95_DEG = 3.0  # a degree of bearing, for two elements half a wavelength apart
_FALSE_ALARM = 1e-6  # a calibration from noise would bias every later bearing
_SECOND_SOURCE_SIGMAS, _SECOND_SOURCE_SHARE = 4, 0.05  # enough to turn a phase by that 3°
_SHARE_OF_POSTERIOR = 0.5  # which takes every value as being as noisy as the noisiest
_REMEDY = "raise its level or measure for longer"


class Phases(NamedTuple):
    """Holds what one pilot's signs say of the elements."""

    stream: Stream
    snapshots: int
    phases_rad: Floats
    ci95_rad: Floats
    """The half-width of each phase against element 0's."""
    snr_db: list[float]
    one_source: bool
    log_gains: Floats
    noise: tuple[float, float]
    """That of an element's log gain and of its phase, less where the element is weak."""
    faults: list[int]
    start_unix_ns: int | None
    """When its first sample was taken."""


class Pilot(NamedTuple):
    phases: Phases
    bearing_deg: float | None
    """None for a splitter."""
    elevation_deg: float | None = None
    name: str = ""
    bearing_error_deg: float = 0.0
    """At 95%."""

    @property
    def frequency_hz(self) -> float:
        return self.phases.stream.format.frequency_hz or 0.0

    def as_if_far(self, range_m: float) -> "Pilot":
        """Takes out the curvature of a wavefront from this near the origin of the layout."""
        stream = self.phases.stream
        if math.isinf(range_m):
            return self
        if not self.frequency_hz:
            raise InputError(
                "the pilot's place is in metres, which needs a frequency: add --frequency"
            )
        per_m = self.frequency_hz / stream.array.wave_speed_m_s
        places = stream.array.layout.positions(
            stream.elements, per_m if stream.array.layout.in_metres else 1
        )
        positions = np.array(rolled(places, stream.array.roll_deg))
        (towards,) = unit_vectors(self.bearing_deg or 0.0, self.elevation_deg or 0.0)
        paths = np.linalg.norm(range_m * per_m * towards - positions, axis=1)
        beyond_a_planes = paths + positions @ towards
        phases_rad = self.phases.phases_rad + 2 * np.pi * (beyond_a_planes - beyond_a_planes[0])
        return self._replace(phases=self.phases._replace(phases_rad=phases_rad))


def measure_phases(batches: Iterable[Windows], pilots: int = 1) -> Phases:
    """Pools the windows' parts, and fits a phase to each element. It refuses a signal too weak.

    Each of several `pilots` may be weaker, since they are averaged. With enough for a response, the
    gains are fitted too, and an element may be deaf to this one.
    """
    is_for_a_response = pilots >= FEWEST_BEARINGS
    stream, counts, edges, bits = _pooled(batches)
    window = Batch(counts, edges).window(0, _FALSE_ALARM)
    if window.carrier_at_0_hz:
        raise InputError(CARRIER_AT_0_HZ)
    if STUCK in window.faults or (any(window.faults) and not is_for_a_response):
        raise InputError(advice_on(window.faults)[0])
    if window.kept is not None:
        window = replace(window, pairs=window.whole, kept=None)
    if not window.detected:
        raise InputError(f"the calibration signal is too weak to detect: {_REMEDY}")
    signs = window.signs_over(bits, 0, range(bits.count), window.whole.strength)
    pairs, added_rad, elements = window.pairs, np.zeros(stream.format.inputs), stream.format.inputs
    if stream.delays_due and not stream.format.band:
        pairs, added_rad = without_delays(
            pairs, signs, np.array(stream.delays_due), np.arange(elements)
        )
    signal = stream.analysis.signal
    waveform = waveform_of(signs, window, signal, is_lone=True, is_dithered=False)
    principal = principal_vector(pairs.covariances, pairs.offsets)
    space = Space.of_one_wavefront(stream.geometry, np.angle(principal))
    problem = Problem(
        Weights(pairs),
        space,
        principal,
        np.zeros((1, 1)),
        signal,
        0.0,
        None,
        waveform.is_keyed,
        waveform.is_shaped,
        kurtosis_of(window, lambda: signs, signal),
    )
    assessed = select(problem, Hypothesis(gains=is_for_a_response, phases=True)).assessed

    values, influence = assessed.values, assessed.influence[elements : 2 * elements]
    phases_rad = np.angle(principal) + values[elements : 2 * elements] - added_rad
    differences = [Coordinate(assessed, 0, 0, row) for row in (influence - influence[0]).tolist()]
    ci95_rad = np.array([total([sampling(each, 0.0), envelope(each)]) for each in differences])
    snrs_db = (values[:elements] + values[LOG_AMPLITUDE]) * 20 / np.log(10)
    rounding_rad = 0.0
    if lock := waveform.lock:
        ci95_rad[1:] += (rounding_rad := 2 * lock.rounding_rad(10 ** (snrs_db.max() / 10)))
        if np.degrees(rounding_rad) > WORST_CI95_DEG / 2:
            raise InputError(str(lock))
    gains = levelled(np.exp(values[:elements]))
    limit_deg, judged_rad = WORST_CI95_DEG * pilots**0.5, ci95_rad
    if is_for_a_response:  # in a null, a small error of the response is a large one of its phase
        judged_rad = ci95_rad * np.minimum(1, np.minimum(gains, gains[0]))
    if (worst_deg := np.degrees(judged_rad.max())) > limit_deg:
        raise InputError(
            f"the calibration signal is too weak to trust (±{worst_deg:.1f}° on element "
            f"{judged_rad.argmax()}, and the limit is ±{limit_deg:.3g}°): {_REMEDY}"
        )
    by_part = assessed.influence[: 2 * elements, len(values) + 1 :].reshape(2, elements, -1)
    by_part = (by_part - np.average(by_part, 1, gains**2)[:, None]) * gains[:, None]
    gain_noise, phase_noise = np.linalg.norm(by_part, axis=(1, 2)) / (elements - 1) ** 0.5
    # The gains of a strong pilot hardly scatter, since the fit's prior holds them.
    centred = (np.eye(elements) - gains**2 / elements) * gains[:, None]
    unsure = np.trace(centred @ assessed.inverse[:elements, :elements] @ centred.T) / elements
    gain_noise = max(gain_noise, _SHARE_OF_POSTERIOR * math.sqrt(abs(unsure) * assessed.fit.noise))
    is_plain = assessed.residual.sigmas > _SECOND_SOURCE_SIGMAS
    return Phases(
        stream,
        window.whole.snapshots,
        phases_rad - phases_rad[0],
        ci95_rad,
        np.minimum(snrs_db, 40).tolist(),
        one_source=not (is_plain and residual_share(assessed, 0) > _SECOND_SOURCE_SHARE),
        log_gains=np.log(gains),
        noise=(gain_noise, math.hypot(phase_noise, rounding_rad / 4)),
        faults=window.faults,
        start_unix_ns=stream.format.unix_ns(bits.start),
    )


def _pooled(batches: Iterable[Windows]) -> tuple[Stream, Floats, Floats, Bits]:
    """Gives the stream, the counts and edges of all its windows as one, and its first signs."""
    stream, counts, edges = None, np.int64(0), np.int64(0)
    signs: list[Bits] = []
    for batch in batches:
        stream, now = stream or batch.stream, batch.stream
        if stream.format.bank_size > 1:
            raise InputError(
                "the input was cut into several channels: record the pilot with one, or with none"
            )
        if (now.format.frequency_hz, now.format.inputs) != (
            stream.format.frequency_hz,
            stream.format.inputs,
        ):
            raise InputError("the radio was retuned while calibrating: hold it still and try again")
        _extend(signs, batch)
        counts += batch.counts.sum(axis=0, dtype=np.int64)
        edges += batch.edges * len(batch.starts)
        if np.max(edges) > MAX_WINDOW:
            break
    if stream is None or not signs:
        raise InputError("there were no usable samples to calibrate from: check the input")
    return stream, np.asarray(counts), np.asarray(edges), Bits.joined(signs)


def _extend(signs: list[Bits], batch: Windows) -> None:
    """Keep the first unbroken signs, as many as a window's excerpt may hold."""
    fresh = batch.excerpt
    origin = signs[0].start if signs else fresh.start
    first = (signs[-1].start + signs[-1].count if signs else origin) - fresh.start
    stop = min(fresh.count, origin + excerpt.SNAPSHOTS - fresh.start)
    if 0 <= first < stop and (not signs or signs[0].stream.format.id == fresh.stream.format.id):
        signs.append(fresh.cut(first, stop))
