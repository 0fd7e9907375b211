"""The first fit of one source: from the window before if it can be, and otherwise afresh.

Each function takes a `fitter` and its function `fit`. Python gives it a `Fitter`, and the compiled
first pass a `LoneFitter`, so that both follow these same steps.
"""

from collections.abc import Callable
from typing import TypeVar

from blocks.core.arrays import Floats
from blocks.estimation.fit.scoring import MOST_STEPS
from blocks.estimation.model.unknowns import LOG_AMPLITUDE, PAPERS_MODEL, Hypothesis
from blocks.estimation.selection.diagnosis import FREEING_SIGMAS, Diagnosis
from blocks.estimation.selection.freeing import is_gaussian
from blocks.estimation.selection.observation import WarmStart
from blocks.kernels.jit import array_helper, helper

_F = TypeVar("_F")

# The models that may start the next window: one source with its kurtosis free, on any gains.
_CARRIER = Hypothesis(envelope=True)
_CARRIER_ON_ANY_GAINS = Hypothesis(envelope=True, gains=True)
# The probability of being Gaussian below which a source starts the next window. It must be so low
# that a search from the paper's model would have freed the kurtosis too.
_WARM_GAUSSIAN_PROBABILITY = 1e-3
# Gains stay free above this significance. Those that chance has freed would stay so for ever.
_KEPT_GAINS_SIGMAS = 0.5
# The steps within which such a start must converge. A source that has only moved needs no more.
_WARM_STEPS = 3
# The most by which its log amplitude may change, which is 3 dB. More may be another source.
_WARM_LOG_AMPLITUDE = 0.35


@array_helper
def first_fit(
    fit: Callable[[_F, Hypothesis, Floats, int], Diagnosis],
    fitter: _F,
    first: Hypothesis,
    start: Floats,
    warm: WarmStart,
) -> Diagnosis:
    """Returns the carrier of the window before, if it has only moved. That saves finding it again.

    Otherwise it returns the fit of the hypothesis `first`, from the parameters `start`.
    """
    if len(warm.parameters):
        moved = warm.parameters.copy()
        for u in range(2 * warm.elements, len(start) + LOG_AMPLITUDE):
            moved[u] = start[u]
        best = fit(fitter, warm.hypothesis, moved, _WARM_STEPS)
        change = abs(best.fit.parameters[LOG_AMPLITUDE] - moved[LOG_AMPLITUDE])
        if change < _WARM_LOG_AMPLITUDE and _is_a_steady_carrier(best):
            return best

    # One step shows whether the paper's model holds, and most often reaches its root too.
    best = fit(fitter, first, start, 1)
    is_left_in_any_case = first == PAPERS_MODEL and not is_gaussian(best)
    if best.fit.has_converged or is_left_in_any_case:
        return best
    return fit(fitter, first, best.fit.parameters, MOST_STEPS)


@array_helper
def warm_start_from(best: Diagnosis) -> WarmStart:
    """Returns what this fit leaves to the next window, which may be nothing."""
    fit = best.fit
    elements = fit.unknowns.elements
    if not _is_a_steady_carrier(best):
        return WarmStart(fit.hypothesis, elements, fit.parameters[:0])
    if fit.hypothesis.gains and best.gains.sigmas < _KEPT_GAINS_SIGMAS:
        parameters = fit.parameters.copy()
        parameters[:elements] = 0
        return WarmStart(_CARRIER, elements, parameters)
    return WarmStart(fit.hypothesis, elements, fit.parameters)


@helper
def _is_a_steady_carrier(best: Diagnosis) -> bool:
    """Returns whether it is one steady source, far from Gaussian, and leaves nothing over."""
    hypothesis = best.fit.hypothesis
    return (
        hypothesis in (_CARRIER, _CARRIER_ON_ANY_GAINS)
        and best.fit.has_converged
        and best.gaussian_probability < _WARM_GAUSSIAN_PROBABILITY
        and max(best.phases.sigmas, best.residual.sigmas) < FREEING_SIGMAS
    )
