"""The causes of error in one coordinate of a source's direction.

Each cause is a function that returns a 95% half-width in the coordinate's own units. `fill_terms`
lists those that apply, with their flags. It is compiled, and serves the first pass and selection
alike. To add a cause, write such a function, call it there, and give it a place in `NAMES` and a
meaning in `core.budget.TERM_MEANINGS`.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from blocks.core.arrays import Floats, Indices, Matrix, Vector
from blocks.core.budget import Term
from blocks.core.geometry import MAX_ELEMENTS
from blocks.estimation.budget.echo import tilt_by_an_echo
from blocks.estimation.budget.wavefront import distortion_of
from blocks.estimation.fit.scoring import Fit
from blocks.estimation.model.manifold import (
    FIRST_GAIN,
    IS_COVERED,
    MEASURED_UNCERTAINTY,
    UNCERTAINTY,
    Manifold,
    antennas_row,
    path_phase,
)
from blocks.estimation.model.unknowns import (
    KURTOSIS,
    LOG_AMPLITUDE,
    LOG_DUTY,
    PRIOR_PRECISION,
    SCALE,
    index_of,
)
from blocks.estimation.selection.diagnosis import MISFIT_SIGMAS, Diagnosis
from blocks.estimation.selection.envelope import MEAN, VARIANCE
from blocks.estimation.selection.rivals import NORMAL_95
from blocks.kernels.algebra import dot, norm
from blocks.kernels.jit import helper, lean_kernel

NAMES = (
    "sampling",
    "envelope",
    "wavefront",
    "residual",
    "multipath",
    "beat",
    "calibration",
    "site",
    "response",
    "wavelength",
    "interference",
    "rounding",
)
"""The causes, in the order of the indices below. Every budget has the first two."""
_SAMPLING, _ENVELOPE, _WAVEFRONT, _RESIDUAL, _MULTIPATH, _BEAT, _CALIBRATION = range(7)
_SITE, _RESPONSE, _WAVELENGTH, _INTERFERENCE, _ROUNDING = range(7, len(NAMES))
_FLAGS = (None, "poor_fit", "locked_tone", "uncalibrated")
_NO_FLAG, _POOR_FIT, _LOCKED_TONE, _UNCALIBRATED = range(len(_FLAGS))

# The level of Student's quantile that covers 95%. It is a little more, since neighbouring
# sub-windows are not quite independent, and the model is chosen from the same data.
_STUDENT_LEVEL = 0.96
STUDENT_95: Floats = stdtrit(np.maximum(1, np.arange(MAX_ELEMENTS)), (1 + _STUDENT_LEVEL) / 2)
"""That quantile, by degrees of freedom."""

# The 95% quantile for a kurtosis that was not fitted. It errs one way, so its tail is longer.
_ONE_SIDED_95 = 2.2
# The bound is a floor on the noise only up to this many times the scatter, since a steady carrier
# beats the bound of a Gaussian source.
_FLOOR_OVER_SCATTER = math.sqrt(2)
# But this share of the bound is a floor in any case, for signs that do not scatter at all.
_LEAST_SHARE_OF_BOUND = 0.1
# The significance from which an echo is allowed for, on up to so many elements. Larger arrays see
# any echo plainly, and the work grows as their cube.
_ECHO_SIGMAS = 2.8
_FEW_ELEMENTS = 16
# The 95% pull of an unmodelled source, over its relative power as the residual shows it. That power
# is seen only in part, and its phase not at all.
_SECOND_SOURCE_95 = 3
# A long window finds any flaw significant. A flaw below one of the next sizes widens the
# interval, but raises no flag. This is for the rms error of the wavefront's phases.
_FLAGGED_PHASE_RAD = math.radians(1)
# These are for an echo's tilt: as an rms phase, and in half-widths of the noise.
_FLAGGED_TILT_RAD = 0.1
_FLAGGED_ECHO_NOISES = 5
# This is for the residual, as a share of the source's own statistics.
_FLAGGED_RESIDUAL = 0.02
# This is for the most by which a locked signal's phases can be rounded.
_FLAGGED_ROUNDING_RAD = math.radians(1.5)
# The 95% phase error that two equal QPSK signals with no noise give each other.
_BEAT_RAD = 0.1
# The most that a beat can pull, in half-widths of the noise, without making the fit poor.
_UNNOTICED_BEAT = 2.5
# The weight of a response's stated uncertainty against this window's phases, in degrees of freedom.
_RESPONSE_PRIOR_FREEDOM = 2


class OutsideErrors(NamedTuple):
    """What is known of the errors from outside the fit."""

    calibration_rad: float
    """The standard error of each element's calibrated phase."""
    site_rad: float
    """The 95% error of each phase that still echoes bring, as the calibration's pilots show."""
    relative_frequency_error: float
    """The 95% error of the source's frequency, as a share of it."""
    rounding_rad: float
    """The most by which a lock to the sample clock can round each phase."""
    pulls_rad: Matrix
    """[interferer, element]: how far each can turn the phase of each element that was fitted."""


