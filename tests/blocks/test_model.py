"""The manifold, the signal model and the weights, against plain NumPy and direct integration."""

import numba
import numpy as np
import pytest
from scipy import integrate, optimize, special, stats

from blocks.core.layout import Layout
from blocks.estimation.model.carrier import lone_source
from blocks.estimation.model.gaussian import gaussian
from blocks.estimation.model.manifold import path_phase, steer, steering_vectors
from blocks.estimation.model.rician import highest_level, rician
from blocks.estimation.model.signal import predict
from blocks.estimation.model.space import space_of
from blocks.estimation.model.unknowns import Hypothesis, unknowns_of
from blocks.estimation.plain import models, paper, several
from blocks.estimation.statistics.pairs import Pairs, hermitian
from blocks.estimation.weights.full import ExactWeights, KroneckerWeights, precision_of
from blocks.estimation.weights.weights import Weights
from blocks.kernels.special import bessels, single_decay
from tests import scenes
from tests.scenes import random
from tests.streams import stream_of

LINE, CIRCLE = stream_of(0, 4).geometry, stream_of(0, 4, layout=Layout("uca", 0.3)).geometry
TWO = np.array([1.8 * scenes.line(4, 12), 0.9 * scenes.line(4, -29)]) * [1, 0.7, 1.2, 1]


def up_to_a_common_phase(vector):
    return vector / vector[0]


def test_steering_vectors_are_the_textbooks():
    for found, expected in (
        (steering_vectors(LINE, 24), scenes.line(4, 24)),
        (steering_vectors(CIRCLE, 200), scenes.circle(4, 200, 0.3)),
        (steering_vectors(CIRCLE, 200, 35), scenes.towards(scenes.ring(4, 0.3), 200, 35)),
    ):
        assert up_to_a_common_phase(found[0]) == pytest.approx(up_to_a_common_phase(expected))


def test_the_manifold_at_another_frequency():
    manifold, bearing = space_of(CIRCLE).manifold, np.radians([[200.0]])
    (higher,), _ = steer(manifold.at(1.5), bearing)
    assert higher == pytest.approx(scenes.circle(4, 200, 0.45))
    phases = np.angle(scenes.circle(4, 200, 0.3))
    assert [path_phase(manifold, bearing[0], k) for k in range(4)] == pytest.approx(phases)


@pytest.mark.parametrize("seed", range(6))
def test_a_lone_source(seed):
    rng = random(seed)
    phases, gammas = rng.uniform(-4, 4, 4), rng.choice([0.3, 1, 2, 7], 4)
    offsets = rng.uniform(-1, 1, (4, 2)) * [0, 0.02, 0.5][seed % 3]
    biases, incident = 2 * stats.norm.cdf(offsets.T.ravel()) - 1, gammas * np.exp(1j * phases)
    for kurtosis, plain in ((0.0, models.gaussian), (-1.0, models.constant_envelope)):
        mean, _ = lone_source(incident[None], kurtosis, 1.0, offsets.ravel())
        assert mean == pytest.approx(plain(phases, gammas, biases), abs=2e-4)


@pytest.mark.parametrize("snr", [0.1, 4, 100])
@pytest.mark.parametrize(
    "offsets", [[0.01, -0.02, 0.0, 0.02], [0.05, -0.05, -0.04, 0.03], [0.5, -0.3, 0.2, 0.6]]
)
def test_offsets_agree_with_direct_integration(snr, offsets):
    phases, offsets = np.array([0.0, 0.2]), np.array(offsets)
    turns = np.repeat(phases, 2) - np.tile([0, np.pi / 2], 2)
    biases = 2 * stats.norm.cdf(offsets) - 1

    def of_noise(i, j):
        rho = snr / (1 + snr) * np.cos(turns[i] - turns[j])

        def other_sign(x):
            above = (offsets[j] + rho * x) / np.sqrt(1 - rho**2)
            return stats.norm.pdf(x) * (2 * stats.norm.cdf(above) - 1)

        return 2 * integrate.quad(other_sign, -offsets[i], 9)[0] - biases[j] - biases[i] * biases[j]

    def mean_signs(i):
        level = np.sqrt(2 * snr) * np.cos(np.linspace(0, 2 * np.pi, 2000, False) + turns[i])
        threshold = optimize.brentq(
            lambda t: np.mean(2 * stats.norm.cdf(level + t) - 1) - biases[i], -20, 20
        )
        return 2 * stats.norm.cdf(level + threshold) - 1

    def of_a_carrier(i, j):
        return np.mean(mean_signs(i) * mean_signs(j)) - biases[i] * biases[j]

    for kurtosis, covariance in ((0.0, of_noise), (-1.0, of_a_carrier)):
        mean, _ = lone_source(np.sqrt(snr) * np.exp(1j * phases)[None], kurtosis, 1.0, offsets)
        expected = [covariance(2, 0) + covariance(3, 1), covariance(3, 0) - covariance(2, 1)]
        assert 2 * mean == pytest.approx(expected, abs=2e-4)


