"""The causes of error in one coordinate of a source's direction.

Each cause is a function that returns a `Term`: a 95% half-width, and any flag. `terms_of` lists
those that apply. To add a cause, write such a function, call it there, and give its name a meaning
in `core.budget.TERM_MEANINGS`.

Here a term's degrees are those of the coordinate, taken as an angle. On a line, whose coordinate is
a sine, they are degrees at broadside. `angles.py` scales them to the bearing that is reported.
"""

import math
from collections.abc import Sequence

import msgspec
import numpy as np
from msgspec.structs import replace
from scipy.special import stdtrit

from blocks.core.arrays import Floats
from blocks.core.budget import Term
from blocks.core.channel_plan import Interferer
from blocks.core.geometry import MAX_ELEMENTS
from blocks.estimation.fit.scoring import Fit
from blocks.estimation.model.unknowns import KURTOSIS, PRIOR_PRECISION
from blocks.estimation.selection.diagnosis import MISFIT_SIGMAS, Diagnosis
from blocks.estimation.selection.rivals import NORMAL_95
from blocks.estimation.statistics.pairs import hermitian

# The level of Student's quantile that covers 95%. It is a little more, since neighbouring
# sub-windows are not quite independent, and the model is chosen from the same data.
_STUDENT_LEVEL = 0.96
STUDENT_95: list[float] = stdtrit(
    np.maximum(1, np.arange(MAX_ELEMENTS)), (1 + _STUDENT_LEVEL) / 2
).tolist()
"""That quantile, by degrees of freedom."""

# The 95% quantile for a kurtosis that was not fitted. It errs one way, so its tail is longer.
_ONE_SIDED_95 = 2.2
# The bound is a floor on the noise only up to this many times the scatter, since a steady carrier
# beats the bound of a Gaussian source.
_FLOOR_OVER_SCATTER = math.sqrt(2)
# But this share of the bound is a floor in any case, for signs that do not scatter at all.
_LEAST_SHARE_OF_BOUND = 0.1
# The 95% pull of an unmodelled source, over its relative power as the residual shows it. That power
# is seen only in part, and its phase not at all.
_SECOND_SOURCE_95 = 3
# A long window finds any flaw significant. A flaw below one of the next three sizes widens the
# interval, but raises no flag. This is for the rms error of the wavefront's phases.
_FLAGGED_PHASE_RAD = math.radians(1)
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


class OutsideErrors(msgspec.Struct, frozen=True, gc=False):
    """What is known of the errors from outside the fit."""

    calibration_rad: float
    """The standard error of each element's calibrated phase."""
    site_rad: float
    """The 95% error of each phase that still echoes bring, as the calibration's pilots show."""
    relative_frequency_error: float
    """The 95% error of the source's frequency, as a share of it."""
    rounding_rad: float
    """The most by which a lock to the sample clock can round each phase."""
    interferers: Sequence[Interferer]
    kept: tuple[int, ...] | None
    """The elements that were fitted, unless all were. An interferer's phases are of them all."""


class Sensitivity(msgspec.Struct, frozen=True, gc=False):
    """How the estimate of one coordinate of one source depends on the data."""

    diagnosis: Diagnosis
    source: int
    axis: int
    influence: list[float]
    """Its row of `fit.step.sensitivities`: how far it moves with each row of X."""

    @property
    def fit(self) -> Fit:
        return self.diagnosis.fit

    @property
    def direction(self) -> Floats:
        direction: Floats = self.fit.directions[self.source]
        return direction

    @property
    def by_subwindow(self) -> list[float]:
        """Each sub-window's share of its error. Their squares sum to its sampling variance."""
        fit = self.diagnosis.fit
        first = len(fit.parameters) + 1
        return self.influence[first : first + fit.weights.pairs.subwindows]

    @property
    def by_phase(self) -> list[float]:
        """Its derivative by an error in each element's phase."""
        elements = self.diagnosis.fit.unknowns.elements
        return self.influence[elements : 2 * elements]

    @property
    def worst_phase_gain(self) -> float:
        """The most that it can move with phase errors of one radian rms."""
        by_phase = self.by_phase
        return math.sqrt(len(by_phase)) * math.hypot(*by_phase)

    @property
    def phase_slopes(self) -> Floats:
        """The derivatives of the elements' phases by the coordinate, less their mean."""
        slopes = self.fit.prediction.slopes[self.source, self.axis].imag
        return np.asarray(slopes - slopes.mean())

    @property
    def path_phases(self) -> Floats:
        """Each element's phase from its distance along the line of sight, which is not wrapped."""
        return self.fit.space.manifold.by_log_frequency(self.direction).imag


