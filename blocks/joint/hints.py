"""Which option would explain a poor fit. It compiles no kernel that one source does not need."""

import numpy as np

from blocks.estimation.general_fit import fit_elements
from blocks.estimation.pairs import Pairs, correlation_of
from blocks.estimation.problem import Problem
from blocks.joint.counting import MISFIT_SIGMAS
from blocks.joint.spaces import is_line, sky_is_searchable, space_of
from blocks.theory.geometry import Geometry

_SECOND_SHARE = 0.02  # of the first eigenvalue's excess: a carrier's own distortion makes less
_EXPLAINED = 0.03  # of the horizon's misfit. On a few elements, any bend fits the sky in part.
_SOURCES = "the poor fit may be two emitters in one channel: try --sources auto"
_ELEVATION = "unless the poor fit is an echo, it is a source off the horizon: try --elevation {}"


def hint_for(geometry: Geometry, problem: Problem, pairs: Pairs) -> str | None:
    phases, step, *_ = fit_elements(problem, pairs)
    if geometry.elements > 2 and step.rest_sigmas > MISFIT_SIGMAS:
        *noise, second, first = np.linalg.eigvalsh(correlation_of(pairs.covariances))
        if second - np.mean(noise) > _SECOND_SHARE * (first - np.mean(noise)):
            return _SOURCES
    if is_line(geometry) or not sky_is_searchable(geometry):
        return None
    sky, phases = space_of(geometry, True), phases + step.phase_steps
    place, misfit = sky.find(phases)
    length = float(np.linalg.norm(place))
    on_the_sphere = length < 1.02 and (sky.axes == 2 or length > 0.98)
    if on_the_sphere and misfit < _EXPLAINED * space_of(geometry, False).find(phases)[1]:
        return _ELEVATION.format("0:90" if sky.axes == 2 else "-90:90")
    return None