class Sensitivity(NamedTuple):
    """How the estimate of one coordinate of one source depends on the data."""

    diagnosis: Diagnosis
    source: int
    axis: int
    influence: Vector
    """Its row of `fit.step.sensitivities`: how far it moves with each row of X. Those are the
    elements' gains and phases, the sources' parameters, the residual, and each sub-window."""


class Terms(NamedTuple):
    """One coordinate's terms, by their places in `NAMES`."""

    half_widths: Vector
    flags: Indices
    pattern: Vector
    """For a distorted wavefront, the elements' phase errors as a unit vector."""

    @classmethod
    def empty(cls, elements: int) -> "Terms":
        return cls(np.zeros(len(NAMES)), np.zeros(len(NAMES), np.int64), np.zeros(elements))


def listed(half_widths_deg: list[float], flags: list[int], pattern: Floats) -> list[Term]:
    """Returns the fields of `Terms` as the terms that apply."""
    terms = [
        Term("sampling", half_widths_deg[_SAMPLING]),
        Term("envelope", half_widths_deg[_ENVELOPE]),
    ]
    if any(half_widths_deg[_WAVEFRONT:]) or any(flags):
        for index in range(_WAVEFRONT, len(NAMES)):
            if half_widths_deg[index] or flags[index]:
                its_pattern = tuple(pattern.tolist()) if index == _WAVEFRONT else ()
                flag = _FLAGS[flags[index]]
                terms.append(Term(NAMES[index], half_widths_deg[index], flag, its_pattern))
    return terms


@lean_kernel
def fill_terms(
    terms: Terms, estimate: Sensitivity, manifold: Manifold, bound: float, outside: OutsideErrors
) -> None:
    """Fills in those that apply. `bound` is the PCRLB's root if the weights reach it, or else 0."""
    diagnosis = estimate.diagnosis
    fit = diagnosis.fit
    first = index_of(fit.unknowns, estimate.source, 0)
    direction = fit.parameters[first : first + fit.unknowns.axes]
    antennas = manifold.antennas[antennas_row(manifold, direction[0])]
    widths, flags, pattern = terms
    for index in range(len(NAMES)):
        widths[index] = 0.0
        flags[index] = _NO_FLAG

    noise = sampling(estimate, bound) or math.tau  # else the data do not bear on it at all
    widths[_SAMPLING] = noise
    widths[_ENVELOPE] = envelope(estimate)
    is_distorted = diagnosis.phases.sigmas > MISFIT_SIGMAS
    if is_distorted:
        widths[_WAVEFRONT], rms_rad = _wavefront(estimate, manifold, direction, pattern)
        flags[_WAVEFRONT] = _misfit_flag(rms_rad, _FLAGGED_PHASE_RAD, outside)
    has_residual = diagnosis.residual.sigmas > MISFIT_SIGMAS
    if has_residual:
        widths[_RESIDUAL], flags[_RESIDUAL] = _residual(estimate, outside, noise, antennas)
    misfit = math.hypot(widths[_WAVEFRONT], widths[_RESIDUAL])
    if _may_have_an_echo(diagnosis, outside):
        tilt = tilt_by_an_echo(diagnosis, manifold, direction, estimate.axis, antennas[UNCERTAINTY])
        widths[_MULTIPATH] = _beyond(tilt, misfit)
        if widths[_MULTIPATH] > _FLAGGED_ECHO_NOISES * noise:
            tilt_rad = tilt / fit.unknowns.limits[SCALE, first]
            flags[_MULTIPATH] = _misfit_flag(tilt_rad, _FLAGGED_TILT_RAD, outside)
        misfit = max(misfit, tilt)
    for index in (_WAVEFRONT, _RESIDUAL):
        if flags[index] == _LOCKED_TONE:  # it lies within the rounding's own bound
            widths[index] = 0.0

    if fit.hypothesis.sources > 1 and not fit.hypothesis.in_turns:
        widths[_BEAT] = _beat(estimate, noise, is_distorted or has_residual)
    widths[_CALIBRATION] = NORMAL_95 * outside.calibration_rad * _phase_gain(estimate)
    widths[_SITE] = _beyond(outside.site_rad * _phase_gain(estimate), misfit)
    if antennas[UNCERTAINTY]:
        widths[_RESPONSE] = _beyond(_response(estimate, antennas), misfit)
        flags[_RESPONSE] = _NO_FLAG if antennas[IS_COVERED] else _UNCALIBRATED
    if outside.relative_frequency_error:  # all phases grow in proportion to the frequency
        by_log_frequency = 0.0
        for k in range(len(pattern)):
            by_its_phase = estimate.influence[len(pattern) + k]
            by_log_frequency += by_its_phase * path_phase(manifold, direction, k)
        widths[_WAVELENGTH] = outside.relative_frequency_error * abs(by_log_frequency)
    for n in range(len(outside.pulls_rad)):
        pull = dot(outside.pulls_rad[n], estimate.influence[len(pattern) :])
        widths[_INTERFERENCE] = math.hypot(widths[_INTERFERENCE], pull)
    if outside.rounding_rad:
        widths[_ROUNDING], flags[_ROUNDING] = _rounding(
            estimate, outside, norm(widths, 0, len(widths))
        )


