"""A bank of Kalman filters, each weighed by how well it has predicted the bearings.

    bearing = angle + fade + noise

The angle turns at a rate that wanders, by each filter's own *agility*: the sigma of its
acceleration. The fade is the error that moving multipath gives. It is a damped oscillation that
noise drives, of each filter's own size and frequency. Angles are in degrees, and time is counted in
windows. `plain.py` has one filter in matrices.

A filter's four states go by a letter each:

    a  the angle        f  the fade
    r  its rate         g  the fade's rate

The bank is one array, so that a compiled loop can run through it. A filter is one row: its chance,
its states, and the upper triangle of their covariance P, row by row.

    column   0        1  2  3  4    5   6   7   8    9   10  11   12  13   14
    holds    chance   a  r  f  g    aa  ar  af  ag   rr  rf  rg   ff  fg   gg
"""

import itertools
import math
from functools import lru_cache

import numpy as np

from blocks.core.arrays import Floats, Matrix
from blocks.kernels.jit import kernel

# The columns of a model, which is what one filter assumes.
PRIOR = 0
AGILITY = 1
DRIFT = 2
FADE_VARIANCE = 3  # 0 in a filter with no fade
FADE_RAD = 4  # the fade's natural frequency, in radians a window

# The columns of a filter.
CHANCE = 0
_A, _R, _F, _G = range(1, 5)
_AA, _AR, _AF, _AG, _RR, _RF, _RG, _FF, _FG, _GG = range(5, 15)
_COLUMNS = 15

# The models' grid and their odds are empirical.
# Agility: prior chance. An agility counts in sigmas of a typical bearing, or else of the fade, in
# each window. With 0 the source stands still.
_AGILITIES = {0.0: 0.3, 0.004: 0.25, 0.03: 0.03, 0.15: 0.03, 0.7: 0.03, 3: 0.02, 12: 0.01, 50: 0.01}
_STEADY_TURN = 0.002, 0.05
_FADED_AGILITIES = {0.0: 0.15, 0.003: 0.12, 0.05: 0.03}
_FADE_SIGMAS_DEG = 0.05 * 2.0 ** np.arange(9)
_FADES_RAD_S = 2.2 * 2.5 ** np.arange(5)  # from a Doppler spread of 0.5 Hz: slower is motion
_FASTEST_RAD = 3.0  # a window: about the Nyquist limit, beyond which fades look alike
_INDEPENDENT_RAD = 20.0  # stands for all of those: a fade that is new in every window
_USUAL_WINDOW_S = 0.2  # taken if none is known; shorter windows scale the fading models down
DAMPING = 0.5
"""The damping ratio of a fade's oscillation."""
# The angle's variance grows in each window by this share of a typical bearing's, or else of the
# fade's, so that no track is ever sure of itself.
_DRIFT = 1e-3
_FIRST_RATE_VARIANCE = 9.0  # a new filter's rate has this variance,
_FIRST_RATE_SIGMAS = 5  # or so many of the first bearing's sigmas, if that is more
_CHANGE_CHANCE = 3e-4  # in each window, that the source or its surroundings behave anew
_STUDENT_FREEDOM = 7  # of the t distribution that scores an innovation
_STUDENT_EXPONENT = (_STUDENT_FREEDOM + 1) // 2
_GATE_SIGMAS = 4.0  # a filter takes a larger innovation for an outlier
_JUMP_ODDS = 1e-12  # of a fading filter, at a jump that no fade could give
# A slow fade looks like a source that keeps turning back, as real ones seldom do. So a filter with
# no fade loses odds in each window in which it is agile, and yet its rate is near 0.
_AGILE = 0.1  # the agility above which that applies
_TURNING_BACK_WINDOWS = 2.5  # a rate is near 0 below so many windows' acceleration
_TURNING_BACK_ODDS = 0.65
_NOTICEABLE_FADE_SHARE = 0.4  # of a bearing's variance: a smaller fade is not worth a flag


