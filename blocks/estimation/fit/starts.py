"""Gives the parameters from which a fit starts: afresh, or from the fit of a neighbouring model.

Each function returns or yields whole vectors, laid out as `model.unknowns` describes.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from blocks.core.arrays import Array, ComplexVector, Floats, Vector
from blocks.estimation.fit.scoring import Fit
from blocks.estimation.fit.search import peaks_of, subspace_directions
from blocks.estimation.model.carrier import lone_source
from blocks.estimation.model.manifold import FIRST_GAIN, Manifold, antennas_row
from blocks.estimation.model.space import Space
from blocks.estimation.model.unknowns import KURTOSIS, LOG_AMPLITUDE, LOG_DUTY, SIGNAL_PARAMETERS
from blocks.estimation.statistics.pairs import pair_elements, statistics_of
from blocks.estimation.weights.full import FullWeights
from blocks.kernels.jit import kernel

# The lowest SNR at which a fit starts, which keeps its logarithm within the limits.
_LOWEST_SNR = 1e-5
# The highest. A fit climbs from here more surely than it comes down.
_HIGHEST_SNR = 100.0
# Two directions that are closer than this share a lobe. It is a little under the first null.
_SAME_LOBE_RESOLUTIONS = 2.5
# The lowest kurtosis with which a source goes into a fit of more sources. A misfit drives it to −1,
# where fits stall. It is empirical: `several`, QPSK on the circle at 20 and 10 dB.
_RESTARTED_KURTOSIS = -0.6
# A keyed source starts this strong while it is on, which is about 10 dB. It is empirical, as is the
# next: `coverage`, the row `keying`.
_KEYED_AMPLITUDE = 3.0
# Its duty is first estimated as if it had this kurtosis.
_KEYED_KURTOSIS = -0.8
# The weight of the total power in the coarray's least squares. Power from all round looks like
# noise, so the least in all is asked for too.
_TOTAL_POWER_WEIGHT = 0.1
# The least power that starts a source there, as a share of the grid's highest.
_FAINTEST_START = 0.04
# An image whose phases are further than this from a plane wave's, in mean square, starts no fit.
_PLANE_RAD2 = 0.3


class _Image(NamedTuple):
    """One of the limiter's products of a strong carrier and a weak source."""

    of_strong: int
    """The multiple of the carrier's phases that it has."""
    of_weak: int
    """The multiple of the weak source's."""
    least_snr: float
    """The carrier's SNR from which it shows."""


_IMAGES = (_Image(2, -1, 2), _Image(-2, -1, 4), _Image(4, 1, 20), _Image(-4, 1, 20))


@kernel
def from_principal(
    manifold: Manifold, principal: ComplexVector, peak: Vector, kurtosis: float
) -> Vector:
    """Returns one source at a peak of the beam, as strong as the principal vector shows it."""
    elements = len(principal)
    towards = antennas_row(manifold, peak[0])
    signal_share = at_unit_gain = 0.0
    for k in range(elements):
        power = (principal[k] * principal[k].conjugate()).real / elements
        signal_share += power
        at_unit_gain += power / manifold.antennas[towards, FIRST_GAIN + k] ** 2
    snr = min(_HIGHEST_SNR - 1, at_unit_gain / max(1 - signal_share, 1 / _HIGHEST_SNR))
    snr /= 1 - kurtosis * math.log1p(snr / 2)  # a carrier correlates the signs more

    axes = len(peak) - 1
    start = np.empty(2 * elements + axes + SIGNAL_PARAMETERS)
    for u in range(len(start)):
        start[u] = peak[u - 2 * elements] if 0 <= u - 2 * elements < axes else 0.0
    start[LOG_AMPLITUDE] = math.log(max(_LOWEST_SNR, snr)) / 2
    start[KURTOSIS] = kurtosis
    return start


def from_subspace(space: Space, weights: FullWeights, count: int, kurtosis: float) -> Floats:
    """Returns that many sources, by MUSIC. They may be so many that they leave the beam flat."""
    subspace = weights.eigenvectors[:, -count:]
    directions, responses = subspace_directions(space, subspace)
    noise = max(float(weights.eigenvalues[:-count].mean()), 1 / _HIGHEST_SNR)
    signal_powers = (weights.eigenvalues[-count:] - noise).clip(1e-3)
    # This is Capon's estimate of each power, within the subspace.
    snrs = 1 / (np.abs(responses @ subspace.conj()) ** 2 @ (noise / signal_powers))
    blocks = [
        _block(direction, snr, kurtosis)
        for direction, snr in zip(directions, snrs.tolist(), strict=True)
    ]
    return np.append(np.zeros(2 * len(subspace)), blocks)