def test_gaussian_sources_follow_the_arcsine_law():
    plain = models.fold(2 / np.pi * np.arcsin(several.correlation(TWO).clip(-1, 1)))
    assert gaussian(TWO, np.zeros(8))[0] == pytest.approx(plain, abs=1e-12)


@pytest.mark.parametrize(("kurtoses", "duties"), [([-1, -1], [1, 1]), ([-0.6, -1], [1, 0.3])])
def test_the_series_is_plain_quadrature(kurtoses, duties):
    kurtoses, duties = np.array(kurtoses, float), np.array(duties, float)
    mean, _ = rician(TWO, kurtoses, duties, highest_level(abs(TWO).max(axis=1), kurtoses))
    assert mean == pytest.approx(several.rician(TWO, kurtoses, duties), abs=1e-4)


def some_pairs(covariances, offsets):
    deviations = random(2).normal(0, 0.003, (16, len(covariances)))
    return Pairs(covariances, deviations, 2 * stats.norm.cdf(offsets) - 1, offsets, 1000)


EVERYTHING = Hypothesis(envelope=True, gains=True, phases=True)
MODELS = {  # the geometry, the sky, the hypothesis, the sources' values and the offsets' size
    "gaussian": (LINE, False, Hypothesis(gains=True, phases=True), [0.3, 0.5, 0, 0], 0.3),
    "strong carrier": (CIRCLE, False, EVERYTHING, [2, 2.3, -0.99, 0], 0.1),
    "shaped": (CIRCLE, True, EVERYTHING, [0.3, -0.5, 0.5, -0.6, 0], 0.3),
    "keyed": (LINE, False, EVERYTHING._replace(duty=True), [0.3, 1, -0.8, -1], 0),
    "two": (CIRCLE, True, Hypothesis(2), [0.3, 0.4, 0.5, 0, 0, -0.6, 0.1, 0, 0, 0], 0.3),
    "two keyed carriers": (
        LINE,
        False,
        EVERYTHING._replace(sources=2, duty=True),
        [0.3, 0.5, -0.9, -0.5, -0.4, 0, -0.5, -1],
        0,
    ),
    "two in turns": (
        LINE,
        False,
        EVERYTHING._replace(sources=2, duty=True, in_turns=True),
        [0.3, 0.5, -0.9, -0.9, -0.4, 0, -0.5, -1],
        0,
    ),
}


@pytest.mark.parametrize("name", MODELS)
def test_the_gram_matrix_is_that_of_numerical_derivatives(name):
    geometry, is_sky, hypothesis, sources, offset = MODELS[name]
    space, values = space_of(geometry, is_sky), np.r_[random(0).normal(0, 0.1, 8), sources]
    unknowns = unknowns_of(hypothesis, 4, space.axes, space.resolution)
    pairs = some_pairs(gaussian(TWO, np.zeros(8))[0], offset * random(1).uniform(-1, 1, 8))

    def model(values):
        return predict(space.manifold, hypothesis, unknowns, values, pairs)

    steps = 2e-3 * np.eye(len(values))[unknowns.free]
    slopes = [(model(values + h).mean - model(values - h).mean) / 4e-3 for h in steps]
    rows = np.vstack([slopes, pairs.covariances - model(values).mean, pairs.deviations])
    chosen = np.r_[unknowns.free, len(values) + np.arange(17)]
    exact = ExactWeights(pairs)
    turned = precision_of(pairs.covariances, pairs.snapshots / pairs.oversampling) @ hermitian(rows)
    for weights, plain in (
        (Weights(pairs), rows @ rows.T),
        (exact, exact.weighted(rows) @ rows.T),
        (KroneckerWeights(pairs), pairs.snapshots * np.einsum("ikl,jlk", turned, turned).real),
    ):
        gram = weights.gram(model(values))
        sizes = np.sqrt(np.outer(plain.diagonal(), plain.diagonal()))
        assert gram[np.ix_(chosen, chosen)] / sizes == pytest.approx(plain / sizes, abs=0.03)


def test_exact_weights_are_the_inverse_of_the_papers_covariance():
    rho, places = several.correlation(TWO), np.tril_indices(8, -1)
    folding = []
    for i, j in zip(*places, strict=True):
        product = np.zeros((8, 8))
        product[i, j] = product[j, i] = 1
        folding.append(models.fold(product))
    covariance = np.transpose(folding) @ paper.covariance(rho) @ folding / 1000
    exact = ExactWeights(some_pairs(gaussian(TWO, np.zeros(8))[0], np.zeros(8)))
    whitener = np.linalg.cholesky(exact.weighted(np.eye(12)))
    assert whitener.T @ covariance @ whitener == pytest.approx(np.eye(12), abs=5e-3)


def test_the_special_functions_follow_scipys():
    @numba.njit
    def evaluated(x):
        values = np.empty((3, len(x)))
        for n in range(len(x)):
            values[0, n], values[1, n] = bessels(x[n] * x[n])
            values[2, n] = single_decay(x[n])
        return values

    x = np.geomspace(1e-4, 440, 5000).astype(np.float32)
    exact = x.astype(float)
    expected = [special.j0(exact), 2 * special.j1(exact) / exact, np.exp(-exact)]
    assert evaluated(x) == pytest.approx(np.array(expected), abs=1e-5)