def total(terms: list[Term]) -> float:
    """Returns the joint half-width of listed terms, in the coordinate's own units."""
    return math.radians(math.hypot(*[term.half_width_deg for term in terms]))


def random_terms(terms: list[Term]) -> list[Term]:
    """Returns those that are quantiles of a random error, and not hard limits."""
    return [term for term in terms if term.name != "rounding"]


@helper
def sampling(estimate: Sensitivity, bound: float) -> float:
    """Returns the error from noise: Student's t times the scatter of the sub-windows' estimates.

    That scatter is itself noisy, so the bound, or else the effect of one count, is its floor.
    """
    fit = estimate.diagnosis.fit
    scatter = norm(estimate.influence, len(fit.parameters) + 1, fit.subwindows)
    if bound:
        floor = min(bound, max(_FLOOR_OVER_SCATTER * scatter, _LEAST_SHARE_OF_BOUND * bound))
    else:
        floor = _worst_phase_gain(estimate) / fit.snapshots
    return float(max(STUDENT_95[fit.subwindows - 1] * scatter, NORMAL_95 * floor))


@helper
def envelope(estimate: Sensitivity) -> float:
    """Returns the error from each kurtosis being other than the model has it, as far as the data
    leave that open. A keyed source may also be weaker and on for longer, which only the fit's
    priors settle."""
    diagnosis = estimate.diagnosis
    hypothesis = diagnosis.fit.hypothesis
    unknowns = diagnosis.fit.unknowns
    square = 0.0
    for d in range(unknowns.sources):
        kurtosis = index_of(unknowns, d, KURTOSIS)
        by_kurtosis = estimate.influence[kurtosis]
        mean = diagnosis.kurtoses[d, MEAN]
        variance = diagnosis.kurtoses[d, VARIANCE]
        if hypothesis.duty:
            amplitude = index_of(unknowns, d, LOG_AMPLITUDE)
            by_amplitude = estimate.influence[amplitude]
            square += (NORMAL_95 * by_amplitude) ** 2 / unknowns.limits[PRIOR_PRECISION, amplitude]
            if hypothesis.envelope:
                square += (NORMAL_95 * by_kurtosis) ** 2 / unknowns.limits[
                    PRIOR_PRECISION, kurtosis
                ]
        elif hypothesis.envelope:
            square += (NORMAL_95 * by_kurtosis) ** 2 * variance
        elif not diagnosis.is_envelope_known:  # the fit has taken it to be 0
            square += (_ONE_SIDED_95 * by_kurtosis) ** 2 * (variance + mean**2)
    return math.sqrt(square)


