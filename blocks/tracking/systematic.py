"""The part of a track's error that does not average out over its windows."""

import math

from blocks.core.budget import DISTORTION_TERMS, ErrorBudget

_MEMORY_WINDOWS = 10  # about as many as the track itself averages
_PATTERN_MEMORY_WINDOWS = 100  # enough fades for their distortions to cancel


class SystematicError:
    """A running mean of every term but the noise, in a track's recent budgets."""

    def __init__(self) -> None:
        self._count = 0
        self._weight = 0.0
        self._distortions_squared = 0.0
        self._others_squared = 0.0
        self._mean_pattern_deg: list[float] = []

    def add(self, budget: ErrorBudget, weight: float) -> None:
        """`weight` is that which the budget's bearing has in the track."""
        self._count += 1
        pull = 1 / min(self._count, _PATTERN_MEMORY_WINDOWS)
        if self._mean_pattern_deg:
            self._mean_pattern_deg = [each * (1 - pull) for each in self._mean_pattern_deg]
        distortions = 0.0
        others = 0.0
        for term in budget.terms:
            if term.name in DISTORTION_TERMS:
                distortions += term.half_width_deg**2
            elif term.name != "sampling":
                others += term.half_width_deg**2
            if term.pattern:
                self._add_pattern(term.pattern, pull * term.half_width_deg)
        self._weight += weight - self._weight / _MEMORY_WINDOWS
        self._others_squared += (others - self._others_squared) * weight / self._weight
        memory = min(self._count, _MEMORY_WINDOWS)
        self._distortions_squared += (distortions - self._distortions_squared) / memory

    def half_width_deg(self, is_fading: bool) -> float:
        """Returns it at 95%.

        Fading distorts each wavefront anew, so then only the mean distortion lasts.
        """
        if is_fading:
            return math.hypot(math.sqrt(self._others_squared), *self._mean_pattern_deg)
        return math.sqrt(self._others_squared + self._distortions_squared)

    def _add_pattern(self, pattern: tuple[float, ...], size_deg: float) -> None:
        if len(pattern) != len(self._mean_pattern_deg):  # an element has gone, or come back
            self._mean_pattern_deg = [0.0] * len(pattern)
        for element, each in enumerate(pattern):
            self._mean_pattern_deg[element] += size_deg * each
