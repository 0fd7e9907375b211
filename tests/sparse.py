"""A line of six elements that has eleven different spacings."""

from typing import NamedTuple

import numpy as np

import onebit_doa
from blocks.core.array_model import LIGHT_SPEED_M_S
from blocks.core.layout import Layout
from tests import scenes

PLACES = np.array([0, 1, 2, 3, 7, 11])
"""In half-wavelengths."""
KEYWORDS = {"positions": [(0, place / 2) for place in PLACES], "frequency": LIGHT_SPEED_M_S}
LAYOUT, WINDOW = Layout.listing(KEYWORDS["positions"], in_metres=False), 16384


class Trial(NamedTuple):
    found: float
    """The share of the windows with every source."""
    covered: float
    rmse_deg: float
    music_rmse_deg: float
    bound_deg: float


def steering(bearing_deg):
    return scenes.line(12, bearing_deg)[PLACES]


def coarray_music_deg(samples, count):
    """Root-MUSIC on the Toeplitz matrix of the spacings' arcsine-corrected correlations."""
    signs = np.sign(samples.real) + 1j * np.sign(samples.imag)
    products = (signs @ signs.conj().T).astype(complex) / (2 * signs.shape[1])
    correlation = np.sin(np.pi / 2 * products.view(float)).view(complex)
    by_lag = np.array([correlation[PLACES[:, None] - PLACES == n].mean() for n in range(-11, 12)])
    noise = np.linalg.eigh(by_lag[11 + np.arange(12)[:, None] - np.arange(12)])[1][:, :-count]
    roots = np.roots([np.trace(noise @ noise.conj().T, lag) for lag in range(11, -12, -1)])
    nearest = sorted(roots[np.abs(roots) < 1], key=abs)[-count:]
    return np.sort(np.degrees(np.arcsin(-np.angle(nearest) / np.pi)))


def trial(truths_deg, sources, windows):
    """Gaussian sources at 0 dB, whose bearings rise."""
    count = len(truths_deg)
    samples = scenes.together([*map(steering, truths_deg)], [0] * count, WINDOW * windows)
    records = scenes.bearings(samples, WINDOW, layout=LAYOUT, sources=sources)
    whole = [each for each in scenes.by_window(records) if len(each) == count]
    found = np.array([sorted((r.bearing_deg, r.ci95_deg) for r in each) for each in whole])
    errors_deg, widths_deg = found[..., 0] - truths_deg, found[..., 1]
    music_deg = [coarray_music_deg(each, count) for each in np.hsplit(samples, windows)]
    bounds = onebit_doa.bound(bearing=truths_deg, window=WINDOW, sources=count, **KEYWORDS)
    return Trial(
        np.sum(np.abs(errors_deg).max(axis=1) < 3) / windows,
        np.mean(np.abs(errors_deg) <= widths_deg),
        scenes.rms(errors_deg),
        scenes.rms(np.subtract(music_deg, truths_deg)),
        scenes.rms([bound.pcrlb_deg for bound in bounds]),
    )