@lru_cache(maxsize=16)
def models_for(window_s: float | None) -> Floats:
    """Returns what each filter assumes, as [filter, column].

    Models of one fade frequency are neighbours, so that `update` can share their transition.
    """
    window_s = window_s or _USUAL_WINDOW_S
    time_scale = min(1.0, window_s / _USUAL_WINDOW_S)
    rows = [(chance, agility, _DRIFT, 0.0, 1.0) for agility, chance in _AGILITIES.items()]
    # Short windows make the fading models stiff. Without one as stiff, a steady turn would fade.
    steady_agility, steady_chance = _STEADY_TURN
    rows.append((steady_chance, steady_agility * time_scale**1.5, _DRIFT * time_scale, 0.0, 1.0))

    fades_rad = [rad for rad in _FADES_RAD_S * window_s if rad < _FASTEST_RAD]
    fades_rad.append(_INDEPENDENT_RAD)
    fade_count = len(fades_rad) * len(_FADE_SIGMAS_DEG)
    for fade_rad, agility, sigma_deg in itertools.product(
        fades_rad, _FADED_AGILITIES, _FADE_SIGMAS_DEG
    ):
        prior = _FADED_AGILITIES[agility] / fade_count
        rows.append((prior, agility * time_scale**1.5, _DRIFT * time_scale, sigma_deg**2, fade_rad))
    models = np.array(rows)
    models[:, PRIOR] /= models[:, PRIOR].sum()
    return models


