"""What every fit is given, and what it gives back."""

import math
from typing import NamedTuple

from blocks.core.stream import Analysis
from blocks.estimation.models import coherence_of
from blocks.estimation.scan import Grid, Peaks, search_grid
from blocks.estimation.steering import Manifold
from blocks.kernels.jit import helper
from blocks.theory.geometry import Geometry


class Problem(NamedTuple):
    """All that is known before a window is seen."""

    manifold: Manifold
    grid: Grid
    longest_step: float
    """Of the coordinate: one radian of phase across the array, beyond which nothing is linear."""
    phase_error_rad: float
    flatness: float
    """Where a fit starts."""
    flatness_known: bool
    known_coherence: float
    """0 if the SNR is not known."""

    @classmethod
    def of(cls, geometry: Geometry, analysis: Analysis, phase_error_deg: float) -> "Problem":
        known_snr_db = analysis.known_snr_db
        return cls(
            manifold=Manifold.of(geometry),
            grid=search_grid(geometry, *geometry.search_range(analysis.sector_deg)),
            longest_step=1 / geometry.span_rad,
            phase_error_rad=math.radians(phase_error_deg),
            flatness=float(analysis.signal == "constant-envelope"),
            flatness_known=analysis.signal != "auto" or geometry.elements == 2,
            known_coherence=0.0 if known_snr_db is None else coherence_of(known_snr_db),
        )


@helper
def bounded(problem: Problem, step: float) -> float:
    return min(problem.longest_step, max(-problem.longest_step, step))


class Estimate(NamedTuple):
    """Positions and widths are in the geometry's coordinate."""

    coordinate: float
    half_width: float
    coherence: float
    snapshots: int
    """For which the source was on."""
    peaks: Peaks
    poor_fit: bool = False
    distortion_rad: float = 0.0
    """The size of what makes the fit poor."""
    misfit: float = 0.0
    """The power of what the elements' fit leaves."""
    distortion_width: float = 0.0
    """The term of `half_width` that it makes."""
    may_be_keyed: bool = False
    keyed: bool = False
    rivals: tuple[float, ...] = ()
