"""One of the bank's Kalman filters in plain NumPy, against which the kernel is tested."""

import numpy as np
from scipy.linalg import block_diag, expm

from blocks.core.arrays import Floats
from blocks.tracking.kalman import DAMPING


def update(
    model: Floats, x: Floats, P: Floats, step: float, z: float, R: float, typical_variance: float
) -> tuple[Floats, Floats]:
    """The state x is the angle, its rate, the fade and its rate. z is measured with variance R."""
    _, agility, drift, fade, rad = model
    motion = np.array([[1, step], [0, 1]])
    fading = expm(step * np.array([[0, 1], [-(rad**2), -2 * DAMPING * rad]]))
    pushes = agility**2 * np.array([[step**3 / 3, step**2 / 2], [step**2 / 2, step]])
    stationary = fade * np.diag([1, rad**2])
    F, H = block_diag(motion, fading), np.array([1, 0, 1, 0])
    Q = block_diag(
        (fade or typical_variance) * (pushes + np.diag([drift * step, 0])),
        stationary - fading @ stationary @ fading.T,
    )
    x, P = F @ x, F @ P @ F.T + Q
    K = P @ H / (H @ P @ H + R)
    return x + K * (z - H @ x), P - np.outer(K, H @ P)
