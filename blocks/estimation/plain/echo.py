"""The posterior of the tilt that one still echo has given a wavefront, from draws of its prior."""

from collections.abc import Callable

import numpy as np

from blocks.core.arrays import Array, Floats
from blocks.estimation.budget.echo import MODELS, RATIO_RMS, Wavefront

_DRAWS = 200_000
_WIDEST_TILT_RAD = 0.4


def posterior_of_tilt(
    heard: Wavefront, steering: Callable[[Floats], Array], theta: float, reach: float
) -> tuple[Floats, Floats]:
    """Returns draws of the true θ less the fitted one, and their weights.

    `steering` gives [draw, element]. The echo lies within `reach`, and more likely near the source.
    """
    rng = np.random.default_rng(0)
    K = len(heard.gains)
    values = steering(np.array([theta])) * np.exp(heard.gains + 1j * heard.phases_rad)
    gain_spread = heard.gains @ heard.gains / (K - 1)
    phase_spread = max(
        0.0, float(heard.phases_rad @ heard.phases_rad) / (K - 2) - heard.phase_variance
    )
    tilts = rng.uniform(-_WIDEST_TILT_RAD, _WIDEST_TILT_RAD, _DRAWS)
    places = rng.uniform(-1, 1, _DRAWS)
    ratios = RATIO_RMS * (rng.normal(size=(_DRAWS, 2)) @ [1, 1j]) / np.sqrt(2)
    direct = steering(theta + tilts)
    echoes = ratios[:, None] * steering(theta + reach * places * np.sqrt(np.abs(places)))

    weights = np.zeros(_DRAWS)
    for odds, has_echo, of_gains, of_phases, of_both in MODELS:
        in_both = of_both**2 * (gain_spread + phase_spread) / 2
        gain_variance = heard.gain_variance + of_gains**2 * gain_spread + in_both
        phase_variance = heard.phase_variance + of_phases**2 * phase_spread + in_both
        misses = np.log(values / (direct + has_echo * echoes))
        chi_squares = K * (misses.real.var(1) / gain_variance + misses.imag.var(1) / phase_variance)
        weights += (
            odds * np.exp(-chi_squares / 2) / (gain_variance * phase_variance) ** ((K - 1) / 2)
        )
    return tilts, weights / weights.sum()
