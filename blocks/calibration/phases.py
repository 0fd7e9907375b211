"""Measures the elements' phases: the estimator's model, with the manifold unknown."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from blocks.calibration.coverage import FEWEST_BEARINGS
from blocks.calibration.table import with_unit_power
from blocks.core import excerpt
from blocks.core.analysis import MAX_WINDOW
from blocks.core.arrays import Floats
from blocks.core.chunks import Bits
from blocks.core.errors import InputError
from blocks.core.layout import rolled
from blocks.core.messages import Windows
from blocks.core.stream import Stream
from blocks.estimation.budget.terms import Sensitivity, envelope, residual_share, sampling
from blocks.estimation.fit.search import principal_vector
from blocks.estimation.model.manifold import unit_vectors
from blocks.estimation.model.space import Space
from blocks.estimation.model.unknowns import LOG_AMPLITUDE, Hypothesis
from blocks.estimation.selection.diagnosis import Diagnosis
from blocks.estimation.selection.observation import Assumptions, Observation
from blocks.estimation.selection.stepwise import select
from blocks.estimation.selection.waveform.kurtosis import kurtosis_of
from blocks.estimation.selection.waveform.lock import Lock
from blocks.estimation.selection.waveform.monitor import waveform_of
from blocks.estimation.selection.window import Batch, Window
from blocks.estimation.statistics.faults import CARRIER_AT_0_HZ, STUCK, advice_on
from blocks.estimation.statistics.fractions import without_delays

WORST_CI95_DEG = 3.0
"""The widest interval of a phase that is accepted from one pilot. It is a degree of bearing, for
two elements half a wavelength apart."""
# The rate at which noise may pass for a pilot. That would bias every later bearing.
_FALSE_ALARM = 1e-6
# A pilot is not alone if the fit's residual is this significant, and as large as the next.
_SECOND_SOURCE_SIGMAS = 4
# That size, as a share of the pilot's statistics. It is enough to turn a phase by those 3°.
_SECOND_SOURCE_SHARE = 0.05
# The share of the fit's own error of the gains that is believed. The fit takes every statistic to
# be as noisy as the noisiest.
_SHARE_OF_POSTERIOR = 0.5
# The highest SNR that is reported. Signs can hardly tell higher ones apart.
_HIGHEST_SNR_DB = 40
_REMEDY = "raise its level or measure for longer"


class Phases(NamedTuple):
    """What one pilot's signs say of the elements. Each array is [K]."""

    stream: Stream
    snapshots: int
    phases_rad: Floats
    """Against element 0's."""
    ci95_rad: Floats
    """The half-width of each phase against element 0's."""
    snr_db: list[float]
    one_source: bool
    """Whether the pilot seems to be alone in its channel."""
    log_gains: Floats
    noise: tuple[float, float]
    """The standard errors of the log gain and of the phase, for an element whose gain is 1."""
    faults: list[int]
    start_unix_ns: int | None
    """When its first sample was taken."""


class Pilot(NamedTuple):
    """A measurement of a transmitter whose direction is known."""

    phases: Phases
    bearing_deg: float | None
    """None for a splitter."""
    elevation_deg: float | None = None
    name: str = ""
    bearing_error_deg: float = 0.0
    """At 95%."""

    @property
    def frequency_hz(self) -> float:
        """The radio's frequency, or 0 if that is not known."""
        frequency_hz = self.phases.stream.format.frequency_hz
        return 0.0 if frequency_hz is None else frequency_hz

    def as_if_far(self, range_m: float) -> "Pilot":
        """Returns the pilot with a plane wavefront, if it was this far from the layout's origin."""
        stream = self.phases.stream
        if math.isinf(range_m):
            return self
        if not self.frequency_hz:
            raise InputError(
                "the pilot's place is in metres, which needs a frequency: add --frequency"
            )
        wavelengths_per_m = self.frequency_hz / stream.array.wave_speed_m_s
        scale = wavelengths_per_m if stream.array.layout.in_metres else 1
        positions = np.array(
            rolled(stream.array.layout.positions(stream.elements, scale), stream.array.roll_deg)
        )
        bearing_deg = 0.0 if self.bearing_deg is None else self.bearing_deg
        elevation_deg = 0.0 if self.elevation_deg is None else self.elevation_deg
        (towards,) = unit_vectors(bearing_deg, elevation_deg)
        paths = np.linalg.norm(range_m * wavelengths_per_m * towards - positions, axis=1)
        excess_paths = paths + positions @ towards  # over those of a plane wave
        phases_rad = self.phases.phases_rad + 2 * np.pi * (excess_paths - excess_paths[0])
        return self._replace(phases=self.phases._replace(phases_rad=phases_rad))


