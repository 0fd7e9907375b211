"""Lists the estimator's kernels, so that they can be compiled before any window needs them."""

from blocks.estimation import first_pass
from blocks.estimation.budget import echo, sources, sphere, terms, wavefront
from blocks.estimation.fit import scoring, search, starts, step
from blocks.estimation.model import carrier, gaussian, manifold, rician, signal
from blocks.estimation.selection import detection, diagnosis, envelope, fitter, screen
from blocks.estimation.selection.waveform import monitor
from blocks.estimation.statistics import cells, centroid, faults, pairs
from blocks.estimation.weights import nodes, price, weights
from blocks.kernels import algebra, quadrants
from blocks.kernels.jit import kernels_in

STEP_KERNELS = kernels_in(
    algebra,
    pairs,
    detection,
    faults,
    centroid,
    cells,
    manifold,
    search,
    quadrants,
    monitor,
    signal,
    weights,
    gaussian,
    carrier,
    step,
    nodes,
    starts,
    envelope,
    diagnosis,
    screen,
    wavefront,
    echo,
    terms,
    sources,
    price,
    rician,
    sphere,
)
"""Each needs few others, so two processes can share them. A module follows those that it calls."""

DRIVING_KERNELS = kernels_in(scoring, fitter, first_pass)
"""Those that call most of the steps."""
