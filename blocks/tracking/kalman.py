"""A bank of Kalman filters, each weighed by how well it has predicted the bearings.

    bearing = angle + fade + noise

The angle turns at a rate that wanders, by each filter's own *agility*. The fade is the error that
moving multipath gives. It is a damped oscillation that noise drives, of each filter's own size and
frequency. Time is counted in windows. `plain.py` has one filter in matrices.
"""

import itertools
import math
from functools import lru_cache

import numpy as np

from blocks.core.arrays import Floats, Matrix
from blocks.kernels.jit import kernel

# Accelerations in each window, and their prior chances. They count in sigmas of a typical bearing,
# or else of the fade. With 0 the source stands still.
_AGILITIES = {0.0: 0.3, 0.004: 0.3, 0.03: 0.03, 0.15: 0.03, 0.7: 0.03, 3: 0.02, 12: 0.01, 50: 0.01}
_FADED_AGILITIES = {0.0: 0.15, 0.003: 0.12, 0.05: 0.03}
_FADES_DEG = 0.05 * 2.0 ** np.arange(9)
_FADES_RAD_S = 2.2 * 2.5 ** np.arange(5)  # from a Doppler spread of 0.5 Hz: slower is motion
_FASTEST_RAD, _INDEPENDENT_RAD = 3.0, 20.0
_USUAL_WINDOW_S = 0.2
DAMPING = 0.5
_DRIFT = 1e-3  # of the angle's variance in each window, so that no track is ever sure of itself
_RATE_VARIANCE = 9.0
_CHANGE_CHANCE = 3e-4  # in each window, that the source or its surroundings behave anew
# A slow fade looks like a source that keeps turning back, as real ones seldom do.
_AGILE, _TURNING_BACK_WINDOWS, _TURNING_BACK_ODDS = 0.1, 2.5, 0.65
_GATE_SIGMAS, _JUMP_ODDS = 4.0, 1e-12
_FELT_SHARE = 0.4  # of a bearing's variance: a smaller fade is not worth a flag

PRIOR, AGILITY, DRIFT, FADE_VARIANCE, FADE_RAD = range(5)
"""The columns of the models."""
CHANCE, _COLUMNS = 0, 15
"""A filter is its chance, its four states, and the upper triangle of their covariance."""


@lru_cache(maxsize=16)
def models_for(window_s: float | None) -> Floats:
    """Gives what each filter assumes, as [filter, column]."""
    window_s = window_s or _USUAL_WINDOW_S
    speeds = [*(rad for rad in _FADES_RAD_S * window_s if rad < _FASTEST_RAD), _INDEPENDENT_RAD]
    pace, count = min(1.0, window_s / _USUAL_WINDOW_S), len(speeds) * len(_FADES_DEG)
    rows = [(chance, agility, _DRIFT, 0.0, 1.0) for agility, chance in _AGILITIES.items()]
    rows += [
        (_FADED_AGILITIES[agility] / count, agility * pace**1.5, _DRIFT * pace, fade**2, rad)
        for rad, agility, fade in itertools.product(speeds, _FADED_AGILITIES, _FADES_DEG)
    ]
    models = np.array(rows)
    models[:, PRIOR] /= models[:, PRIOR].sum()
    return models


def new_filters(models: Floats, angle: float, variance: float, before: Floats | None) -> Floats:
    """Gives the filters after one bearing. Those from `before` a jump still know the fading."""
    prior, agility, _, fade, rad = models.T
    filters = np.zeros((len(models), _COLUMNS))
    chance, a, _, _, _, paa, _, paf, _, prr, _, _, pff, _, pgg = filters.T
    chance[:] = prior if before is None else (prior + before[:, CHANCE]) / 2
    a[:], paa[:], prr[:] = (
        angle,
        variance + fade,
        max(_RATE_VARIANCE, 25 * variance) * (agility > 0),
    )
    paf[:], pff[:], pgg[:] = -fade, fade, fade * rad**2
    return filters