@helper
def _wavefront(
    estimate: Sensitivity, manifold: Manifold, direction: Floats, pattern: Floats
) -> tuple[float, float]:
    """Returns the error from a wavefront that is not plane, and the rms of its phase errors. It
    fills `pattern` with those, as a unit vector.

    Whatever distorted it also tilted it, and the tilt cannot be seen. It is taken as one more draw
    like the distortions that can be: the smoothest, as multipath gives, and all of them, as cables
    and coupling give. A real site has both.
    """
    fit = estimate.diagnosis.fit
    seen = distortion_of(fit, manifold, direction, estimate.source, estimate.axis, pattern)
    freedom = max(1, fit.unknowns.elements - 2)
    like_all = STUDENT_95[freedom] * seen.rms_rad / math.sqrt(freedom)
    like_smoothest = STUDENT_95[seen.smooth_shapes] * seen.smooth_rms_rad
    return math.hypot(like_all, like_smoothest) / seen.rms_slope, seen.rms_rad


@helper
def _may_have_an_echo(diagnosis: Diagnosis, outside: OutsideErrors) -> bool:
    """Returns whether a lone source's gains or phases show any sign of one. A lock mimics those."""
    unknowns = diagnosis.fit.unknowns
    if unknowns.sources > 1 or diagnosis.phases.dimensions < 1 or outside.rounding_rad:
        return False
    least_sigmas = _ECHO_SIGMAS if unknowns.elements <= _FEW_ELEMENTS else MISFIT_SIGMAS
    return max(diagnosis.gains.sigmas, diagnosis.phases.sigmas) > least_sigmas


@helper
def _residual(
    estimate: Sensitivity, outside: OutsideErrors, noise: float, antennas: Floats
) -> tuple[float, int]:
    """Returns the error from whatever no error of the elements explains, and its flag.

    That may be an emitter that the model lacks. At a relative power r, it can turn each phase by
    about r radians. Where several sources have been counted, it is taken as more noise instead.
    """
    share = residual_share(estimate.diagnosis, estimate.source)
    flagged_share = _FLAGGED_RESIDUAL
    if estimate.diagnosis.fit.hypothesis.sources == 1:
        half_width = _SECOND_SOURCE_95 * share * _worst_phase_gain(estimate)
    else:
        test = estimate.diagnosis.residual
        half_width = noise * math.sqrt(test.power / max(test.scatter, 1e-9))
        # The response errs differently towards each source, which the elements' errors cannot fit.
        flagged_share += _SECOND_SOURCE_95 * antennas[MEASURED_UNCERTAINTY]
    return half_width, _misfit_flag(share, flagged_share, outside)


@helper
def residual_share(diagnosis: Diagnosis, source: int) -> float:
    """Returns the size of the unexplained residual, over that of this source's statistics."""
    fit = diagnosis.fit
    elements = fit.unknowns.elements
    # The derivatives by phase are about as large as the statistics, and each pair is in two.
    power_of_all = 0.0
    for u in range(elements, 2 * elements):
        power_of_all += fit.gram[u, u] / 2
    squared_snrs = 0.0
    for d in range(fit.unknowns.sources):
        squared_snrs += _snr(fit, d) ** 2
    return math.sqrt(diagnosis.residual.power / power_of_all * squared_snrs) / _snr(fit, source)


@helper
def _beat(estimate: Sensitivity, noise: float, has_misfit: bool) -> float:
    """Returns the error from two strong sources that round each other's phases.

    The model averages over the phase between two sources, but PSK on one carrier has only a few
    such phases. The error is greatest for equal powers, and falls quickly as they part.
    """
    fit = estimate.diagnosis.fit
    are_gaussian = True
    total_snr = other_snr = 0.0
    for d in range(fit.unknowns.sources):
        are_gaussian = are_gaussian and not fit.parameters[index_of(fit.unknowns, d, KURTOSIS)]
        total_snr += _snr(fit, d)
        if d != estimate.source:
            other_snr = max(other_snr, _snr(fit, d))
    if are_gaussian and not has_misfit:
        return 0.0
    snr = _snr(fit, estimate.source)
    beat_depth = 2 * math.sqrt(snr * other_snr) / (1 + total_snr)
    error_rad = _BEAT_RAD * beat_depth**4 * math.sqrt(other_snr / snr)
    _, squared_slopes = _sums_of_slopes(estimate)
    half_width = error_rad / (math.sqrt(squared_slopes) + 1e-12)
    return half_width if has_misfit else min(half_width, _UNNOTICED_BEAT * noise)