def terms_of(estimate: Sensitivity, bound: float, outside: OutsideErrors) -> list[Term]:
    """Returns the terms that apply. `bound` is the PCRLB's root if the weights reach it, or 0."""
    diagnosis = estimate.diagnosis
    hypothesis = diagnosis.fit.hypothesis
    noise = sampling(estimate, bound)
    if not noise.half_width_deg:  # the data do not bear on this coordinate at all
        noise = _term("sampling", math.tau)
    terms = [noise, envelope(estimate)]

    misfits = []
    if diagnosis.phases.sigmas > MISFIT_SIGMAS:
        misfits.append(wavefront(estimate, outside))
    if diagnosis.residual.sigmas > MISFIT_SIGMAS:
        misfits.append(residual(estimate, outside, noise))
    for misfit in misfits:
        # A misfit that a lock explains lies within the rounding's own bound.
        is_rounding = misfit.flag == "locked_tone"
        terms.append(replace(misfit, half_width_deg=0.0) if is_rounding else misfit)

    if hypothesis.sources > 1 and not hypothesis.in_turns:
        terms.append(beat(estimate, noise, has_misfit=bool(misfits)))
    if outside.calibration_rad:
        terms.append(calibration(estimate, outside))
    if outside.site_rad:
        terms.append(site(estimate, outside, misfits))
    if diagnosis.fit.space.geometry.response:
        terms.append(response(estimate, misfits))
    if outside.relative_frequency_error:
        terms.append(wavelength(estimate, outside))
    if outside.interferers:
        terms.append(interference(estimate, outside))
    if outside.rounding_rad:
        terms.append(rounding(estimate, outside, terms))
    return terms


def total(terms: Sequence[Term]) -> float:
    """Returns the terms' joint half-width, in the coordinate's own units."""
    return math.radians(math.hypot(*[term.half_width_deg for term in terms]))


def random_terms(terms: Sequence[Term]) -> list[Term]:
    """Returns those that are quantiles of a random error, and not hard limits."""
    return [term for term in terms if term.name != "rounding"]


def sampling(estimate: Sensitivity, bound: float) -> Term:
    """Returns the error from noise: Student's t times the scatter of the sub-windows' estimates.

    That scatter is itself noisy, so the bound, or else the effect of one count, is its floor.
    """
    by_subwindow = estimate.by_subwindow
    scatter = math.hypot(*by_subwindow)
    if bound:
        floor = min(bound, max(_FLOOR_OVER_SCATTER * scatter, _LEAST_SHARE_OF_BOUND * bound))
    else:
        floor = estimate.worst_phase_gain / estimate.diagnosis.fit.weights.pairs.snapshots
    return _term("sampling", max(STUDENT_95[len(by_subwindow) - 1] * scatter, NORMAL_95 * floor))


def envelope(estimate: Sensitivity) -> Term:
    """Returns the error from each kurtosis being other than the model has it, as far as the data
    leave that open. A keyed source may also be weaker and on for longer, which only the fit's
    priors settle."""
    diagnosis = estimate.diagnosis
    hypothesis = diagnosis.fit.hypothesis
    unknowns = diagnosis.fit.unknowns
    influence = estimate.influence
    errors = []
    if hypothesis.duty:
        from_priors = unknowns.amplitudes + (unknowns.kurtoses if hypothesis.envelope else [])
        for u in from_priors:
            errors.append(NORMAL_95 * influence[u] / math.sqrt(unknowns.limits[PRIOR_PRECISION, u]))
    elif not diagnosis.is_envelope_known:
        for u, (mean, variance) in zip(unknowns.kurtoses, diagnosis.kurtoses, strict=True):
            if hypothesis.envelope:
                errors.append(NORMAL_95 * influence[u] * math.sqrt(variance))
            else:  # the fit has taken it to be 0
                errors.append(_ONE_SIDED_95 * influence[u] * math.sqrt(variance + mean**2))
    return _term("envelope", math.hypot(*errors))