def measure_phases(batches: Iterable[Windows], pilots: int = 1) -> Phases:
    """Returns each element's phase, from all these windows together.

    It raises InputError for a signal that is too weak. Each of several `pilots` may be weaker,
    since they are averaged. With enough for a response, the gains are fitted too, and an element
    may be deaf to this one.
    """
    is_for_a_response = pilots >= FEWEST_BEARINGS
    stream, counts, edges, bits = _pooled(batches)
    window = _checked(Batch(counts, edges).window(0, _FALSE_ALARM), is_for_a_response)
    observation, from_delays_rad = _observe(stream, window, bits)
    first = Hypothesis(gains=is_for_a_response, phases=True)
    diagnosis = select(observation, Assumptions(stream.analysis.signal), first).diagnosis

    elements = stream.format.inputs
    log_gains = diagnosis.parameters[:elements]
    phase_errors_rad = diagnosis.parameters[elements : 2 * elements]
    phases_rad = np.angle(observation.principal) + phase_errors_rad - from_delays_rad
    gains = with_unit_power(np.exp(log_gains))
    snrs_db = (log_gains + diagnosis.parameters[LOG_AMPLITUDE]) * 20 / np.log(10)

    rounding_rad = _rounding_rad(observation.waveform.lock, snrs_db.max())
    ci95_rad = _half_widths_rad(diagnosis)
    ci95_rad[1:] += rounding_rad
    if is_for_a_response:  # in a null, a small error of the response is a large one of its phase
        _refuse_if_wide(ci95_rad * np.minimum(1, np.minimum(gains, gains[0])), pilots)
    else:
        _refuse_if_wide(ci95_rad, pilots)
    gain_noise, phase_noise = _standard_errors(diagnosis, gains)
    has_second_source = (
        diagnosis.residual.sigmas > _SECOND_SOURCE_SIGMAS
        and residual_share(diagnosis, 0) > _SECOND_SOURCE_SHARE
    )
    return Phases(
        stream=stream,
        snapshots=window.whole.snapshots,
        phases_rad=phases_rad - phases_rad[0],
        ci95_rad=ci95_rad,
        snr_db=np.minimum(snrs_db, _HIGHEST_SNR_DB).tolist(),
        one_source=not has_second_source,
        log_gains=np.log(gains),
        noise=(gain_noise, math.hypot(phase_noise, rounding_rad / 4)),
        faults=window.faults,
        start_unix_ns=stream.format.unix_ns(bits.start),
    )


def _checked(window: Window, is_for_a_response: bool) -> Window:
    """Returns the window with every element in it. It raises InputError if that cannot serve."""
    if window.carrier_at_0_hz:
        raise InputError(CARRIER_AT_0_HZ)
    if STUCK in window.faults or (any(window.faults) and not is_for_a_response):
        raise InputError(advice_on(window.faults)[0])
    if not window.detected:
        raise InputError(f"the calibration signal is too weak to detect: {_REMEDY}")
    return window if window.kept is None else replace(window, pairs=window.whole, kept=None)


def _observe(stream: Stream, window: Window, bits: Bits) -> tuple[Observation, Floats]:
    """Returns the pilot as a source whose direction is not in question, and the phases that any
    uncorrected delays add. Its steering vector has the principal vector's phases."""
    signs = window.signs_over(bits, 0, range(bits.count), window.whole.strength)
    pairs = window.pairs
    from_delays_rad = np.zeros(stream.format.inputs)
    if stream.delays_due and not stream.format.band:
        delays = np.array(stream.delays_due)
        pairs, from_delays_rad = without_delays(
            pairs, signs, delays, np.arange(stream.format.inputs)
        )
    signal = stream.analysis.signal
    principal = principal_vector(pairs.covariances, pairs.offsets)
    observation = Observation(
        space=Space.of_one_wavefront(stream.geometry, np.angle(principal)),
        pairs=pairs,
        principal=principal,
        peaks=np.zeros((1, 1)),  # one peak, with no coordinates and no misfit
        is_steady=window.is_steady,
        waveform=waveform_of(signs, window, signal, is_lone=True, is_dithered=False),
        kurtosis=kurtosis_of(window, lambda: signs, signal),
    )
    return observation, from_delays_rad


