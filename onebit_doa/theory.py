"""The Python API for the paper's bound and model, which need no samples."""

from typing import Any, Unpack, overload

import numpy as np
from numpy.typing import ArrayLike

from blocks.estimation.weights.bounds import Bound
from blocks.estimation.weights.unfolded import Model
from onebit_doa import keywords
from onebit_doa.bound_cases import RANGED, Cases, model_for
from onebit_doa.keywords import check_keywords, errors_in_keywords, listing, settings_from
from onebit_doa.typed import BoundKeywords, Number
from pipeline.settings.load import as_text, gather


@overload
def bound(
    elements: Number | None = None,
    bearing: Number | None = None,
    snr_db: Number | None = None,
    window: Number | None = None,
    *,
    elevation: Number | None = None,
    **settings: Unpack[BoundKeywords],
) -> Bound: ...


@overload
def bound(
    elements: ArrayLike | None = None,
    bearing: ArrayLike | None = None,
    snr_db: ArrayLike | None = None,
    window: ArrayLike | None = None,
    *,
    elevation: ArrayLike | None = None,
    sources: int | None = None,
    **settings: Unpack[BoundKeywords],
) -> list[Bound]: ...


@listing(keywords.BOUND)
def bound(
    elements: ArrayLike | None = None,
    bearing: ArrayLike | None = None,
    snr_db: ArrayLike | None = None,
    window: ArrayLike | None = None,
    *,
    elevation: ArrayLike | None = None,
    sources: int | None = None,
    **settings: Unpack[BoundKeywords],
) -> Bound | list[Bound]:
    """The paper's bound and the 1-bit loss. The bearing, in degrees, and the SNR default to 0.

    With `elevation`, that angle is unknown too. Lists give a list of bounds, for every combination.
    With `sources=N`, a list of N bearings, SNRs or elevations has one for each of N sources that
    are there together.
    """
    named = zip(RANGED, (elements, bearing, elevation, snr_db, window), strict=True)
    given: dict[str, Any] = {name: value for name, value in named if value is not None}
    with errors_in_keywords():
        check_keywords("bound", {*keywords.BOUND, *RANGED, "sources"}, settings)
        settings_from(settings)
        others = gather({"sources": sources} | settings)
        ranged = {
            name: as_text(given.get(name, others.get(name)))
            for name in RANGED
            if name in given or (name in others and name != "elevation")
        }
        bounds = [each for case in Cases(ranged, others).bounds() for each in case]
    return bounds if bounds[1:] or any(map(np.ndim, given.values())) else bounds[0]


@listing(keywords.MODEL)
def model(
    elements: Number | None = None,
    bearing: Number | None = None,
    snr_db: Number | None = None,
    **settings: Unpack[BoundKeywords],
) -> Model:
    """The paper's A, μ, ∂μ/∂θ, R_φ and β for one source. The bearing and the SNR default to 0."""
    given = {"elements": elements, "bearing": bearing, "snr_db": snr_db}
    with errors_in_keywords():
        check_keywords("model", {*keywords.MODEL, *given}, settings)
        return model_for(settings_from(given | settings))
