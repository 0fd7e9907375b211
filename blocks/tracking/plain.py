"""One of the bank's Kalman filters in plain NumPy, against which the kernel is tested."""

import numpy as np
from scipy.linalg import block_diag, expm

from blocks.core.arrays import Floats
from blocks.tracking.kalman import DAMPING


def update(
    model: Floats, x: Floats, P: Floats, step: float, z: float, R: float, typical_variance: float
) -> tuple[Floats, Floats]:
    """Returns the state and its covariance `step` windows later, with one more bearing taken in.

    `model` is a row of `kalman.models_for`. The state x is the angle, its rate, the fade and its
    rate, and P is its [4, 4] covariance. The bearing z is measured with the variance R.
    """
    _, agility, drift, fade_variance, fade_rad = model

    # The angle has a constant rate but for white acceleration, and drifts a little besides.
    motion_transition = np.array([[1, step], [0, 1]])
    acceleration = agility**2 * np.array([[step**3 / 3, step**2 / 2], [step**2 / 2, step]])
    unit_variance = fade_variance if fade_variance else typical_variance
    motion_noise = unit_variance * (acceleration + np.diag([drift * step, 0]))

    # The fade is a damped oscillator, whose noise keeps its covariance stationary.
    fade_transition = expm(step * np.array([[0, 1], [-(fade_rad**2), -2 * DAMPING * fade_rad]]))
    stationary = fade_variance * np.diag([1, fade_rad**2])
    fade_noise = stationary - fade_transition @ stationary @ fade_transition.T

    F = block_diag(motion_transition, fade_transition)
    Q = block_diag(motion_noise, fade_noise)
    H = np.array([1, 0, 1, 0])

    x = F @ x
    P = F @ P @ F.T + Q
    K = P @ H / (H @ P @ H + R)
    return x + K * (z - H @ x), P - np.outer(K, H @ P)
