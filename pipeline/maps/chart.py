"""The bearings and fixes that a map shows, and the part of them that is asked for."""

import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from blocks.core.arrays import Array
from blocks.core.times import unix_ns_of
from blocks.places.locator import Fix
from blocks.places.observations import OBSERVATION, SAME_CHANNEL, USUAL_WIDTH_HZ, channels_of

# They differ on a light map, on a dark one, and for most who are colour-blind.
_COLOURS = (
    "#0a6ed1",
    "#e8590c",
    "#0c9c6c",
    "#c2368f",
    "#b08900",
    "#7950f2",
    "#11a6c4",
    "#d62f2f",
    "#6a9a12",
    "#8d6748",
)
_MOST_REMEMBERED = 5000


class Palette:
    """Each frequency keeps the colour that it was first given."""

    def __init__(self) -> None:
        self._colours: dict[float | None, str] = {}

    def __getitem__(self, frequency_hz: float | None) -> str:
        colours = self._colours = self._colours if len(self._colours) < _MOST_REMEMBERED else {}
        return colours.setdefault(frequency_hz, _COLOURS[len(colours) % len(_COLOURS)])


@dataclass(frozen=True)
class Chart:
    """It is replaced whole, since the page's thread reads it."""

    observations: Array = field(default_factory=lambda: np.zeros(0, OBSERVATION))
    names: Sequence[str] = ()
    fixes: Sequence[Fix] = ()
    """The oldest first, for each frequency."""
    span_s: float | None = None
    solve: Callable[[Array], Iterable[Fix]] | None = None
    """If the fixes are of all the observations, so that another time needs others."""
    palette: Palette = field(default_factory=Palette)

    def by_channel(self) -> dict[float | None, tuple[Array, list[Fix]]]:
        """Returns each frequency's observations and fixes, in rising order."""
        channels_hz = np.nan_to_num(channels_of(self.observations))
        centres_hz, places = np.unique(channels_hz, return_inverse=True)
        found = {
            centre_hz: (self.observations[places == place], list[Fix]())
            for place, centre_hz in enumerate(centres_hz.tolist())
        }
        nearest_hz: dict[float, float] = {}
        for fix in self.fixes:
            if (own_hz := fix.frequency_hz or 0.0) not in nearest_hz:
                other_hz = min(found, key=lambda each: abs(each - own_hz), default=math.inf)
                is_near = abs(other_hz - own_hz) <= SAME_CHANNEL * USUAL_WIDTH_HZ
                nearest_hz[own_hz] = other_hz if is_near else own_hz
            found.setdefault(nearest_hz[own_hz], (self.observations[:0], []))[1].append(fix)
        return {hz or None: found[hz] for hz in sorted(found)}

    def newest_of(self, fixes: list[Fix]) -> list[Fix]:
        """Returns those of one frequency's last span."""
        last = self._span_of(fixes[-1]) if fixes else 0
        return [*itertools.takewhile(lambda fix: self._span_of(fix) == last, reversed(fixes))][::-1]

    def _span_of(self, fix: Fix) -> float:
        return unix_ns_of(fix.time) / 1e9 // self.span_s if self.span_s and fix.time else 0

    def at(self, frequency_hz: float) -> Self:
        nothing = self.observations[:0], list[Fix]()
        observations, fixes = self.by_channel().get(frequency_hz or None, nothing)
        return replace(self, observations=observations, fixes=fixes)

    def between(self, from_s: float, to_s: float) -> Self:
        times_s = self.observations["unix_s"]
        observations = self.observations[(from_s <= times_s) & (times_s < to_s)]
        if self.solve:
            return replace(self, observations=observations, fixes=[*self.solve(observations)])
        fixes = [f for f in self.fixes if f.time and from_s <= unix_ns_of(f.time) / 1e9 < to_s]
        return replace(self, observations=observations, fixes=fixes)
