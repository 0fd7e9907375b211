"""The rules that free parameters: the kurtoses, the duties, and the elements' gains and phases."""

import math

from blocks.core.arrays import Floats
from blocks.estimation.fit import starts
from blocks.estimation.model.unknowns import KURTOSIS, Hypothesis
from blocks.estimation.selection.diagnosis import FREEING_SIGMAS, Diagnosis
from blocks.estimation.selection.fitter import Fitter
from blocks.kernels.jit import array_helper, helper

# A source is fitted as Gaussian while the probability of that is above this. The budget's term for
# the envelope covers the rest.
_LEAST_GAUSSIAN_PROBABILITY = 0.05
# The calibration error above which a residual frees the phases too. Errors that it excuses may then
# be too large to be linear. It is empirical: `response`, the rows of 4 pilots.
_LINEAR_PHASE_RAD = 0.03


def called_for(fitter: Fitter, best: Diagnosis, tried: set[Hypothesis]) -> Hypothesis:
    """Returns the hypothesis that this fit's tests call for, which may be its own."""
    current = best.fit.hypothesis
    observation = fitter.observation
    # The duties go first, since free gains can mimic keying.
    if not current.duty and (observation.is_keyed(current.sources) or seems_keyed(best)):
        can_fit_envelope = observation.pairs.elements > 2 or fitter.assumptions.signal == "auto"
        keyed = current._replace(duty=True, envelope=current.envelope or can_fit_envelope)
        if keyed not in tried:
            return keyed

    return called_for_if_steady(best, fitter.phase_error_rad)


@helper
def called_for_if_steady(best: Diagnosis, phase_error_rad: float) -> Hypothesis:
    """Returns the same, with the duties left as they are."""
    sources, amplitude, had_envelope, duty, had_gains, had_phases, in_turns = best.fit.hypothesis
    has_residual = best.residual.sigmas > FREEING_SIGMAS
    gains = best.gains.sigmas > FREEING_SIGMAS
    phases = best.phases.sigmas > FREEING_SIGMAS
    if sources == 1:
        # These stay free. With several sources, they may only have stood in for the latest one.
        gains = gains or had_gains
        phases = phases or had_phases
        # At a high SNR, uneven gains are far from linear, and may show only in the residual.
        gains = gains or has_residual
        phases = phases or (has_residual and phase_error_rad > _LINEAR_PHASE_RAD)
    has_misfit = has_residual or gains or phases or not best.fit.has_converged
    may_not_be_gaussian = has_misfit or not is_gaussian(best)
    envelope = had_envelope or (may_not_be_gaussian and not best.is_envelope_known)
    return Hypothesis(sources, amplitude, envelope, duty, gains, phases, in_turns)


@helper
def is_gaussian(best: Diagnosis) -> bool:
    """Returns whether the kurtoses may stay as they are."""
    return best.is_envelope_known or best.gaussian_probability > _LEAST_GAUSSIAN_PROBABILITY


@helper
def is_envelope_due(best: Diagnosis) -> bool:
    """Returns whether the kurtoses are still held, though they may not stay as they are."""
    return not (best.fit.hypothesis.envelope or is_gaussian(best))


@array_helper
def start_for(wanted: Hypothesis, best: Diagnosis) -> Floats:
    """Returns the parameters from which to fit `wanted`, which has the same number of sources."""
    fit = best.fit
    elements = fit.unknowns.elements
    parameters = best.at_mean_kurtoses if wanted.envelope and not wanted.duty else fit.parameters
    start = parameters.copy()
    if fit.hypothesis.gains and not wanted.gains:
        start[:elements] = 0
    if fit.hypothesis.phases and not wanted.phases:
        start[elements : 2 * elements] = 0
    return start


def fit_keyed(fitter: Fitter, wanted: Hypothesis, steady: Diagnosis) -> Diagnosis:
    """Returns the fit with the duties free. Several sources overlap by chance or take turns."""
    start = starts.keyed(steady.fit)
    fits = [fitter.solve(wanted._replace(in_turns=False), start.copy())]
    if wanted.sources > 1:
        fits.append(fitter.solve(wanted._replace(in_turns=True), start.copy()))
    return fitter.diagnose(min(fits, key=lambda fit: fit.misfit))


def shows_the_duties(keyed: Diagnosis, steady: Diagnosis) -> bool:
    """Returns whether the new parameters take more than their share of the noise or the misfit."""
    added = max(1, len(keyed.fit.unknowns.free) - len(steady.fit.unknowns.free))
    noise = max(keyed.noise, keyed.residual.power / max(1.0, keyed.residual.dimensions))
    # This is Fisher's approximation to the quantile of χ².
    chi_square = (math.sqrt(added - 0.5) + FREEING_SIGMAS / math.sqrt(2)) ** 2
    return steady.fit.misfit - keyed.fit.misfit > chi_square * noise


def is_known_to_be_keyed(fitter: Fitter, keyed: Diagnosis, steady: Diagnosis) -> bool:
    """Returns whether a lone source keeps its duty even if that fits no better. It does if the
    signs show keying, or if the duty explains what had looked like uneven gains."""
    if keyed.fit.hypothesis.sources > 1:
        return False
    explains_gains = steady.gains.sigmas > FREEING_SIGMAS > keyed.gains.sigmas
    return fitter.observation.is_keyed(sources=1) or explains_gains


@helper
def seems_keyed(best: Diagnosis) -> bool:
    """Returns whether some source's kurtosis is surely higher than a steady one's can be."""
    highest = best.fit.parameters[KURTOSIS] if best.is_envelope_known else 0.0
    return bool(best.least_kurtosis > highest)