def new_filters(models: Floats, angle: float, variance: float, before: Floats | None) -> Floats:
    """Returns the filters after one bearing, as [filter, column].

    The filters from `before` a jump still know the fading, so their chances count for half.
    """
    priors = models[:, PRIOR]
    fade_variances = models[:, FADE_VARIANCE]
    rate_variance = max(_FIRST_RATE_VARIANCE, _FIRST_RATE_SIGMAS**2 * variance)
    filters = np.zeros((len(models), _COLUMNS))
    filters[:, CHANCE] = priors if before is None else (priors + before[:, CHANCE]) / 2
    filters[:, _A] = angle
    filters[:, _RR] = np.where(models[:, AGILITY] > 0, rate_variance, 0.0)
    # One bearing gives only the sum a + f, so whatever the fade is, the angle errs the other way.
    filters[:, _AA] = variance + fade_variances
    filters[:, _AF] = -fade_variances
    filters[:, _FF] = fade_variances
    filters[:, _GG] = fade_variances * models[:, FADE_RAD] ** 2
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
    """Returns the fields of `filter_bank.State`, and fills `updated` with the new filters.

    The bearing is `measured` with this `variance`, `step` windows after `filters` held.

        predict:  x ← F x,  P ← F P Fᵀ + Q
        correct:  x ← x + c ν / s,  P ← P − c cᵀ / s

    H = [1 0 1 0], c = P Hᵀ, the innovation is ν = measured − H x, and s = H c + variance. F is
    [[1, step], [0, 1]] for (a, r), and the oscillator's transition T for (f, g). The products are
    written out in scalars, for speed: p_xy is an entry of P, and t_xy is what x takes from y.
    """
    # Sums over the filters, weighted by their chances.
    total_chance = 0.0
    angle_sum = 0.0
    square_sum = 0.0
    rate_sum = 0.0
    fade_variance_sum = 0.0
    fading_chance = 0.0
    belief = 0.0

    fade_rad = 0.0  # that T was last computed for
    t_ff = t_fg = t_gf = t_gg = 0.0
    for n in range(len(filters)):
        model = models[n]
        old = filters[n]
        new = updated[n]
        if model[FADE_RAD] != fade_rad:
            fade_rad = model[FADE_RAD]
            decay = math.exp(-DAMPING * fade_rad * step)
            damped_rad = fade_rad * math.sqrt(1 - DAMPING**2)
            cosine = decay * math.cos(damped_rad * step)
            t_fg = decay * math.sin(damped_rad * step) / damped_rad
            t_ff = cosine + DAMPING * fade_rad * t_fg
            t_gf = -fade_rad * fade_rad * t_fg
            t_gg = cosine - DAMPING * fade_rad * t_fg
        fade_variance = model[FADE_VARIANCE]
        has_fade = fade_variance != 0
        noise_scale = (fade_variance if has_fade else typical_variance) * step
        rate_noise = model[AGILITY] ** 2 * noise_scale

        # Predict the states. The angle counts from the measurement, which keeps its square small.
        a = old[_A] - measured + step * old[_R]
        r = old[_R]
        f = t_ff * old[_F] + t_fg * old[_G]
        g = t_gf * old[_F] + t_gg * old[_G]

        # Predict the covariance of the motion,
        drift = model[DRIFT] * noise_scale
        p_aa = old[_AA] + step * (2 * old[_AR] + step * (old[_RR] + rate_noise / 3)) + drift
        p_ar = old[_AR] + step * (old[_RR] + rate_noise / 2)
        p_rr = old[_RR] + rate_noise
        # that between the motion and the fade,
        moved_af = old[_AF] + step * old[_RF]
        moved_ag = old[_AG] + step * old[_RG]
        p_af = t_ff * moved_af + t_fg * moved_ag
        p_ag = t_gf * moved_af + t_gg * moved_ag
        p_rf = t_ff * old[_RF] + t_fg * old[_RG]
        p_rg = t_gf * old[_RF] + t_gg * old[_RG]
        # and that of the fade, which relaxes to its stationary value S: P ← T (P − S) Tᵀ + S.
        stationary_gg = fade_variance * fade_rad * fade_rad
        d_ff = old[_FF] - fade_variance
        d_fg = old[_FG]
        d_gg = old[_GG] - stationary_gg
        p_ff = t_ff * (t_ff * d_ff + 2 * t_fg * d_fg) + t_fg * t_fg * d_gg + fade_variance
        p_fg = t_ff * (t_gf * d_ff + t_gg * d_fg) + t_fg * (t_gf * d_fg + t_gg * d_gg)
        p_gg = t_gf * (t_gf * d_ff + 2 * t_gg * d_fg) + t_gg * t_gg * d_gg + stationary_gg

        # Compare with the measurement. Each c is a state's covariance with it.
        c_a = p_aa + p_af
        c_r = p_ar + p_rf
        c_f = p_af + p_ff
        c_g = p_ag + p_fg
        innovation = -a - f
        precision = 1 / (c_a + c_f + variance)
        chi_square = innovation * innovation * precision

        # Weigh the filter by its likelihood.
        chance = old[CHANCE] + _CHANGE_CHANCE * (model[PRIOR] - old[CHANCE])
        if has_fade and is_jump:
            chance *= _JUMP_ODDS
        elif chi_square < _GATE_SIGMAS**2 or a * a < _GATE_SIGMAS**2 * fade_variance:
            belief += chance
        chance *= math.sqrt(precision) / (1 + chi_square / _STUDENT_FREEDOM) ** _STUDENT_EXPONENT
        if (
            not has_fade
            and model[AGILITY] > _AGILE
            and r * r < _TURNING_BACK_WINDOWS**2 * rate_noise
        ):
            chance *= _TURNING_BACK_ODDS

        # Correct the states and their covariance.
        a += c_a * precision * innovation
        r += c_r * precision * innovation
        new[CHANCE] = chance
        new[_A] = a + measured
        new[_R] = r
        new[_F] = f + c_f * precision * innovation
        new[_G] = g + c_g * precision * innovation
        new[_AA] = p_aa - c_a * c_a * precision
        new[_AR] = p_ar - c_a * c_r * precision
        new[_AF] = p_af - c_a * c_f * precision
        new[_AG] = p_ag - c_a * c_g * precision
        new[_RR] = p_rr - c_r * c_r * precision
        new[_RF] = p_rf - c_r * c_f * precision
        new[_RG] = p_rg - c_r * c_g * precision
        new[_FF] = p_ff - c_f * c_f * precision
        new[_FG] = p_fg - c_f * c_g * precision
        new[_GG] = p_gg - c_g * c_g * precision

        total_chance += chance
        angle_sum += chance * a
        square_sum += chance * (a * a + new[_AA])
        rate_sum += chance * r
        fade_variance_sum += chance * fade_variance
        is_noticeable = fade_variance > _NOTICEABLE_FADE_SHARE * typical_variance
        fading_chance += chance if is_noticeable else 0.0

    for n in range(len(filters)):
        updated[n, CHANCE] /= total_chance
    mean_offset = angle_sum / total_chance
    angle_variance = max(0.0, square_sum / total_chance - mean_offset * mean_offset)
    return (
        measured + mean_offset,
        rate_sum / total_chance,
        angle_variance,
        fade_variance_sum / total_chance,
        fading_chance / total_chance,
        belief,
    )
