"""Predicts the ghosts whose parents were heard at another tuning of the radio.

Samples that were still on their way at a retune hold the last tuning's emitters, at their old
offsets. And an emitter just beyond a tuning's edge is aliased to the other edge.
"""

import math

from blocks.core.arrays import Floats
from blocks.core.band import Band
from blocks.survey.ghosts import Candidate, is_explained
from blocks.survey.mixtures import unexplained_share

_LONGEST_STALE_S = 0.5
_SAME_LEVEL = 1.4  # a ratio of powers
_ALIASED_CYCLES = 0.3  # from the centre. Nearer than this, a radio's filter lets no alias in.
_MOST_ALIAS_POWER = 0.25  # of its parent's
_MOST_PARENTS = 4096


class Leftovers:
    """Knows the emitters of the last window before a retune, for as long as they linger."""

    def __init__(self) -> None:
        self._tuned_hz: float | None = None
        self._since_retune_s = math.inf
        self._last: list[tuple[Candidate, float]] = []
        """Each with its level at the end of its window."""
        self._lingering: list[tuple[Candidate, float]] = []
        """Those of them that were stale."""

    def stale_among(
        self, candidates: list[Candidate], levels: Floats, tuned_hz: float | None, hop_s: float
    ) -> set[int]:
        """Takes each window in turn, with its levels as [channel, cell]. Returns the channels of
        those candidates that are left over."""
        self._since_retune_s = self._since_retune_s + hop_s if tuned_hz == self._tuned_hz else 0.0
        self._tuned_hz = tuned_hz
        stale = set()
        if self._since_retune_s < _LONGEST_STALE_S:
            parents = self._last if self._since_retune_s == 0 else self._lingering
            stale = {each.channel for each in candidates if _is_stale(each, levels, parents)}
        self._last = [
            (each, levels.item(each.channel, -2 % levels.shape[1])) for each in candidates
        ]
        self._lingering = [each for each in self._last if each[0].channel in stale]
        return stale


def _is_stale(candidate: Candidate, levels: Floats, parents: list[tuple[Candidate, float]]) -> bool:
    """Returns whether it is a parent over again: one that soon stops, or goes on as it was."""
    for parent, level in parents:
        if abs(parent.channel - candidate.channel) <= 1 and _are_alike(candidate, parent):
            own = levels[candidate.channel]
            at_first, at_last = own[:2].max(), own[-2:].min()
            stops = at_first > 2 * at_last
            if at_first < _SAME_LEVEL * level and (stops or level < _SAME_LEVEL * at_first):
                return True
    return False


class Aliases:
    """Knows the emitters of every tuning, by their frequencies."""

    def __init__(self) -> None:
        self._parents: dict[int, Candidate] = {}
        """By frequency in channels, with the latest to be heard last."""

    def remember(self, emitter: Candidate, tuned_hz: float, band: Band) -> None:
        place = _place(tuned_hz, emitter.cycles, band)
        self._parents.pop(place, None)
        self._parents[place] = emitter
        if len(self._parents) > _MOST_PARENTS:
            del self._parents[next(iter(self._parents))]

    def is_one(self, candidate: Candidate, tuned_hz: float, band: Band) -> bool:
        """Returns whether a far stronger emitter with its wavefront lies a sample rate away."""
        cycles = parents_cycles(candidate)
        if cycles is None:
            return False
        place = _place(tuned_hz, cycles, band)
        reach = candidate.width // 2 + 1
        parents = filter(None, map(self._parents.get, range(place - reach, place + reach + 1)))
        return any(
            candidate.power < _MOST_ALIAS_POWER * each.power and _are_alike(candidate, each)
            for each in parents
        )


def parents_cycles(candidate: Candidate) -> float | None:
    """Returns where the emitter would lie, if this were its alias and could be."""
    if abs(candidate.cycles) < _ALIASED_CYCLES:
        return None
    return candidate.cycles - math.copysign(1, candidate.cycles)


def _place(tuned_hz: float, cycles: float, band: Band) -> int:
    return round((tuned_hz + cycles * band.input_rate_hz) / band.bandwidth_hz)


def _are_alike(candidate: Candidate, parent: Candidate) -> bool:
    is_one_array = len(candidate.pairs) == len(parent.pairs)
    return is_one_array and is_explained(
        candidate, unexplained_share(candidate.pairs, parent.pairs[None])
    )
