"""A window's estimate, with what its signs' rhythm adds to it."""

import math

from blocks.core.messages import Bits
from blocks.core.stream import Signal
from blocks.estimation.interval import rounding_half_width
from blocks.estimation.lookup import Lookup
from blocks.estimation.models import snr_of
from blocks.estimation.problem import Estimate, Problem, bounded
from blocks.estimation.rhythm import find_lock
from blocks.estimation.rhythm.clock import is_shaped
from blocks.estimation.rhythm.keying import is_keyed
from blocks.estimation.rhythm.lock import Lock
from blocks.estimation.solver import solve
from blocks.estimation.steering import plane_wave
from blocks.estimation.window import Window

_CLEAR_STREAK, _MOST_SPARED = 4, 100  # one search misses a marginal lock a tenth of the time
_STILL_HALF_WIDTHS, _OTHER_SOURCE_HALF_WIDTHS = 1.5, 4  # two noisy bearings differ by 1.4 at most
_COARSE_ROUNDING_RAD = 0.03  # it takes an SNR at which real offsets hardly bias the signs
VISIBLE_ROUNDING_RAD = math.radians(1.5)  # less only widens the interval


class Scrutiny:
    """Of one source, window after window.

    The search of its signs can cost more than its bearing, and whatever that would find moves the
    bearing. So a source that several windows in a row have cleared is searched again only when it
    moves, and now and then.
    """

    def __init__(self, signal: Signal, scrambled: bool = False) -> None:
        """Signs are `scrambled` if each snapshot was turned at random, which leaves no lock."""
        self._signal, self._scrambled = signal, scrambled
        self._coordinate, self._streak, self._spared = 0.0, 0, 0
        self._doubt: Lock | None = None

    def estimate(
        self, problem: Problem, lookup: Lookup | None, window: Window, signs: Bits, start: int
    ) -> tuple[Estimate, Lock | None]:
        """The lock is given only if it is worth a flag."""
        estimate = solve(problem, lookup, window.pairs, window.steady)
        if self._spares(estimate):
            return estimate, None
        stretch = window.stretch(signs, start)
        found_keyed = not estimate.keyed and is_keyed(stretch)
        if found_keyed:
            estimate = solve(problem, lookup, window.pairs, steady=False)
        on_two = len(problem.manifold.fixed) == 2 and self._signal != "gaussian"
        if shaped := on_two and not estimate.keyed and (self._scrambled or is_shaped(stretch)):
            estimate = _between_the_models(problem, window)
        lock = None
        if not self._scrambled:
            lock = find_lock(stretch, snr_of(estimate.coherence), estimate.keyed, self._signal)
        # A lock that is hard to see is held until a second search also finds none.
        lock, self._doubt = lock or self._doubt, lock if lock and lock.is_faint else None
        self._coordinate, self._spared = estimate.coordinate, 0
        self._streak = 0 if lock or shaped or estimate.keyed else self._streak + 1
        if lock is None:
            return estimate, None
        if lock.biases_signs and lock.phase_error_rad > _COARSE_ROUNDING_RAD:
            estimate = solve(problem, None, window.pairs.uncentred(), window.steady)
        return _allowing_for(lock, problem, estimate)

    def _spares(self, estimate: Estimate) -> bool:
        moved = abs(estimate.coordinate - self._coordinate) / estimate.half_width
        if moved > _OTHER_SOURCE_HALF_WIDTHS:
            self._streak = 0
        self._spared += 1
        due = self._streak < _CLEAR_STREAK or self._spared >= _MOST_SPARED
        return not due and moved < _STILL_HALF_WIDTHS


def _between_the_models(problem: Problem, window: Window) -> Estimate:
    """Two elements cannot measure where between them a shaped modulation lies."""
    steep, flat = (
        solve(problem._replace(flatness=each), None, window.pairs, True) for each in (0.0, 1.0)
    )
    reach = bounded(problem, flat.coordinate - steep.coordinate) / 2
    half_width = math.hypot(max(steep.half_width, flat.half_width), reach)
    return flat._replace(coordinate=flat.coordinate - reach, half_width=half_width)


def _allowing_for(lock: Lock, problem: Problem, estimate: Estimate) -> tuple[Estimate, Lock | None]:
    error_rad = lock.phase_error_rad
    tilt = rounding_half_width(plane_wave(problem.manifold, estimate.coordinate).slopes, error_rad)
    explained = estimate.poor_fit and estimate.distortion_rad < 2 * error_rad  # two elements' worth
    flagged = explained or (tilt > estimate.half_width and error_rad > VISIBLE_ROUNDING_RAD)
    widened = estimate._replace(
        half_width=estimate.half_width + tilt, poor_fit=estimate.poor_fit and not explained
    )
    return widened, lock if flagged else None