def _rounding_rad(lock: Lock | None, snr_db: float) -> float:
    """Returns the most that a lock can add to the difference of two phases. It raises InputError
    if that is too much."""
    if lock is None:
        return 0.0
    rounding_rad = 2 * lock.rounding_rad(10 ** (snr_db / 10))
    if math.degrees(rounding_rad) > WORST_CI95_DEG / 2:
        raise InputError(str(lock))
    return rounding_rad


def _half_widths_rad(diagnosis: Diagnosis) -> Floats:
    """Returns the 95% half-width of each phase against element 0's, by the error budget's terms."""
    elements = diagnosis.fit.unknowns.elements
    influence = diagnosis.influence[elements : 2 * elements]
    half_widths_rad = []
    for row in influence - influence[0]:
        difference = Sensitivity(diagnosis, source=0, axis=0, influence=row)
        half_widths_rad.append(math.hypot(sampling(difference, bound=0.0), envelope(difference)))
    return np.array(half_widths_rad)


def _refuse_if_wide(ci95_rad: Floats, pilots: int) -> None:
    limit_deg = WORST_CI95_DEG * pilots**0.5
    worst_deg = np.degrees(ci95_rad.max())
    if worst_deg > limit_deg:
        raise InputError(
            f"the calibration signal is too weak to trust (±{worst_deg:.1f}° on element "
            f"{ci95_rad.argmax()}, and the limit is ±{limit_deg:.3g}°): {_REMEDY}"
        )


def _standard_errors(diagnosis: Diagnosis, gains: Floats) -> tuple[float, float]:
    """Returns those of `Phases.noise`, from the sub-windows' scatter about the common value."""
    elements = len(gains)
    first_subwindow = len(diagnosis.parameters) + 1
    scatter = diagnosis.influence[: 2 * elements, first_subwindow:].reshape(2, elements, -1)
    common = np.average(scatter, axis=1, weights=gains**2)
    scatter = (scatter - common[:, None]) * gains[:, None]
    gain_noise, phase_noise = np.linalg.norm(scatter, axis=(1, 2)) / (elements - 1) ** 0.5
    # The gains of a strong pilot hardly scatter, since the fit's prior holds them. So the fit's own
    # error is a floor.
    centring = (np.eye(elements) - gains**2 / elements) * gains[:, None]
    covariance = centring @ diagnosis.inverse_information[:elements, :elements] @ centring.T
    posterior_variance = abs(np.trace(covariance)) / elements * diagnosis.fit.noise
    return max(gain_noise, _SHARE_OF_POSTERIOR * math.sqrt(posterior_variance)), phase_noise


def _pooled(batches: Iterable[Windows]) -> tuple[Stream, Floats, Floats, Bits]:
    """Returns the stream, the counts and edges of all its windows as one, and its first signs."""
    stream = None
    counts = edges = np.int64(0)
    signs: list[Bits] = []
    for batch in batches:
        if stream is None:
            stream = batch.stream
        if stream.format.bank_size > 1:
            raise InputError(
                "the input was cut into several channels: record the pilot with one, or with none"
            )
        if (batch.stream.format.frequency_hz, batch.stream.format.inputs) != (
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
    """Adds what follows on from `signs` in the batch's excerpt, up to an excerpt's length."""
    fresh = batch.excerpt
    origin = following = fresh.start
    if signs:
        if signs[0].stream.format.id != fresh.stream.format.id:
            return
        origin = signs[0].start
        following = signs[-1].start + signs[-1].count
    first = following - fresh.start
    stop = min(fresh.count, origin + excerpt.SNAPSHOTS - fresh.start)
    if 0 <= first < stop:
        signs.append(fresh.cut(first, stop))
