"""Special functions in single precision, with no table and no branch, so that loops vectorise.

Each is good to about 1e-5. Their polynomials are fitted to scipy's values on import.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy import special

from blocks.core.arrays import Floats
from blocks.kernels.jit import helper

Single = np.float32
"""numba would turn any sum with a plain Python number into double precision."""

# Above this, J_n(x) = √(2 / πx) (P_n cos θ_n − Q_n sin θ_n), with θ_n = x − (2n + 1) π / 4.
_ASYMPTOTIC = 4.0
_LONGEST_DECAY = 24.0


def _fitted(function: Callable[[Floats], Floats], degree: int, stop: float) -> tuple[Single, ...]:
    """Returns the terms of a polynomial that follows it from 0 to `stop`, the highest first."""
    curve = np.polynomial.Chebyshev.interpolate(function, degree, (0, stop))
    return tuple(Single(term) for term in curve.convert(kind=np.polynomial.Polynomial).coef[::-1])


def _hankel(order: int, inverse_squares: Floats) -> tuple[Floats, Floats]:
    """Returns P_n and x Q_n."""
    x = inverse_squares**-0.5
    turn = np.exp(1j * np.pi * (2 * order + 1) / 4)
    both = special.hankel1e(order, x) * turn * np.sqrt(np.pi * x / 2)
    return both.real, x * both.imag


_J0 = _fitted(lambda square: special.j0(square**0.5), 6, _ASYMPTOTIC**2)
_JINC = _fitted(lambda square: 2 * special.j1(square**0.5) / square**0.5, 5, _ASYMPTOTIC**2)
_P0 = _fitted(lambda each: _hankel(0, each)[0], 2, _ASYMPTOTIC**-2)
_Q0 = _fitted(lambda each: _hankel(0, each)[1], 2, _ASYMPTOTIC**-2)
_P1 = _fitted(lambda each: _hankel(1, each)[0], 2, _ASYMPTOTIC**-2)
_Q1 = _fitted(lambda each: _hankel(1, each)[1], 2, _ASYMPTOTIC**-2)
# These two take the square of an angle in turns.
_COSINE = _fitted(lambda square: np.cos(math.tau * square**0.5), 5, 0.25)
_SINC = _fitted(lambda square: np.sin(math.tau * square**0.5) / square**0.5, 5, 0.25)
# Taylor's series is exact at 0, where most terms of a carrier lie.
_ROOT_OF_DECAY = tuple(Single((-1 / 32) ** n / math.factorial(n)) for n in range(5, -1, -1))


@helper
def polynomial(terms: tuple[Single, ...], x: Single) -> Single:
    value = terms[0]
    for term in terms[1:]:
        value = value * x + term
    return value


@helper
def bessels(square: Single) -> tuple[Single, Single]:
    """Returns J₀(x) and 2 J₁(x) / x, from x²."""
    x = np.sqrt(max(square, Single(_ASYMPTOTIC**2)))
    inverse = Single(1) / x
    inverse_square = inverse * inverse
    turns = x * Single(1 / math.tau) - Single(1 / 8)
    turns -= np.rint(turns)
    size = np.sqrt(inverse * Single(2 / math.pi))
    cos = size * polynomial(_COSINE, turns * turns)
    sin = size * polynomial(_SINC, turns * turns) * turns
    j0 = polynomial(_P0, inverse_square) * cos - polynomial(_Q0, inverse_square) * inverse * sin
    j1 = polynomial(_P1, inverse_square) * sin + polynomial(_Q1, inverse_square) * inverse * cos
    near = polynomial(_J0, square), polynomial(_JINC, square)
    return near if square < Single(_ASYMPTOTIC**2) else (j0, Single(2) * inverse * j1)


@helper
def single_decay(x: Single) -> Single:
    """Returns exp(−x), for x ≥ 0, from its 32nd root."""
    root = polynomial(_ROOT_OF_DECAY, min(x, Single(_LONGEST_DECAY)))
    for _ in range(5):
        root *= root
    return root
