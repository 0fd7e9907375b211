"""The fast route to the bound, against the paper's own route and independent figures."""

import csv
import itertools

import numpy as np
import pytest
from scipy import integrate, optimize, stats

import onebit_doa
from blocks.core.stream import Layout, Stream
from blocks.estimation import models
from blocks.estimation.equation import information, lookup_of
from blocks.theory.bounds import compute_bound
from tests import scenes
from tests.support import SHARED

CIRCLE = Layout("uca", 0.4)


def paper_moments(phases, snr):
    """μ and R_φ over the strict lower triangle, from the arcsine law and fourth moments."""
    steering = np.vstack(
        [np.c_[np.cos(phases), -np.sin(phases)], np.c_[np.sin(phases), np.cos(phases)]]
    )
    rho = (snr * steering @ steering.T + np.eye(len(steering))) / (1 + snr)
    second = 2 / np.pi * np.arcsin(np.clip(rho, -1, 1))
    nodes, weights = np.polynomial.legendre.leggauss(60)

    def fourth(indices):
        # Price's theorem along the path from independence: ∂E/∂ρ_ij is the density at 0 of that
        # pair, times the arcsine law of the other two given it.
        path = np.eye(4) + (nodes[:, None, None] + 1) / 2 * (
            rho[np.ix_(indices, indices)] - np.eye(4)
        )
        inverse, total = np.linalg.inv(path), 0
        for i, j in itertools.combinations(range(4), 2):
            k, l = set(range(4)) - {i, j}
            partial = -inverse[:, k, l] / np.sqrt(inverse[:, k, k] * inverse[:, l, l])
            slope = rho[indices[i], indices[j]] / np.sqrt(1 - path[:, i, j] ** 2)
            total += 4 / np.pi**2 * weights / 2 @ (slope * np.arcsin(partial))
        return total

    known = {frozenset(four): fourth(four) for four in itertools.combinations(range(len(rho)), 4)}
    pairs = list(zip(*np.tril_indices(len(rho), -1), strict=True))
    known |= {frozenset(pair): second[pair] for pair in pairs} | {frozenset(): 1}
    mean = np.array([second[pair] for pair in pairs])
    return mean, np.array(
        [[known[frozenset(a) ^ frozenset(b)] for a in pairs] for b in pairs]
    ) - np.outer(mean, mean)


def paper_score(steering_at, bearing_deg, snr):
    """The weights R_φ⁻¹ ∂μ/∂θ, the mean, and the information."""
    (mean, covariance), (above, _), (below, _) = (
        paper_moments(np.angle(steering_at(bearing_deg + step)), snr) for step in (0, 1e-3, -1e-3)
    )
    slope = (above - below) / np.radians(2e-3)
    weights = np.linalg.solve(covariance, slope)
    return weights, mean, weights @ slope


@pytest.mark.parametrize(("elements", "bearing", "snr_db"), [(2, 10, 0), (3, -40, 8), (4, 5, -6)])
def test_a_line_agrees_with_the_papers_route(elements, bearing, snr_db):
    expected = paper_score(lambda b: scenes.line(elements, b), bearing, 10 ** (snr_db / 10))[2]
    assert onebit_doa.bound(elements, bearing, snr_db).pessimistic_information == pytest.approx(
        expected, 1e-4
    )


def test_a_calibrated_circle_agrees_with_the_papers_route():
    phases = (0.0, 33.0, -120.0, 71.0)
    turned = np.exp(1j * np.radians(phases))
    expected = paper_score(lambda b: scenes.circle(4, b, 0.4) * turned, 200, 2.0)[2]
    geometry = Stream(0, 4, layout=CIRCLE, phases_deg=phases).geometry
    found = compute_bound(geometry, 200, 10 * np.log10(2), 1).pessimistic_information
    assert found == pytest.approx(expected, 1e-4)


def test_the_bearing_is_the_root_of_the_papers_equation():
    samples = scenes.receive(scenes.line(3, 24), 7, 2000, seed=4)
    signs = np.sign(np.vstack([samples.real, samples.imag]))
    observed = (signs @ signs.T / 2000)[np.tril_indices(6, -1)]

    def score(bearing):
        weights, mean, _ = paper_score(lambda b: scenes.line(3, b), bearing, 10**0.7)
        return weights @ (observed - mean)

    (record,) = scenes.bearings(samples, 2000, known_snr_db=7)
    assert record.bearing_deg == pytest.approx(
        optimize.brentq(score, 22, 26), abs=0.1 * record.pcrlb_deg
    )


