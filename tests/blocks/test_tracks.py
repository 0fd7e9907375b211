import numpy as np
import pytest

from blocks.core.analysis import Analysis
from blocks.core.layout import Layout
from blocks.emitters import Emitters
from blocks.tracking import kalman, plain
from tests.detections import detection, window
from tests.scenes import random, rms, run_blocks
from tests.streams import stream_of

WINDOW, RATE_HZ = 1000, 10_000


def track(bearings, sigma=1.0, hop=WINDOW):
    """Records at ten windows a second, with NaN for no detection."""
    widths = 1.96 * np.broadcast_to(sigma, len(bearings))
    stream = stream_of(
        0, 5, RATE_HZ, layout=Layout("uca", 0.4), analysis=Analysis(WINDOW, hop, sources=1)
    )
    windows = [
        window(stream, n * hop, [detection(bearing % 360, width)] if np.isfinite(bearing) else [])
        for n, (bearing, width) in enumerate(zip(bearings, widths.tolist(), strict=True))
    ]
    records = [record for each in run_blocks([Emitters()], windows) for record in each.records]
    return np.array([(record.track_deg, record.track_rate_deg_s) for record in records], float).T


def misses(angles, truth):
    return (angles - truth + 180) % 360 - 180


@pytest.mark.parametrize("sigma", [0.02, 0.3, 3])
def test_a_sweep_through_north_is_smoothed(sigma):
    truth = 300 + 0.5 * np.arange(400)
    angles, rates = track(truth + random(0).normal(0, sigma, 400), sigma)
    assert rms(misses(angles, truth)) < 0.6 * sigma
    assert np.median(rates) == pytest.approx(5, abs=0.5)
    assert 0 <= angles.min() <= angles.max() < 360


def test_overlapping_windows_are_not_taken_as_independent():
    truth = 0.05 * np.arange(4000)
    shared_noise = np.convolve(random(0).normal(size=4009), np.ones(10) / np.sqrt(10), "valid")
    assert rms(misses(track(truth + shared_noise, hop=WINDOW // 10)[0], truth)) < 0.6


def test_it_coasts_through_a_fade_and_then_lets_go():
    truth = 0.5 * np.arange(200)
    heard = np.where((np.arange(200) // 20 == 2) | (np.arange(200) >= 100), np.nan, truth)
    angles = track(heard, 0.2)[0]
    assert np.abs(misses(angles, truth)[5:140]).max() < 0.5
    assert np.isnan(angles[160:]).all()


def test_single_outliers_are_ignored():
    heard = np.full(100, 40.0)
    heard[[20, 50, 52, 80]] = [200, 55, 55, 10]
    assert np.abs(track(heard)[0] - 40).max() < 0.1


def test_a_wide_interval_weighs_little():
    heard, sigma = np.full(50, 40.0), np.ones(50)
    heard[30], sigma[30] = 70, 30
    assert np.abs(track(heard, sigma)[0] - 40).max() < 0.2


@pytest.mark.parametrize("hop", [WINDOW, WINDOW // 4])
@pytest.mark.parametrize("jump", [8, 30, 170])
def test_it_locks_on_within_five_windows_of_a_jump(jump, hop):
    truth = 20 + jump * (np.arange(200) >= 100)
    angles = track(truth + random(1).normal(size=200), hop=hop)[0]
    assert np.abs(misses(angles, truth)[104:]).max() < 3


@pytest.mark.parametrize("window_s", [0.2, 0.01])
def test_each_filter_of_the_kernel_is_the_plain_one(window_s):
    rng, models, upper = random(0), kalman.models_for(window_s), np.triu_indices(4)
    filters = kalman.new_filters(models, 10.0, 0.3, None)
    for step, angle, variance in rng.uniform((0.3, 8, 0.1), (3, 12, 2), (4, 3)).tolist():
        updated = np.empty_like(filters)
        kalman.update(models, filters, updated, step, angle, variance, 0.5, False)
        for model, old, new in zip(models, filters, updated, strict=True):
            covariance = np.zeros((4, 4))
            covariance[upper] = covariance.T[upper] = old[5:]
            state, covariance = plain.update(
                model, old[1:5], covariance, step, angle, variance, 0.5
            )
            assert new[1:] == pytest.approx([*state, *covariance[upper]], rel=1e-6, abs=1e-8)
        assert updated[:, kalman.CHANCE].sum() == pytest.approx(1)
        filters = updated
