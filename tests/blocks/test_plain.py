"""The estimator's kernels equal the plain NumPy that reads like the paper."""

import numpy as np
import pytest
from scipy import integrate, optimize, stats

from blocks.core.stream import Layout
from blocks.estimation import models
from blocks.estimation.detection import detector_for, examine
from blocks.estimation.plain import detection, interval, paper
from blocks.estimation.plain import models as plain_models
from blocks.kernels.counts import count_reference
from tests import scenes
from tests.scenes import random

ARRAYS = {
    "line": (Layout(), lambda theta: -np.pi * np.arange(3) * np.sin(theta)),
    "circle": (
        Layout("uca", 0.3),
        lambda theta: 0.6 * np.pi * np.cos(theta - np.arange(4) * np.pi / 2),
    ),
}
THETA = np.radians(24)


def signs_of(samples):
    return np.sign(np.vstack([samples.real, samples.imag])).astype(float)


def examined(samples, detector):
    rows = np.stack([samples.real, samples.imag], axis=1).reshape(2 * len(samples), -1) >= 0
    counts = np.array([count_reference(part) for part in np.hsplit(rows, 16)], np.uint32)
    return examine(counts, np.arange(17) * (rows.shape[1] // 16), detector)


def test_the_pair_covariances():
    samples = scenes.receive(scenes.line(5, 24), 3, 1600) + 0.3 - 0.2j
    pairs = examined(samples, detector_for(5, 16, 1e-3)).pairs
    assert pairs.covariances == pytest.approx(plain_models.observed(signs_of(samples)), abs=1e-12)


@pytest.mark.parametrize("seed", range(4))
def test_detection_turns_at_the_plain_ratios(seed):
    samples = scenes.keyed(
        scenes.line(4, 24), 3, scenes.pulses(300 * seed, 65536, 1, seed), seed + 1
    )
    never = detector_for(4, 16, 1e-3)._replace(threshold=np.inf, burst_threshold=np.inf)
    for name, ratio in (
        ("threshold", detection.window_ratio(signs_of(samples), never.contrasts)),
        ("burst_threshold", detection.burst_ratio(signs_of(samples), 16)),
    ):
        verdicts = [
            examined(samples, never._replace(**{name: ratio * by})).detected for by in (0.95, 1.05)
        ]
        assert verdicts == [True, False]


@pytest.mark.parametrize("array", ARRAYS)
@pytest.mark.parametrize("snr_db", [-4, 7])
def test_the_bearing_is_the_root_of_the_papers_equation(array, snr_db):
    layout, phases_at = ARRAYS[array]
    samples = scenes.receive(np.exp(1j * phases_at(THETA)), snr_db, 2000, seed=4)
    theta, _ = paper.cmle(signs_of(samples), phases_at, THETA, 10 ** (snr_db / 20))
    (record,) = scenes.bearings(samples, 2000, layout=layout, known_snr_db=snr_db)
    assert record.bearing_deg == pytest.approx(np.degrees(theta), abs=0.1 * record.pcrlb_deg)


@pytest.mark.parametrize("array", ARRAYS)
@pytest.mark.parametrize("snr_db", [-4, 7])
def test_the_interval_on_the_papers_model(array, snr_db):
    layout, phases_at = ARRAYS[array]
    samples = scenes.receive(np.exp(1j * phases_at(THETA)), snr_db, 32768, seed=1)
    plain = interval.on_the_papers_model(
        signs_of(samples), phases_at, THETA, 10 ** (snr_db / 20), 16
    )
    (record,) = scenes.bearings(samples, 32768, layout=layout, signal="gaussian")
    assert record.bearing_deg == pytest.approx(np.degrees(plain.theta), abs=0.1 * record.pcrlb_deg)
    assert record.ci95_deg == pytest.approx(np.degrees(plain.half_width), rel=0.05)


@pytest.mark.parametrize("array", ARRAYS)
@pytest.mark.parametrize("offset", [0, 0.4 - 0.2j])
def test_the_general_fit_and_its_interval(array, offset):
    layout, phases_at = ARRAYS[array]
    samples = scenes.receive(np.exp(1j * phases_at(THETA)), 4, 32768, 1, "tone") + offset
    plain = interval.on_any_model(
        signs_of(samples), plain_models.constant_envelope, phases_at, THETA, 1.6, 16
    )
    (record,) = scenes.bearings(samples, 32768, layout=layout, signal="constant-envelope")
    assert record.bearing_deg == pytest.approx(np.degrees(plain.theta), abs=0.1 * record.pcrlb_deg)
    assert record.ci95_deg == pytest.approx(np.degrees(plain.half_width), rel=0.05)


@pytest.mark.parametrize("seed", range(6))
def test_the_models(seed):
    rng = random(seed)
    phases, coherences = rng.uniform(-4, 4, 4), rng.choice([0.3, 0.7, 0.9, 0.99], 4)
    offsets = rng.uniform(-1, 1, (4, 2)) * [0, 0.02, 0.5][seed % 3]
    biases = 2 * stats.norm.cdf(offsets.T.ravel()) - 1
    for flatness, kernel, plain in (
        (0, models.gaussian(phases, coherences, offsets.ravel()), plain_models.gaussian),
        (
            1,
            models.constant_envelope(phases, coherences, offsets.ravel(), False),
            plain_models.constant_envelope,
        ),
    ):
        gammas = np.array([10 ** (models.snr_db_of(each, flatness) / 20) for each in coherences])
        assert kernel.mean == pytest.approx(plain(phases, gammas, biases), abs=2e-4)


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
        (models.constant_envelope(phases, coherences, offsets, False), flat),
    ):
        expected = [covariance(2, 0) + covariance(3, 1), covariance(3, 0) - covariance(2, 1)]
        assert 2 * model.mean == pytest.approx(expected, abs=2e-4)


@pytest.mark.parametrize("coherence", [0.3, 0.9, 0.995])
@pytest.mark.parametrize(
    "model", [models.gaussian, lambda *at: models.constant_envelope(*at, True)]
)
def test_the_models_derivatives(model, coherence):
    def at(phase=0.0, later=0.0, earlier=0.0):
        coherences = coherence + np.array([earlier, later])
        return model(np.array([0.0, 0.2 + phase]), coherences, np.array([0.1, -0.1, 0.0, 0.2]))

    for name in ("phase", "later", "earlier"):
        step = 1e-2 * (1 - coherence)
        slope = (at(**{name: step}).mean - at(**{name: -step}).mean) / (2 * step)
        assert getattr(at(), f"by_{name}") == pytest.approx(slope, rel=0.02, abs=2e-3)
