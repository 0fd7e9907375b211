"""Detection, bearings and intervals equal those of the plain NumPy that reads like the paper."""

import numpy as np
import pytest

from blocks.core.layout import Layout
from blocks.estimation.plain import detection, interval, models, paper
from blocks.estimation.selection.detection import contrasts_for, ratios_of
from blocks.estimation.statistics.pairs import statistics_from_counts
from blocks.kernels.counts import count_reference
from tests import scenes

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


def counts_of(samples):
    rows = np.stack([samples.real, samples.imag], axis=1).reshape(2 * len(samples), -1) >= 0
    counts = np.array([[count_reference(part) for part in np.hsplit(rows, 16)]], np.uint32)
    return counts, np.arange(17) * (rows.shape[1] // 16)


def test_the_pair_covariances():
    samples = scenes.receive(scenes.line(5, 24), 3, 1600) + 0.3 - 0.2j
    (covariances,), *_ = statistics_from_counts(*counts_of(samples))
    assert covariances == pytest.approx(models.observed(signs_of(samples)), abs=1e-12)


@pytest.mark.parametrize("seed", range(4))
def test_the_detectors_ratios(seed):
    samples = scenes.keyed(
        scenes.line(4, 24), 3, scenes.pulses(300 * seed, 65536, 1, seed), seed + 1
    )
    (counts, edges), contrasts, z = counts_of(samples), contrasts_for(12, 16), signs_of(samples)
    ((window, burst, *_),) = ratios_of(*statistics_from_counts(counts, edges)[:3], edges, contrasts)
    assert window == pytest.approx(detection.window_ratio(z, contrasts), rel=0.05)
    assert burst == pytest.approx(detection.burst_ratio(z, 16), rel=0.05)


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
    plain = interval.with_optimal_weights(
        signs_of(samples), phases_at, THETA, 10 ** (snr_db / 20), 16
    )
    (record,) = scenes.bearings(samples, 32768, layout=layout, signal="gaussian")
    assert record.bearing_deg == pytest.approx(np.degrees(plain.theta), abs=0.1 * record.pcrlb_deg)
    assert record.ci95_deg == pytest.approx(np.degrees(plain.half_width), rel=0.05)


@pytest.mark.parametrize("array", ARRAYS)
@pytest.mark.parametrize("offset", [0, 0.4 - 0.2j])
def test_a_carriers_bearing_and_its_interval(array, offset):
    layout, phases_at = ARRAYS[array]
    samples = scenes.receive(np.exp(1j * phases_at(THETA)), 4, 32768, 1, "tone") + offset
    plain = interval.with_equal_weights(
        signs_of(samples), models.constant_envelope, phases_at, THETA, 1.6, 16
    )
    (record,) = scenes.bearings(samples, 32768, layout=layout, signal="constant-envelope")
    assert record.bearing_deg == pytest.approx(np.degrees(plain.theta), abs=0.1 * record.pcrlb_deg)
    assert record.ci95_deg == pytest.approx(np.degrees(plain.half_width), rel=0.05)