@kernel
def update(
    models: Matrix,
    filters: Matrix,
    updated: Matrix,
    step: float,
    measured: float,
    variance: float,
    typical_variance: float,
    is_jump: bool,
) -> tuple[float, float, float, float, float, float]:
    """Fills `updated`, and gives the fields of `track.State`.

    The states are the angle a, its rate r, the fade f and the fade's rate g.
    """
    total = believed = felt = fades = angle = rate = squares = 0.0
    rad = ff = fg = gf = gg = 0.0
    for n in range(len(filters)):
        model, old, new = models[n], filters[n], updated[n]
        if model[FADE_RAD] != rad:
            rad = model[FADE_RAD]
            kept, swing = math.exp(-DAMPING * rad * step), rad * math.sqrt(1 - DAMPING**2)
            cos, fg = kept * math.cos(swing * step), kept * math.sin(swing * step) / swing
            ff, gf, gg = cos + DAMPING * rad * fg, -rad * rad * fg, cos - DAMPING * rad * fg
        fade = model[FADE_VARIANCE]
        scale = (fade or typical_variance) * step
        push = model[AGILITY] ** 2 * scale
        a, r = old[1] - measured + step * old[2], old[2]
        f, g = ff * old[3] + fg * old[4], gf * old[3] + gg * old[4]
        paa = old[5] + step * (2 * old[6] + step * (old[9] + push / 3)) + model[DRIFT] * scale
        par, prr = old[6] + step * (old[9] + push / 2), old[9] + push
        paf, pag = old[7] + step * old[10], old[8] + step * old[11]
        paf, pag = ff * paf + fg * pag, gf * paf + gg * pag
        prf, prg = ff * old[10] + fg * old[11], gf * old[10] + gg * old[11]
        # The fade's covariances relax towards their stationary values.
        pff, pfg, pgg = old[12] - fade, old[13], old[14] - fade * rad * rad
        pff, pfg, pgg = (
            ff * (ff * pff + 2 * fg * pfg) + fg * fg * pgg + fade,
            ff * (gf * pff + gg * pfg) + fg * (gf * pfg + gg * pgg),
            gf * (gf * pff + 2 * gg * pfg) + gg * gg * pgg + fade * rad * rad,
        )

        ka, kr, kf, kg = paa + paf, par + prf, paf + pff, pag + pfg
        miss, weight = -a - f, 1 / (ka + kf + variance)
        chance = old[CHANCE] + _CHANGE_CHANCE * (model[PRIOR] - old[CHANCE])
        if fade and is_jump:
            chance *= _JUMP_ODDS
        elif miss * miss * weight < _GATE_SIGMAS**2 or a * a < _GATE_SIGMAS**2 * fade:
            believed += chance
        chance *= math.sqrt(weight) / (1 + miss * miss * weight / 7) ** 4  # Student's t, of 7
        if not fade and model[AGILITY] > _AGILE and r * r < _TURNING_BACK_WINDOWS**2 * push:
            chance *= _TURNING_BACK_ODDS
        a, r = a + ka * weight * miss, r + kr * weight * miss
        new[CHANCE], new[1], new[2] = chance, a + measured, r
        new[3], new[4] = f + kf * weight * miss, g + kg * weight * miss
        new[5], new[6] = paa - ka * ka * weight, par - ka * kr * weight
        new[7], new[8] = paf - ka * kf * weight, pag - ka * kg * weight
        new[9], new[10] = prr - kr * kr * weight, prf - kr * kf * weight
        new[11], new[12] = prg - kr * kg * weight, pff - kf * kf * weight
        new[13], new[14] = pfg - kf * kg * weight, pgg - kg * kg * weight

        total, angle, rate = total + chance, angle + chance * a, rate + chance * r
        squares, fades = squares + chance * (a * a + new[5]), fades + chance * fade
        felt += chance if fade > _FELT_SHARE * typical_variance else 0.0
    for n in range(len(filters)):
        updated[n, CHANCE] /= total
    angle /= total
    spread = max(0.0, squares / total - angle * angle)
    return measured + angle, rate / total, spread, fades / total, felt / total, believed