@helper
def _response(estimate: Sensitivity, antennas: Floats) -> float:
    """Returns the error from the antennas' response.

    It is the response's stated uncertainty, raised if this window's phases depart from it by more.
    """
    elements = estimate.diagnosis.fit.unknowns.elements
    squared_gain = 0.0
    for u in range(2 * elements):  # the same error is a larger share of an antenna's low gain
        squared_gain += (estimate.influence[u] / antennas[FIRST_GAIN + u % elements]) ** 2
    phases = estimate.diagnosis.phases
    excess = max(0.0, phases.power / phases.expected - 1)
    weight = phases.dimensions / (_RESPONSE_PRIOR_FREEDOM + phases.dimensions)
    variance_rad2 = (
        antennas[UNCERTAINTY] ** 2 + antennas[MEASURED_UNCERTAINTY] ** 2 * excess * weight
    )
    return NORMAL_95 * math.sqrt(variance_rad2 * squared_gain)


@helper
def _rounding(estimate: Sensitivity, outside: OutsideErrors, rest: float) -> tuple[float, int]:
    """Returns the error from a signal that is locked to the sample clock, and its flag.

    The greatest tilt that rounded phases can give is a limit, and no quantile. So the term is sized
    to add that tilt to the half-width of the `rest`, and not to its square.
    """
    absolute_slopes, squared_slopes = _sums_of_slopes(estimate)
    tilt = outside.rounding_rad * absolute_slopes / (squared_slopes + 1e-12)
    is_flagged = outside.rounding_rad > _FLAGGED_ROUNDING_RAD and tilt > rest
    return math.sqrt(tilt * (tilt + 2 * rest)), _LOCKED_TONE if is_flagged else _NO_FLAG


@helper
def _beyond(half_width: float, misfit: float) -> float:
    """Returns an expected error, less the `misfit` terms, which have measured the same."""
    return math.sqrt(max(0.0, half_width**2 - misfit**2))


@helper
def _misfit_flag(size_rad: float, flagged_rad: float, outside: OutsideErrors) -> int:
    """Returns the flag for a misfit of that size, if it is large enough for one."""
    if size_rad < flagged_rad:
        return _NO_FLAG
    rounding_of_a_pair = 2 * outside.rounding_rad
    return _LOCKED_TONE if size_rad < rounding_of_a_pair else _POOR_FIT


@helper
def _phase_gain(estimate: Sensitivity) -> float:
    """Returns its standard error, if each element's phase has one of a radian."""
    elements = estimate.diagnosis.fit.unknowns.elements
    return norm(estimate.influence, elements, elements)


@helper
def _worst_phase_gain(estimate: Sensitivity) -> float:
    """Returns the most that it can move with phase errors of one radian rms."""
    return math.sqrt(estimate.diagnosis.fit.unknowns.elements) * _phase_gain(estimate)


@helper
def _sums_of_slopes(estimate: Sensitivity) -> tuple[float, float]:
    """Returns Σ |s| and Σ s², for the phases' derivatives s by the coordinate, less their mean."""
    slopes = estimate.diagnosis.fit.prediction.slopes[estimate.source, estimate.axis]
    mean = absolute = squared = 0.0
    for k in range(len(slopes)):
        mean += slopes[k].imag / len(slopes)
    for k in range(len(slopes)):
        absolute += abs(slopes[k].imag - mean)
        squared += (slopes[k].imag - mean) ** 2
    return absolute, squared


@helper
def _snr(fit: Fit, source: int) -> float:
    """Returns that source's entry of `Fit.snrs`."""
    log_amplitude = fit.parameters[index_of(fit.unknowns, source, LOG_AMPLITUDE)]
    return math.exp(2 * log_amplitude + fit.parameters[index_of(fit.unknowns, source, LOG_DUTY)])