def from_coarray(space: Space, correlation: Array, most: int, kurtosis: float) -> Floats:
    """Returns up to `most` sources, which may outnumber the elements.

    Non-negative least squares fits the pairs' correlations with a power at each point of the grid,
    which leaves few of those above 0. Neighbouring points are one source.
    """
    from scipy.optimize import nnls  # it is slow to import, and seldom needed

    later, earlier = pair_elements(len(correlation))
    responses = space.grid_responses
    by_point = (responses.take(later, 1) * responses.take(earlier, 1).conj()).view(np.float32)
    system = np.vstack([by_point.T, np.full(len(by_point), _TOTAL_POWER_WEIGHT)])
    powers, _ = nnls(system, np.append(statistics_of(correlation), 0), maxiter=30 * len(by_point))
    noise = max(1 - powers.sum(), 1 / _HIGHEST_SNR)
    least_power = _FAINTEST_START * powers.max()
    blocks: list[list[float]] = []
    while len(blocks) < most and powers.max() > least_power:
        peak = space.grid[powers.argmax()]
        shifts = space.difference(space.grid, peak)
        is_near = np.linalg.norm(shifts, axis=1) < _SAME_LOBE_RESOLUTIONS * space.resolution
        in_lobe = np.where(is_near, powers, 0)
        centre = peak + in_lobe @ shifts / in_lobe.sum()
        blocks.append(_block(centre, in_lobe.sum() / noise, kurtosis))
        powers -= in_lobe
    return np.append(np.zeros(2 * len(correlation)), blocks)


def with_source(fit: Fit, direction: Floats, snr: float) -> Floats:
    """Returns the fit's sources and one more, for a candidate of that direction and SNR.

    A candidate in a source's lobe says only that the source is spread, so that is split in halves.
    """
    space = fit.space
    parameters = fit.parameters.copy()
    sources = fit.unknowns.sources_in(parameters)
    if fit.hypothesis.envelope:
        sources[:, KURTOSIS] = sources[:, KURTOSIS].clip(_RESTARTED_KURTOSIS)
    near = _in_the_same_lobe(space, fit.directions, direction)
    if near is None:
        snr = min(snr, 2 * max(fit.snrs))
        return np.append(parameters, _block(direction, snr, sources[0, KURTOSIS]))

    shift = space.difference(direction, fit.directions[near]) * math.sqrt(snr / fit.snrs[near])
    shift /= max(1.0, float(np.linalg.norm(shift)) / (_SAME_LOBE_RESOLUTIONS * space.resolution))
    sources[near, LOG_AMPLITUDE] -= math.log(2) / 2
    other_half = sources[near].copy()
    other_half[:LOG_AMPLITUDE] += shift
    sources[near, :LOG_AMPLITUDE] -= shift
    return np.append(parameters, other_half)


def without_source(fit: Fit, source: int) -> Floats:
    """Returns the fit's other sources. One that is in this source's lobe takes over its power."""
    others = np.delete(fit.sources, source, axis=0)
    directions = others[:, :LOG_AMPLITUDE]
    near = _in_the_same_lobe(fit.space, directions, fit.directions[source])
    if near is not None:
        share = fit.snrs[source] / (fit.snrs[source] + np.delete(fit.snrs, source)[near])
        directions[near] += share * fit.space.difference(fit.directions[source], directions[near])
        others[near, LOG_AMPLITUDE] -= math.log(max(1e-4, 1 - share)) / 2
    return np.append(fit.parameters[: 2 * fit.unknowns.elements], others)


def keyed(fit: Fit) -> Floats:
    """Returns the fit's sources as far stronger, but keyed. That lies in another valley of the
    misfit, which no step from a steady source would reach."""
    pairs = fit.weights.pairs
    incident = fit.prediction.incident
    strong = _KEYED_AMPLITUDE * incident / np.abs(incident)
    means = [lone_source(each[None], _KEYED_KURTOSIS, 1.0, pairs.offsets)[0] for each in strong]
    duties = np.linalg.lstsq(np.transpose(means), pairs.covariances, rcond=None)[0]
    parameters = fit.parameters.copy()
    sources = fit.unknowns.sources_in(parameters)
    sources[:, LOG_AMPLITUDE] = math.log(_KEYED_AMPLITUDE)
    sources[:, LOG_DUTY] = np.log(duties.clip(0.01, 1))
    return parameters


def at_images(fit: Fit, source: int) -> Iterator[Floats]:
    """Yields the fit with one weak source moved to each of its images.

    Beside a strong carrier, the limiter gives a weak source images that are nearly as strong. Those
    are tried that are plane waves, and where no source lies already.
    """
    space = fit.space
    phases = np.angle(fit.prediction.incident)
    strongest = fit.snrs.index(max(fit.snrs))
    for image in _IMAGES:
        if fit.snrs[strongest] <= image.least_snr:
            continue
        image_phases = image.of_strong * phases[strongest] + image.of_weak * phases[source]
        peak = peaks_of(space, np.exp(1j * image_phases))[0]
        direction = peak[:-1]
        distance = min(space.resolutions_between(direction, each) for each in fit.directions)
        if peak[-1] < _PLANE_RAD2 and distance > 1:
            parameters = fit.parameters.copy()
            fit.unknowns.sources_in(parameters)[source, :LOG_AMPLITUDE] = direction
            yield parameters


def _block(direction: Floats, snr: float, kurtosis: float) -> list[float]:
    """Returns the parameters of one source that is always on."""
    return [*direction.tolist(), math.log(max(_LOWEST_SNR, snr)) / 2, kurtosis, 0.0]


def _in_the_same_lobe(space: Space, directions: Floats, direction: Floats) -> int | None:
    """Returns the index of the nearest of `directions`, if it shares a lobe with `direction`."""
    distances = [space.resolutions_between(direction, each) for each in directions]
    nearest = min(distances)
    return distances.index(nearest) if nearest < _SAME_LOBE_RESOLUTIONS else None
