"""How the signs are cut into windows, and what is looked for in each."""

from typing import Annotated, Literal

import msgspec
from msgspec import UNSET, Meta, UnsetType

from blocks.core.band import Finite

MAX_SOURCES = 63
MAX_WINDOW = 1 << 34
DEFAULT_WINDOW = 16384
SURVEY_WINDOW_S = 0.2

Signal = Literal["auto", "gaussian", "constant-envelope"]
_Elevation = Annotated[float, Meta(ge=-90, le=90)]
_Snapshots = Annotated[int, Meta(ge=1, le=MAX_WINDOW)]


class Analysis(msgspec.Struct, frozen=True):
    """The estimator's settings. When they change, the windows begin again."""

    window: _Snapshots = DEFAULT_WINDOW
    hop: _Snapshots = DEFAULT_WINDOW
    signal: Signal = "auto"
    known_snr_db: Annotated[float, Meta(ge=-40, le=40)] | None = None
    false_alarm: Annotated[float, Meta(ge=1e-15, le=1)] = 1e-3
    sector_deg: tuple[Finite, Finite] | None = None
    min_snr_db: Finite | None = None
    sources: Annotated[int, Meta(ge=1, le=MAX_SOURCES)] | Literal["auto"] = "auto"
    elevation_deg: tuple[_Elevation, _Elevation] | None = None
    pulse: _Snapshots | UnsetType = UNSET
    """The length of the tone pulses that are to be looked for."""
