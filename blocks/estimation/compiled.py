"""Lists the estimator's kernels, so that they can be compiled before any window needs them."""

from blocks.estimation.budget import sphere
from blocks.estimation.fit import search, step
from blocks.estimation.model import carrier, gaussian, manifold, rician, signal
from blocks.estimation.selection import detection, diagnosis, envelope
from blocks.estimation.selection.waveform import monitor
from blocks.estimation.statistics import faults, pairs
from blocks.estimation.weights import price, weights
from blocks.kernels import quadrants
from blocks.kernels.jit import kernels_in

ESSENTIAL_KERNELS = kernels_in(
    pairs,
    detection,
    faults,
    manifold,
    search,
    quadrants,
    monitor,
    signal,
    weights,
    gaussian,
    carrier,
    step,
    envelope,
    diagnosis,
)
"""Those that one source on the horizon needs. A module comes after those whose kernels it calls."""

COUNTING_KERNELS = kernels_in(price, rician, sphere)
"""Those that only several sources, or elevation, need."""
