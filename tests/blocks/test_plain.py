"""Detection, bearings and intervals equal those of the plain NumPy that reads like the paper."""

import numpy as np
import pytest

from blocks.core.layout import Layout
from blocks.estimation.budget.echo import LEVEL, Wavefront, half_width_of_tilt
from blocks.estimation.model.space import space_of
from blocks.estimation.plain import detection, echo, interval, models, paper
from blocks.estimation.selection.detection import contrasts_for, ratios_of
from blocks.estimation.statistics.cells import Cells
from blocks.estimation.statistics.pairs import Pairs, statistics_from_counts
from blocks.kernels.counts import count_reference
from tests import scenes
from tests.streams import stream_of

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


@pytest.mark.parametrize(("ratio", "echo_deg"), [(0.4j, 70), (0.45, 150), (-0.3 + 0.3j, 300)])
def test_the_tilt_that_an_echo_may_have_given(ratio, echo_deg):
    def steering(thetas):
        return scenes.circle(5, np.degrees(thetas)[:, None], 0.4)

    values = scenes.circle(5, 24, 0.4) + ratio * scenes.circle(5, echo_deg, 0.4)
    thetas = THETA + np.linspace(-0.4, 0.4, 8001)
    theta = thetas[np.angle(values / steering(thetas)).var(axis=1).argmin()]
    errors = np.log(values / steering(np.array([theta]))[0])
    errors -= errors.mean()
    heard = Wavefront(errors.real.copy(), errors.imag.copy(), 0.06**2, 0.04**2)
    tilts, weights = echo.posterior_of_tilt(heard, steering, theta, np.pi)
    plain = np.quantile(np.abs(tilts), LEVEL, weights=weights, method="inverted_cdf")
    manifold = space_of(stream_of(0, 5, layout=Layout("uca", 0.4)).geometry, False).manifold
    half_width = half_width_of_tilt(heard, manifold, np.array([theta]), 0, np.pi)
    assert abs(theta - THETA) < half_width
    assert 0.85 < half_width / plain < 1.4  # the kernel allows for an error in its own tilt


def test_the_cells_covariances_and_how_far_neighbours_agree():
    samples = np.hstack([scenes.receive(scenes.line(3, deg), 0, 1600, deg) for deg in (10, 20)])
    (counts,), edges = counts_of(samples)
    cells = Cells(counts, edges)
    no_offsets = Pairs(None, None, np.zeros(6), None, 3200)
    z = [part[:3] + 1j * part[3:] for part in np.hsplit(signs_of(samples), 16)]
    values = np.array([(each @ each.conj().T)[np.tril_indices(3, -1)] / 400 for each in z])
    values = np.ascontiguousarray(values).view(float)
    assert cells.covariances(no_offsets) == pytest.approx(values)
    mean = values.mean(axis=0)
    values = values - np.outer(values @ mean, mean) / (mean @ mean)
    products = np.vecdot(values[1:], values[:-1])
    assert cells.agreement_sigmas() == pytest.approx(products.sum() / np.linalg.norm(products))