def wavefront(estimate: Sensitivity, outside: OutsideErrors) -> Term:
    """Returns the error from a wavefront that is not plane.

    Whatever distorted it also tilted it, and the tilt cannot be seen. It is taken as one more draw
    like the distortions that can be: the smoothest, as multipath gives, or all of them, as cables
    and coupling give, whichever is wider.
    """
    fit = estimate.fit
    snrs = np.abs(fit.prediction.incident[estimate.source]) ** 2
    coherences = snrs / (1 + snrs)
    weights = np.sqrt(coherences / coherences.sum())
    distortion, smoothest = _distortion(estimate, weights)

    rms_rad = math.sqrt(distortion @ distortion)
    freedom = max(1, fit.unknowns.elements - 2)
    like_all = STUDENT_95[freedom] * rms_rad / math.sqrt(freedom)
    smooth_rms_rad = math.hypot(*smoothest) / math.sqrt(max(1, len(smoothest)))
    like_smoothest = STUDENT_95[len(smoothest)] * smooth_rms_rad
    slopes = estimate.phase_slopes
    rms_slope = float(np.linalg.norm((slopes - slopes @ weights**2) * weights)) + 1e-12
    return Term(
        "wavefront",
        math.degrees(max(like_all, like_smoothest) / rms_slope),
        _misfit_flag(rms_rad, _FLAGGED_PHASE_RAD, outside),
        pattern=tuple((distortion / (rms_rad + 1e-12)).tolist()),
    )


def _distortion(estimate: Sensitivity, weights: Floats) -> tuple[Floats, list[float]]:
    """Returns the weighted phase errors, less their level and tilt, and their components along the
    smoothest other polynomials over the aperture. Gram and Schmidt's method makes those orthogonal.
    """
    fit = estimate.fit
    across = estimate.phase_slopes
    if fit.space.is_sky:
        along = fit.prediction.slopes[estimate.source, estimate.axis - 1].imag
    else:
        along = estimate.path_phases
    x = across / (np.abs(across).max() + 1e-12)
    y = along / (np.abs(along).max() + 1e-12)
    polynomials = np.array([np.ones_like(x), x, y, x * x, x * y, x**3, y * y]) * weights
    most_smooth = 2 if fit.space.geometry.is_linear else 3

    distortion = estimate.diagnosis.phase_errors_rad * weights
    smoothest: list[float] = []
    for index, polynomial in enumerate(polynomials):
        norm = math.sqrt(polynomial @ polynomial)
        if norm <= 1e-6:  # on this array it repeats the earlier ones
            continue
        unit = polynomial / norm
        polynomials[index + 1 :] -= np.outer(polynomials[index + 1 :] @ unit, unit)
        if index < 2:  # the level and the tilt
            distortion = distortion - (distortion @ unit) * unit
        elif len(smoothest) < most_smooth:
            smoothest.append(float(distortion @ unit))
    return distortion, smoothest


def residual(estimate: Sensitivity, outside: OutsideErrors, noise: Term) -> Term:
    """Returns the error from whatever no error of the elements explains.

    That may be an emitter that the model lacks. At a relative power r, it can turn each phase by
    about r radians. Where several sources have been counted, it is taken as more noise instead.
    """
    fit = estimate.fit
    share = residual_share(estimate.diagnosis, estimate.source)
    flagged_share = _FLAGGED_RESIDUAL
    if fit.hypothesis.sources == 1:
        half_width = _SECOND_SOURCE_95 * share * estimate.worst_phase_gain
    else:
        test = estimate.diagnosis.residual
        half_width = total([noise]) * math.sqrt(test.power / max(test.scatter, 1e-9))
        # The response errs differently towards each source, which the elements' errors cannot fit.
        measured_uncertainty_rad = fit.space.response_towards(
            estimate.direction
        ).measured_uncertainty_rad
        flagged_share += _SECOND_SOURCE_95 * measured_uncertainty_rad
    return _term("residual", half_width, _misfit_flag(share, flagged_share, outside))


def residual_share(diagnosis: Diagnosis, source: int) -> float:
    """Returns the size of the unexplained residual, over that of this source's statistics."""
    fit = diagnosis.fit
    elements = fit.unknowns.elements
    # The derivatives by phase are about as large as the statistics, and each pair is in two.
    power_of_all = fit.gram.diagonal()[elements : 2 * elements].sum() / 2
    share_of_all = math.sqrt(diagnosis.residual.power / power_of_all)
    return share_of_all * math.hypot(*fit.snrs) / fit.snrs[source]


def beat(estimate: Sensitivity, noise: Term, has_misfit: bool) -> Term:
    """Returns the error from two strong sources that round each other's phases.

    The model averages over the phase between two sources, but PSK on one carrier has only a few
    such phases. The error is greatest for equal powers, and falls quickly as they part.
    """
    fit = estimate.fit
    if not (has_misfit or fit.sources[:, KURTOSIS].any()):
        return Term("beat")
    snr = fit.snrs[estimate.source]
    other_snr = max(each for d, each in enumerate(fit.snrs) if d != estimate.source)
    beat_depth = 2 * math.sqrt(snr * other_snr) / (1 + sum(fit.snrs))
    error_rad = _BEAT_RAD * beat_depth**4 * math.sqrt(other_snr / snr)
    half_width = error_rad / (math.hypot(*estimate.phase_slopes) + 1e-12)
    if not has_misfit:
        half_width = min(half_width, _UNNOTICED_BEAT * total([noise]))
    return _term("beat", half_width)


