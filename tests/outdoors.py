"""Fading, echoes and receivers' faults, made independently of the product's synthetic source."""

import numpy as np

from tests import scenes
from tests.scenes import random

RADIUS, RATE_HZ, WINDOW = 0.37, 16_000, 3200
CIRCLE = {"array": "uca", "radius": RADIUS}
FADING = CIRCLE | {"sample_rate": RATE_HZ, "window": WINDOW}
_HELD = 8  # samples for which a path's phase is held: under 3° at 15 Hz


def circle(bearings_deg):
    """Gives [..., element]."""
    return scenes.circle(5, np.asarray(bearings_deg, float)[..., None], RADIUS)


def fading_gains(rng, bearings_deg, spread_deg, doppler_hz, direct_db, times_s, steering=circle):
    """Gives [element, time] for a direct path and twelve scatterers that follow it."""
    bearings_deg = np.broadcast_to(bearings_deg, times_s.shape)
    gains = steering(bearings_deg)
    for _ in range(12 * bool(spread_deg)):
        turns = doppler_hz * np.cos(rng.uniform(0, np.pi)) * times_s + rng.random()
        path = 10 ** (-direct_db / 20) / np.sqrt(12) * np.exp(2j * np.pi * turns)
        gains = gains + path[:, None] * steering(bearings_deg + rng.uniform(-1, 1) * spread_deg)
    return gains.T.astype(np.complex64)


def fading(bearing_deg, spread_deg, doppler_hz, direct_db, windows, seed=0, snr_db=15, **more):
    """The bearing may be a function of the time in seconds. With no spread the signal is clean."""
    rng, count = random(seed), windows * WINDOW
    times_s = np.arange(_HELD / 2, count, _HELD) / RATE_HZ
    bearings_deg = bearing_deg(times_s) if callable(bearing_deg) else bearing_deg
    source = 10 ** (snr_db / 20) * scenes.waveform(rng, more.pop("kind", "fm"), count)
    gains = fading_gains(rng, bearings_deg, spread_deg, doppler_hz, direct_db, times_s, **more)
    samples = gains.repeat(_HELD, axis=1) * source.astype(np.complex64)
    return samples + scenes.noise(rng, samples.shape)


def middles_s(records):
    return np.array([record.sample + record.snapshots / 2 for record in records]) / RATE_HZ


def wrong_and_unflagged(records, truth_deg):
    """Gives the share that is off by twice its interval, with no flag."""
    errors_deg = np.abs(scenes.errors_deg(records, truth_deg))
    pairs = zip(records, errors_deg, strict=True)
    return float(np.mean([not each.flags and error > 2 * each.ci95_deg for each, error in pairs]))
