"""`Geometry`, in the form that kernels take."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from blocks.kernels.jit import helper, kernel
from blocks.theory.geometry import Floats, Geometry


class Manifold(NamedTuple):
    """An element's phase at the bearing b is along × cos b + across × sin b + fixed."""

    along: Floats
    across: Floats
    fixed: Floats
    linear: bool

    @classmethod
    @lru_cache(maxsize=32)
    def of(cls, geometry: Geometry) -> "Manifold":
        along, across, fixed = geometry.terms
        return cls(along, across, fixed, geometry.is_linear)


class PlaneWave(NamedTuple):
    phases: Floats
    slopes: Floats
    """By the coordinate."""


@helper
def steer(manifold: Manifold, coordinate: float) -> PlaneWave:
    cos, sin = 1.0, coordinate
    if not manifold.linear:
        cos, sin = math.cos(coordinate), math.sin(coordinate)
    phases, slopes = np.zeros(len(manifold.fixed)), np.zeros(len(manifold.fixed))
    for k in range(len(phases)):
        phases[k] = manifold.along[k] * cos + manifold.across[k] * sin + manifold.fixed[k]
        slopes[k] = manifold.across[k] * cos - manifold.along[k] * sin
    return PlaneWave(phases, slopes)


@kernel
def plane_wave(manifold: Manifold, coordinate: float) -> PlaneWave:
    return steer(manifold, coordinate)
