"""The calibration file."""

import json
import math
from pathlib import Path
from typing import Annotated

import msgspec

from blocks.core.errors import InputError
from pipeline.files import replacing
from replay_data.text import read_text

FORMAT, VERSION = "onebit-doa calibration", 1
_Angle = Annotated[float, msgspec.Meta(ge=-720, le=720)]


class Calibration(msgspec.Struct, kw_only=True):
    """What `calibrate` measured. Only `phases_deg` is needed to use it."""

    format: str = FORMAT
    version: int = VERSION
    time: str | None = None
    frequency_hz: Annotated[float, msgspec.Meta(gt=0, le=1e15)] | None = None
    positions_wavelengths: list[tuple[float, float]] = []
    channel_map: list[int] = []
    pilot_bearing_deg: float | None = None
    snapshots: int | None = None
    phases_deg: list[_Angle]
    """What each element adds to the signal's phase, against element 0."""
    ci95_deg: list[_Angle] = []
    snr_db: list[float] = []

    @property
    def phase_error_deg(self) -> float:
        """One element's standard error: each interval is of a difference of two."""
        others = self.ci95_deg[1:] or [0.0]
        return min(180.0, math.sqrt(sum(width**2 for width in others) / len(others) / 2) / 2)


def write_calibration(path: Path, calibration: Calibration) -> None:
    fields = (
        f"  {json.dumps(name)}: {json.dumps(value)}"
        for name, value in msgspec.structs.asdict(calibration).items()
    )
    with replacing(path) as file:
        file.write(("{\n" + ",\n".join(fields) + "\n}\n").encode())


def read_calibration(path: Path) -> Calibration:
    text = read_text(path)
    try:
        document = json.loads(text)
        version = document.get("version", VERSION) if isinstance(document, dict) else VERSION
        if str(version) in (str(VERSION), f"{VERSION}.0"):
            return msgspec.convert(document, Calibration, strict=False)
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"{path} is not a calibration file ({error}): make one with `calibrate`"
        ) from None
    raise InputError(
        f"{path} is calibration version {version!r}, and only {VERSION} is known: "
        "upgrade onebit-doa"
    )
