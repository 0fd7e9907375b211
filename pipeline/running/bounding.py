"""The bound for the array that the settings describe."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from blocks.core.errors import InputError
from blocks.core.geometry import wrap_360
from blocks.core.stream import Stream
from blocks.estimation.weights.bounds import Bound, Placed, bounds_of
from pipeline.blas import one_blas_thread
from pipeline.description.describer import Describer
from pipeline.settings import Settings
from pipeline.settings.load import load_settings

OF_A_SOURCE = ("bearing", "snr_db", "elevation")


def source_of(values: Mapping[str, object]) -> Placed:
    """Here the elevation is the source's own, and no range."""
    named = {"true_" * (name == "elevation") + name: value for name, value in values.items()}
    try:
        own = load_settings(named)
    except InputError as error:
        raise InputError(str(error).replace("true-elevation", "elevation")) from None
    return Placed(own.bearing, own.true_elevation, own.snr_db)


def bounds_for(
    settings: Settings,
    lists: Mapping[str, Sequence[object]],
    described: dict[object, Stream] | None = None,
) -> list[Bound]:
    """Of sources that are there together. For each of `OF_A_SOURCE` that is `given`, they have
    one value in common, or one each.

    Calls that differ only in `lists`, the elements and the window may share `described`, so that
    files are read and warnings given once.
    """
    count = max(map(len, lists.values()), default=1)
    if settings.sources not in (None, count) or any(
        len(v) not in (1, count) for v in lists.values()
    ):
        raise InputError(
            "the bound needs each source's place: give --sources N, and N bearings in --bearing"
        )
    usual = {"bearing": settings.bearing, "snr_db": settings.snr_db}
    sources = [
        source_of(usual | {name: values[n % len(values)] for name, values in lists.items()})
        for n in range(count)
    ]
    if len({(wrap_360(s.bearing_deg), s.elevation_deg) for s in sources}) < count:
        raise InputError("two sources are in one place, and have no bound: move one")
    described, key = {} if described is None else described, (settings.elements, settings.window)
    if key not in described:
        anywhere = (-90.0, 90.0) if "elevation" in lists else None
        own = replace(settings, sources=count, elevation=anywhere, known_snr_db=None)
        described[key] = _described(Describer(own))
    with one_blas_thread():
        return bounds_of(described[key].geometry, sources, described[key].analysis.window)


def _described(describer: Describer) -> Stream:
    if describer.channels is None:
        raise InputError("the bound needs the size of the array: add --elements")
    describer.warn_if_unmeasured(stream := describer.describe(Stream(0, describer.channels)))
    return stream
