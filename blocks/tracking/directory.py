"""Every emitter that is known, and which of them a new appearance is."""

import bisect
import math
from collections import Counter
from collections.abc import Container, Iterable, Iterator

from msgspec.structs import replace

from blocks.core.emission import KnownEmitters
from blocks.matching import Appearance, Tolerance, mismatch
from blocks.tracking.emitter import Emitter, appearance_in
from blocks.tracking.observation import WindowContext

MOST_EMITTERS = 100_000
"""Beyond so many, those that have been silent longest are forgotten, unless they have a label."""

# Echoes move a bearing from one hour to the next. A narrow emitter on top of a wide one is another.
TOLERANCE = Tolerance(leeway_deg=5.0, half_widths=1.5, width_ratio=4.0)
_UNCONFIRMED_COST = 10.0  # so that a false alarm never outbids an emitter that fits
_FAVOURITE_BONUS = 1.0  # so that noise does not toss a faint track between two emitters

_Band = tuple[float, float]


class EmitterDirectory:
    """It gives out the emitters' numbers, and finds them by band."""

    def __init__(self) -> None:
        self.highest_id = 0
        self._emitters: dict[Emitter, list[_Band]] = {}
        """Each with the bands by which it is found. The latest to be heard comes last."""
        self._by_centre: list[tuple[float, float, Emitter]] = []
        self._labelled: Container[int] = ()
        self._heard: set[Emitter] = set()
        self._as_recalled: dict[int, _Band] = {}
        self._first_bands: dict[Emitter, Counter[_Band]] = {}

    def identify(
        self,
        new: Appearance,
        window: WindowContext | None = None,
        excluded: Container[Emitter] = (),
        favourite: Emitter | None = None,
    ) -> Emitter | None:
        """Returns the emitter that matches best, if any does. `window` is when it was heard."""
        costs: dict[Emitter, float] = {}
        for centre_hz, bandwidth_hz, emitter in self._near(new):
            if emitter in excluded:
                continue
            known = emitter.appearance()
            if (centre_hz, bandwidth_hz) != emitter.band:
                known = replace(known, centre_hz=centre_hz, bandwidth_hz=bandwidth_hz)
            cost = mismatch(new, known, TOLERANCE, emitter.drift_deg(window) if window else 0.0)
            if cost is None:
                continue
            if not emitter.is_confirmed:
                cost += _UNCONFIRMED_COST
            if emitter is favourite:
                cost -= _FAVOURITE_BONUS
            costs[emitter] = min(cost, costs.get(emitter, math.inf))
        return min(costs, key=costs.__getitem__, default=None)

    def __iter__(self) -> Iterator[Emitter]:
        return iter(self._emitters)

    def add_new(self, appearance: Appearance, id: int | None = None) -> Emitter:
        """Returns a new emitter, with the next number unless it has been given one before."""
        emitter = Emitter(id or self.highest_id + 1, appearance, is_new=True)
        self.highest_id = max(self.highest_id, emitter.id)
        self._insert(emitter)
        if len(self._emitters) > MOST_EMITTERS:
            self._forget_the_oldest()
        return emitter

    def note_on_air(self, emitter: Emitter) -> None:
        """It has been heard again after a silence."""
        if emitter not in self._emitters:
            self._insert(emitter)
        self._emitters[emitter] = self._emitters.pop(emitter)
        self._heard.add(emitter)

    def note_first_band(self, emitter: Emitter, band: _Band) -> None:
        """A new emitter takes the band in which its first emission is heard most. It then keeps
        that, so that it cannot wander into its neighbours'."""
        counts = self._first_bands.get(emitter)
        if counts is None:
            counts = self._first_bands[emitter] = Counter()
        counts[band] += 1
        if counts[band] > counts[emitter.band]:
            self._remove(emitter)
            emitter.band = band
            self._insert(emitter)

    def note_off_air(self, emitter: Emitter) -> None:
        """It has long been silent. Unless it has had an emission, it is forgotten."""
        self._first_bands.pop(emitter, None)
        if not emitter.is_confirmed:
            self.forget(emitter)

    def add_band(self, emitter: Emitter, band: _Band) -> None:
        """For the rest of the run it is found by this band too."""
        self._emitters[emitter].append(band)
        bisect.insort(self._by_centre, (*band, emitter), key=_centre_of)

    def forget(self, emitter: Emitter) -> None:
        self._remove(emitter)
        self._heard.discard(emitter)
        self._first_bands.pop(emitter, None)

    def forget_if_silent(self, ids: Container[int]) -> None:
        for emitter in [each for each in self._emitters if each.id in ids]:
            if emitter.silence == math.inf:
                self.forget(emitter)

    def recall(self, known: KnownEmitters) -> dict[int, int]:
        """Takes a history's emitters, in place of those that this run has not heard.

        One that it has heard takes the number of its match among them, or else one that the history
        has never given. Returns the new number of each, by its old one.
        """
        heard = [emitter for emitter in self._emitters if emitter in self._heard]
        recalled = [Emitter(each.id, appearance_in(each), is_new=False) for each in known.emitters]
        self._replace_all(recalled)
        self._labelled = known.labelled
        self.highest_id = max(self.highest_id, known.highest_id)
        by_id = {emitter.id: emitter for emitter in recalled}
        renumbered = {}
        for emitter in heard:
            twin = by_id.get(emitter.id)
            is_as_recalled = twin is not None and twin.band == self._as_recalled.get(emitter.id)
            if not (is_as_recalled and twin in self._emitters):
                twin = self.identify(emitter.appearance(), excluded=self._heard, favourite=twin)
            old_id = emitter.id
            if twin:
                self._remove(twin)
                emitter.id = twin.id
                emitter.band = twin.band
                emitter.is_new = False
                emitter.is_confirmed = True
            elif emitter.id <= known.highest_id:
                self.highest_id += 1
                emitter.id = self.highest_id
            self._insert(emitter)
            renumbered[old_id] = emitter.id
        self._as_recalled = {emitter.id: emitter.band for emitter in recalled}
        return renumbered

    def _near(self, new: Appearance) -> Iterator[tuple[float, float, Emitter]]:
        """Yields those whose bands could overlap the appearance's."""
        reach_hz = new.bandwidth_hz * (1 + TOLERANCE.width_ratio) / 2
        first = bisect.bisect_left(self._by_centre, new.centre_hz - reach_hz, key=_centre_of)
        stop = bisect.bisect_right(self._by_centre, new.centre_hz + reach_hz, key=_centre_of)
        yield from self._by_centre[first:stop]

    def _replace_all(self, emitters: Iterable[Emitter]) -> None:
        self._emitters = {emitter: [emitter.band] for emitter in emitters}
        self._by_centre = sorted(((*each.band, each) for each in self._emitters), key=_centre_of)

    def _insert(self, emitter: Emitter) -> None:
        self._emitters[emitter] = []
        self.add_band(emitter, emitter.band)

    def _remove(self, emitter: Emitter) -> None:
        for band in self._emitters.pop(emitter, ()):
            first = bisect.bisect_left(self._by_centre, band[0], key=_centre_of)
            del self._by_centre[self._by_centre.index((*band, emitter), first)]

    def _forget_the_oldest(self) -> None:
        for emitter in self._emitters:
            if emitter.id not in self._labelled and emitter.emission is None:
                self.forget(emitter)
                return


def _centre_of(entry: tuple[float, float, Emitter]) -> float:
    return entry[0]
