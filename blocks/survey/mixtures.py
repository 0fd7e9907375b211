"""Tests whether one channel's wavefront is a mixture of others."""

import numpy as np

from blocks.core.arrays import Array, Floats


def unexplained_share(pairs: Array, others: Array, most: Floats | None = None) -> float:
    """Returns min ‖pairs − Σ wᵢ othersᵢ‖² over 0 ≤ wᵢ ≤ mostᵢ, for unit-length covariances.

    `others` is [source, pair]. The weight that least squares puts furthest outside its limits is
    fixed there, and the rest are fitted again.
    """
    residual = pairs.view(float)
    basis = np.ascontiguousarray(others).view(float).T
    limits = np.full(len(others), np.inf) if most is None else most
    while basis.shape[1]:
        weights = np.linalg.lstsq(basis, residual, rcond=1e-3)[0]
        allowed = weights.clip(0, limits)
        worst = int(np.abs(weights - allowed).argmax())
        if weights[worst] == allowed[worst]:
            return float(np.sum((residual - basis @ weights) ** 2))
        residual = residual - allowed[worst] * basis[:, worst]
        basis = np.delete(basis, worst, axis=1)
        limits = np.delete(limits, worst)
    return float(residual @ residual)