@pytest.mark.parametrize(
    ("elements", "bearing", "snr_db", "one_bit", "unquantised"),
    [
        (2, 0, 0, 2.25, 6.57974),
        (4, 70, 20, 18.1449, 1151.65),
        (8, 10, 10, 1335.46, 7941.21),
        (64, 45, -3, 54433.7, 104766),
    ],
)
def test_known_figures(elements, bearing, snr_db, one_bit, unquantised):
    bound = onebit_doa.bound(elements, bearing, snr_db, 1000)
    assert bound.pessimistic_information == pytest.approx(one_bit, 1e-4)
    assert bound.unquantised_information == pytest.approx(unquantised, 1e-4)
    assert bound.pcrlb_deg == pytest.approx(np.degrees((1000 * one_bit) ** -0.5), 1e-4)


@pytest.mark.skipif(not (SHARED / "reference_bounds.csv").exists(), reason="no outside data")
def test_every_reference_bound():
    for row in csv.DictReader((SHARED / "reference_bounds.csv").read_text().splitlines()):
        bound = onebit_doa.bound(row["elements"], row["bearing_deg"], row["snr_db"])
        assert bound.pessimistic_information == pytest.approx(
            float(row["pessimistic_information"]), 1e-3
        )
        assert bound.loss_db == pytest.approx(float(row["loss_db"]), abs=0.004)


def test_endfire_has_no_bound_but_a_loss():
    bound = onebit_doa.bound(4, 90, 0)
    assert bound.pcrlb_deg is None
    assert bound.loss_db == pytest.approx(-4.2027, abs=1e-3)  # the same comparators as at 0°


@pytest.mark.parametrize("stream", [Stream(0, 4), Stream(0, 8), Stream(0, 5, layout=CIRCLE)])
def test_the_table_follows_the_direct_bound(stream):
    geometry, rng = stream.geometry, np.random.default_rng(1)
    lookup = lookup_of(scenes.cached_table(geometry), geometry)
    for bearing, snr_db in zip(rng.uniform(-80, 80, 150), rng.uniform(-28, 25, 150), strict=True):
        found = information(
            lookup, float(geometry.coordinate(bearing)), models.coherence_of(snr_db)
        )
        found *= geometry.coordinate_per_rad(bearing) ** 2
        direct = compute_bound(geometry, bearing, snr_db, 1).pessimistic_information
        assert np.sqrt(direct / found) == pytest.approx(1, abs=0.02 if snr_db <= 10 else 0.05)


@pytest.mark.parametrize("coherence", [0.3, 0.9, 0.995])
@pytest.mark.parametrize(
    "offsets", [[0.01, -0.02, 0.0, 0.02], [0.05, -0.05, -0.04, 0.03], [0.5, -0.3, 0.2, 0.6]]
)
def test_models_with_offsets_agree_with_direct_integration(coherence, offsets):
    phases, offsets, coherences = np.array([0.0, 0.2]), np.array(offsets), np.full(2, coherence)
    turns, biases = (
        np.repeat(phases, 2) - np.tile([0, np.pi / 2], 2),
        2 * stats.norm.cdf(offsets) - 1,
    )

    def gaussian(i, j):
        rho = coherence**2 * np.cos(turns[i] - turns[j])

        def given(x):
            return stats.norm.pdf(x) * (
                2 * stats.norm.cdf((offsets[j] + rho * x) / np.sqrt(1 - rho**2)) - 1
            )

        return 2 * integrate.quad(given, -offsets[i], 9)[0] - biases[j] - biases[i] * biases[j]

    def mean_signs(i):
        level = np.sqrt(2 * 10 ** (models.snr_db_of(coherence, flatness=1) / 10)) * np.cos(
            np.linspace(0, 2 * np.pi, 2000, False) + turns[i]
        )
        threshold = optimize.brentq(
            lambda t: np.mean(2 * stats.norm.cdf(level + t) - 1) - biases[i], -20, 20
        )
        return 2 * stats.norm.cdf(level + threshold) - 1

    def flat(i, j):
        return np.mean(mean_signs(i) * mean_signs(j)) - biases[i] * biases[j]

    for model, covariance in (
        (models.gaussian(phases, coherences, offsets), gaussian),
        (models.constant_envelope(phases, coherences, offsets, 4), flat),
    ):
        expected = [covariance(2, 0) + covariance(3, 1), covariance(3, 0) - covariance(2, 1)]
        assert 2 * model[models.MEAN] == pytest.approx(expected, abs=2e-4)


@pytest.mark.parametrize("coherence", [0.3, 0.9, 0.995])
@pytest.mark.parametrize("model", [models.gaussian, lambda *at: models.constant_envelope(*at, 4)])
def test_the_models_derivatives(model, coherence):
    def at(phase=0.0, later=0.0, earlier=0.0):
        coherences = coherence + np.array([earlier, later])
        return model(np.array([0.0, 0.2 + phase]), coherences, np.array([0.1, -0.1, 0.0, 0.2]))

    for term, name in enumerate(("phase", "later", "earlier"), models.BY_PHASE):
        step = 1e-2 * (1 - coherence)
        slope = (at(**{name: step}) - at(**{name: -step}))[models.MEAN] / (2 * step)
        assert at()[term] == pytest.approx(slope, rel=0.02, abs=2e-3)
