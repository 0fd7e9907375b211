"""Says which option would explain a poor fit. It needs no kernel that one source does not."""

import numpy as np

from blocks.estimation.fit.search import peaks_of
from blocks.estimation.model.space import objection_to_elevation, space_of
from blocks.estimation.selection.assessment import MISFIT_SIGMAS, Assessment
from blocks.estimation.statistics.pairs import correlation_of

_SECOND_SHARE = 0.02  # of the first eigenvalue's excess: a carrier's own distortion makes less
_EXPLAINED = 0.03  # of the horizon's misfit. On a few elements, the sky fits any phases in part.
_SOURCES = "the poor fit may be two emitters in one channel: try --sources auto"
_ELEVATION = "unless the poor fit is an echo, it is a source off the horizon: try --elevation {}"


def hint_for(assessed: Assessment) -> str | None:
    space = assessed.fit.space
    if assessed.residual.sigmas > MISFIT_SIGMAS:
        correlation = correlation_of(assessed.fit.weights.pairs.covariances)
        *noise, second, first = np.linalg.eigvalsh(correlation)
        if second - np.mean(noise) > _SECOND_SHARE * (first - np.mean(noise)):
            return _SOURCES
    if objection_to_elevation(space.geometry):
        return None
    sky, (wavefront,) = space_of(space.geometry, True), assessed.fit.prediction.incident
    *direction, misfit = peaks_of(sky, wavefront)[0]
    length = float(np.linalg.norm(direction))
    on_the_sphere = length < 1.02 and (sky.axes == 2 or length > 0.98)
    if on_the_sphere and misfit < _EXPLAINED * peaks_of(space, wavefront)[0, -1]:
        return _ELEVATION.format("0:90" if sky.axes == 2 else "-90:90")
    return None
