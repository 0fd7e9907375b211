"""The bound, and the paper's model, for the array that the settings describe."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

from blocks.core.errors import InputError
from blocks.core.format import Format
from blocks.core.geometry import wrap_360
from blocks.core.stream import Stream
from blocks.estimation.weights.bounds import Bound, StatedSource, bounds_of
from blocks.estimation.weights.unfolded import Model
from pipeline.blas import one_blas_thread
from pipeline.description.describer import Describer
from pipeline.settings import Settings, chosen, flag_of, groups
from pipeline.settings.load import load_settings
from pipeline.settings.units import expand_range

OF_A_SOURCE = ("bearing", "elevation", "snr_db")
RANGED = ("elements", *OF_A_SOURCE, "window")
_MOST_CASES = 100_000


class Cases:
    """Every combination of the lists and ranges in `ranged`. With `sources` set to N, a list of N
    is instead one value for each source."""

    def __init__(self, ranged: Mapping[str, str], others: Mapping[str, object]) -> None:
        shared = chosen(groups.ArrayShape, groups.RateAndFrequency, "sources")
        self._shared = {name: others[name] for name in shared if name in others}
        self.sources = load_settings({"sources": others.get("sources")}).sources
        self.ranges = {name: self._values(name, text) for name, text in ranged.items()}
        self.count = math.prod(map(len, self.ranges.values()))
        if self.count > _MOST_CASES:
            raise InputError(
                f"the ranges make {self.count:,} rows, and the limit is {_MOST_CASES:,}: take "
                "larger steps"
            )

    def bounds(self) -> Iterator[list[Bound]]:
        """Returns each case's, with one for each of its sources."""
        described: dict[object, Stream] = {}  # so that files are read and warnings given once
        for values in itertools.product(*self.ranges.values()):
            picked = dict(zip(self.ranges, values, strict=True))
            own = {name: picked.pop(name) for name in OF_A_SOURCE if name in picked}
            settings = load_settings(self._shared | {name: v[0] for name, v in picked.items()})
            sources = _sources_of(settings, own)
            if (key := (settings.elements, settings.window)) not in described:
                sky = (-90.0, 90.0) if "elevation" in own else None
                described[key] = _described(replace(settings, sources=len(sources), elevation=sky))
            with one_blas_thread():
                bounds = bounds_of(described[key].geometry, sources, described[key].analysis.window)
            yield bounds

    def _values(self, name: str, text: str) -> list[list[str]]:
        """Returns the setting's values in each case: one, or one for each source."""
        try:
            values = expand_range(text)
        except ValueError as error:
            raise InputError(f"{flag_of(name)} is {text!r}: give {error}") from None
        for value in values:
            (_source_of if name in OF_A_SOURCE else load_settings)({name: value})
        each = name in OF_A_SOURCE and len(values) == self.sources and ":" not in text
        return [values] if each else [[value] for value in values]


def model_for(settings: Settings) -> Model:
    geometry = _described(replace(settings, sources=1, elevation=None, known_snr_db=None)).geometry
    return Model(geometry, StatedSource(settings.bearing, None, settings.snr_db))


def _source_of(values: Mapping[str, object]) -> StatedSource:
    """Here the elevation is the source's own, and no range."""
    named = dict(values)
    if "elevation" in named:
        named["true_elevation"] = named.pop("elevation")
    try:
        own = load_settings(named)
    except InputError as error:
        raise InputError(str(error).replace("true-elevation", "elevation")) from None
    return StatedSource(own.bearing, own.true_elevation, own.snr_db)


def _sources_of(settings: Settings, lists: Mapping[str, Sequence[str]]) -> list[StatedSource]:
    """They have one value of each list in common, or one each."""
    count = max(map(len, lists.values()), default=1)
    if settings.sources not in (None, count):
        raise InputError(
            "the bound needs each source's place: give --sources N, and N bearings in --bearing"
        )
    sources = [
        _source_of({name: values[n % len(values)] for name, values in lists.items()})
        for n in range(count)
    ]
    if len({(wrap_360(s.bearing_deg), s.elevation_deg) for s in sources}) < count:
        raise InputError("two sources are in one place, and have no bound: move one")
    return sources


def _described(settings: Settings) -> Stream:
    describer = Describer(settings)
    if describer.channels is None:
        raise InputError("the size of the array is not known: add --elements")
    describer.warn_if_unmeasured(
        stream := describer.describe(Stream(Format(0, describer.channels)))
    )
    return stream