def calibration(estimate: Sensitivity, outside: OutsideErrors) -> Term:
    """Returns the error from independent errors in the elements' calibrated phases."""
    sigma = outside.calibration_rad * math.hypot(*estimate.by_phase)
    return _term("calibration", NORMAL_95 * sigma)


def site(estimate: Sensitivity, outside: OutsideErrors, misfits: list[Term]) -> Term:
    """Returns the error from the site's still echoes, less `misfits`, which measure the same."""
    expected = outside.site_rad * math.hypot(*estimate.by_phase)
    return _term("site", math.sqrt(max(0.0, expected**2 - total(misfits) ** 2)))


def response(estimate: Sensitivity, misfits: list[Term]) -> Term:
    """Returns the error from the antennas' response, less `misfits`, which measure the same.

    It is the response's stated uncertainty, raised if this window's phases depart from it by more.
    """
    fit = estimate.fit
    antennas = fit.space.response_towards(estimate.direction)
    by_gain_and_phase = np.reshape(estimate.influence[: 2 * fit.unknowns.elements], (2, -1))
    if antennas.gains:  # the same error is a larger share of a low gain
        by_gain_and_phase = by_gain_and_phase / antennas.gains
    phases = estimate.diagnosis.phases
    excess = max(0.0, phases.power / phases.expected - 1)
    weight = phases.dimensions / (_RESPONSE_PRIOR_FREEDOM + phases.dimensions)
    variance_rad2 = (
        antennas.uncertainty_rad**2 + antennas.measured_uncertainty_rad**2 * excess * weight
    )
    square = NORMAL_95**2 * variance_rad2 * float(np.vdot(by_gain_and_phase, by_gain_and_phase))
    half_width = math.sqrt(max(0.0, square - total(misfits) ** 2))
    return _term("response", half_width, None if antennas.is_covered else "uncalibrated")


def wavelength(estimate: Sensitivity, outside: OutsideErrors) -> Term:
    """Returns the error from the source's frequency, in proportion to which all phases grow."""
    by_log_frequency = float(estimate.path_phases @ estimate.by_phase)
    return _term("wavelength", outside.relative_frequency_error * abs(by_log_frequency))


def interference(estimate: Sensitivity, outside: OutsideErrors) -> Term:
    """Returns the error from interferers, each of which pulls as far as its share allows."""
    errors = []
    for interferer in outside.interferers:
        by_pair = hermitian((1j * np.sin(interferer.phases_rad)).view(float)).imag
        if outside.kept:
            by_pair = by_pair[np.ix_(outside.kept, outside.kept)]
        relative_power = interferer.share / (1 - interferer.share)
        errors.append(relative_power * (by_pair.mean(axis=1) @ estimate.by_phase))
    return _term("interference", math.hypot(*errors))


def rounding(estimate: Sensitivity, outside: OutsideErrors, others: list[Term]) -> Term:
    """Returns the error from a signal that is locked to the sample clock.

    The greatest tilt that rounded phases can give is a limit, and no quantile. So the term is sized
    to add that tilt to the `others`' half-width, and not to its square.
    """
    slopes = estimate.phase_slopes
    tilt = outside.rounding_rad * float(np.abs(slopes).sum() / (slopes @ slopes + 1e-12))
    rest = total(others)
    is_flagged = outside.rounding_rad > _FLAGGED_ROUNDING_RAD and tilt > rest
    half_width = math.sqrt(tilt * (tilt + 2 * rest))
    return _term("rounding", half_width, "locked_tone" if is_flagged else None)


def _term(name: str, half_width: float, flag: str | None = None) -> Term:
    """Returns the term for a half-width in the coordinate's own units."""
    return Term(name, math.degrees(half_width), flag)


def _misfit_flag(size_rad: float, flagged_rad: float, outside: OutsideErrors) -> str | None:
    """Returns the flag for a misfit of that size, if it is large enough for one."""
    if size_rad < flagged_rad:
        return None
    rounding_of_a_pair = 2 * outside.rounding_rad
    return "locked_tone" if size_rad < rounding_of_a_pair else "poor_fit"
