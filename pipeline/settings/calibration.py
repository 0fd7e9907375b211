"""The calibration file."""

import json
import math
from pathlib import Path
from typing import Annotated

import msgspec

from blocks.core.array_model import Delay
from blocks.core.errors import InputError
from pipeline.files import replacing
from replay_data.text import read_text

FORMAT = "onebit-doa calibration"
VERSION = 3
"""The one that is written. Each version only adds keys, so one reader serves them all."""
_TYPICAL_TURN_DEG = 90  # for each sample of delay, half-way to the band's edge
_WIDEBAND_CI95_SAMPLES = (
    0.05  # samples; with more, the user was told that it holds only near its frequency
)
_Angle = Annotated[float, msgspec.Meta(ge=-720, le=720)]
_Level = Annotated[float, msgspec.Meta(ge=-300, le=300)]


class Measured(msgspec.Struct, kw_only=True):
    """The antennas' response at one bearing and frequency."""

    frequency_hz: Annotated[float, msgspec.Meta(gt=0, le=1e15)] | None = None
    bearing_deg: _Angle
    gains_db: list[_Level]
    phases_deg: list[_Angle]
    """With those that the elements' positions give, and without any known of the receivers."""
    error_deg: Annotated[float, msgspec.Meta(ge=0, le=180)] = 0.0
    """The standard error of each."""
    left_out_deg: float | None = None
    """The error of this bearing, by the response that the other rows give."""
    pooled_deg: float | None = None
    """The same by one phase for each element."""


class Calibration(msgspec.Struct, kw_only=True):
    """What `calibrate` measured. Only `phases_deg` is needed to use it."""

    format: str = FORMAT
    version: int = VERSION
    time: str | None = None
    frequency_hz: Annotated[float, msgspec.Meta(gt=0, le=1e15)] | None = None
    positions_wavelengths: list[tuple[float, float]] = []
    channel_map: list[int] = []
    pilot_bearing_deg: _Angle | None = None
    snapshots: int | None = None
    phases_deg: list[_Angle]
    """What each element adds to the signal's phase, against element 0."""
    ci95_deg: list[_Angle] = []
    snr_db: list[float] = []
    delays_samples: list[Delay] = []
    """How late each element is against element 0; empty if that could not be told."""
    delays_ci95_samples: list[Delay] = []
    sample_rate_hz: Annotated[float, msgspec.Meta(gt=0, le=1e15)] | None = None
    """At which the delays count."""
    pilot_bearings_deg: list[_Angle] = []
    """Only of several pilots, as are the next two."""
    disagreement_deg: Annotated[float, msgspec.Meta(ge=0, le=180)] | None = None
    """The rms by which one pilot's phases differ from those of all."""
    site_error_deg: Annotated[float, msgspec.Meta(ge=0, le=1e4)] | None = None
    """What that makes likely in any later signal's phases, at 95%."""
    pilot_elevations_deg: list[float] = []
    """Only if they were given."""
    tuning_id: int | None = None
    """Of a radio whose phases hold only until it is tuned or opened again."""
    receiver_phases_deg: list[_Angle] = []
    """The receivers' share of `phases_deg`, if a splitter's calibration told it."""
    set_aside: list[str] = []
    """The pilots that were not used."""
    response: list[Measured] = []
    """It takes the place of `phases_deg`, except with elevation."""

    def __post_init__(self) -> None:
        lists = [each for row in self.response for each in (row.gains_db, row.phases_deg)]
        if {len(each) for each in [*lists, self.receiver_phases_deg or self.phases_deg]} != {
            len(self.phases_deg)
        }:
            raise ValueError("its lists differ in their number of elements")
        if len({row.frequency_hz is None for row in self.response}) > 1:
            raise ValueError("only some rows of its response have a frequency")

    @property
    def pilots_deg(self) -> list[float]:
        """Returns their bearings, however many. A splitter has none."""
        return (
            self.pilot_bearings_deg if self.pilot_bearing_deg is None else [self.pilot_bearing_deg]
        )

    @property
    def phase_error_deg(self) -> float:
        """One element's standard error: each interval is of a difference of two."""
        others = self.ci95_deg[1:] or [0.0]
        if any(delay % 1 for delay in self.delays_samples):
            errors_deg = [
                _TYPICAL_TURN_DEG * min(ci95_samples, _WIDEBAND_CI95_SAMPLES)
                for ci95_samples in self.delays_ci95_samples[1:]
            ]
            others = [*map(math.hypot, others, errors_deg)] or others
        return min(180.0, math.sqrt(sum(width**2 for width in others) / len(others) / 2) / 2)


def write_calibration(path: Path, calibration: Calibration) -> None:
    with replacing(path) as file:
        file.write(as_text(calibration).encode())


def as_text(calibration: Calibration) -> str:
    """Returns the calibration as JSON.

    It has a line for each field, and for each row of the response.
    """
    texts = {name: json.dumps(value) for name, value in msgspec.to_builtins(calibration).items()}
    texts["response"] = texts["response"].replace("{", "\n    {").replace(", \n", ",\n")
    fields = (f"  {json.dumps(name)}: {text}" for name, text in texts.items())
    return "{\n" + ",\n".join(fields) + "\n}\n"


def read_calibration(path: Path) -> Calibration:
    text = read_text(path)
    try:
        document = json.loads(text)
        version = document.get("version", VERSION) if isinstance(document, dict) else VERSION
        if str(version).removesuffix(".0") in map(str, range(1, VERSION + 1)):
            return msgspec.convert(document, Calibration, strict=False)
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"{path} is not a calibration file ({error}): make one with `calibrate`, or give a "
            "table as --response"
        ) from None
    raise InputError(
        f"{path} is calibration version {version!r}, and only 1 to {VERSION} are known: "
        "upgrade onebit-doa"
    )
