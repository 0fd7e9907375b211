"""Divides a track's errors into those that average out over its windows, and those that last."""

import math

from blocks.core.budget import DISTORTIONS, ErrorBudget

_MEMORY_WINDOWS, _FADE_MEMORY_WINDOWS = 10, 100


class Lasting:
    """The mean of what is no noise in a track's recent budgets, weighted as their bearings are."""

    def __init__(self) -> None:
        self._count, self._weight, self._others, self._distortions = 0, 0.0, 0.0, 0.0
        self._pattern: list[float] = []

    def add(self, budget: ErrorBudget, weight: float) -> None:
        others = distortions = 0.0
        self._count += 1
        pull = 1 / min(self._count, _FADE_MEMORY_WINDOWS)
        if self._pattern:
            self._pattern = [each * (1 - pull) for each in self._pattern]
        for term in budget.terms:
            if term.name in DISTORTIONS:
                distortions += term.half_width_deg**2
            elif term.name != "sampling":
                others += term.half_width_deg**2
            if term.pattern:
                if len(term.pattern) != len(self._pattern):
                    self._pattern = [0.0] * len(term.pattern)
                for k, each in enumerate(term.pattern):
                    self._pattern[k] += pull * term.half_width_deg * each
        self._weight += weight - self._weight / _MEMORY_WINDOWS
        self._others += (others - self._others) * weight / self._weight
        self._distortions += (distortions - self._distortions) / min(self._count, _MEMORY_WINDOWS)

    def width_deg(self, is_fading: bool) -> float:
        """Fading distorts each wavefront anew, so then only the mean distortion lasts."""
        if is_fading:
            return math.hypot(math.sqrt(self._others), *self._pattern)
        return math.sqrt(self._others + self._distortions)
