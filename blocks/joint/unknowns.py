"""What the joint fit solves for, as one vector, and what is known of each entry beforehand.

Each source has its coordinates, then the three below. After the sources come each element's log
gain, then each element's phase error, which is never fitted but only tested for, and last the
swing of the offsets under a keyed source.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from blocks.joint.mixture import LEAST_FLATNESS
from blocks.theory.geometry import Array, Floats

LOG_AMPLITUDE, FLATNESS, LOG_DUTY = -3, -2, -1
LOWEST_LOG_AMPLITUDE, _HIGHEST_LOG_AMPLITUDE = math.log(1e-3), math.log(100)  # −60 and 40 dB
LOWEST_LOG_DUTY = math.log(0.005)


class Form(NamedTuple):
    """Which model is fitted."""

    sources: int
    shaped: bool = False
    """Whether the sources may be other than Gaussian and steady."""
    uneven: bool = False
    """Whether the elements' gains may differ."""
    in_turns: bool = False
    """Whether keyed sources are never on together. Otherwise they overlap by chance."""


class Limits(NamedTuple):
    """Of each unknown."""

    low: Floats
    high: Floats
    stride: Floats
    """The longest step over which the model is about linear."""
    usual: Floats
    precision: Floats
    """Of the usual value. It is weak, and settles only what the data leave open."""


class Unknowns(NamedTuple):
    limits: Limits
    free: Array
    places: Array
    """This and the rest are indices. These are [source, axis]."""
    shapes: Array
    gains: Array
    phases: Array


@lru_cache(maxsize=512)
def unknowns_of(form: Form, axes: int, elements: int, step: float) -> Unknowns:
    place = (-np.inf, np.inf, step, 0, 0)
    amplitude = (LOWEST_LOG_AMPLITUDE, _HIGHEST_LOG_AMPLITUDE, 0.7, 0, 0)
    flatness, duty = (LEAST_FLATNESS, 1, 0.5, 0.5, 2), (LOWEST_LOG_DUTY, 0, 0.7, 0, 1)
    gain, phase, swing = (-3, 3, 0.5, 0, 4), (0, 0, 1, 0, 1), (-1, 50, 5, 0, 0.1)
    rows: list[tuple[float, ...]] = [*[place] * axes, amplitude, flatness, duty] * form.sources
    rows += [*[gain] * elements, *[phase] * elements, swing]
    own = np.arange(form.sources * (axes + 3)).reshape(form.sources, -1)
    shapes = np.append(own[:, FLATNESS:], len(rows) - 1)
    gains = own.size + np.arange(elements)
    free = [own[:, :FLATNESS].ravel(), *[shapes] * form.shaped, *[gains] * form.uneven]
    limits = Limits(*np.ascontiguousarray(np.array(rows, float).T))
    return Unknowns(limits, np.concatenate(free), own[:, :axes], shapes, gains, gains + elements)
