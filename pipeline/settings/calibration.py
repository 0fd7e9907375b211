"""The calibration file."""

import json
import math
import time
from pathlib import Path
from typing import Annotated

import msgspec
import numpy as np

from blocks.core.errors import InputError
from blocks.core.record import iso_time
from blocks.core.stream import Stream
from blocks.estimation.phases import Phases
from blocks.theory.geometry import wrap_180
from replay_data.text import read_text

FORMAT, VERSION = "onebit-doa calibration", 1
_FREQUENCY_TOLERANCE = 1e-3
_Angle = Annotated[float, msgspec.Meta(ge=-720, le=720)]


class Calibration(msgspec.Struct, kw_only=True):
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

    def mismatches(self, stream: Stream) -> list[str]:
        found = []
        frequency_hz = stream.filtered().frequency_hz
        scale = frequency_hz / self.frequency_hz if frequency_hz and self.frequency_hz else 1.0
        if abs(scale - 1) > _FREQUENCY_TOLERANCE:
            found.append(
                f"frequency, {(self.frequency_hz or 0) / 1e6:g} MHz and not "
                f"{(frequency_hz or 0) / 1e6:g} MHz"
            )
        then, now = (
            np.array(self.positions_wavelengths),
            np.array(stream.geometry.positions_wavelengths),
        )
        if then.size and (
            then.shape != now.shape or min(np.abs(then * s - now).max() for s in (1, scale)) > 0.005
        ):
            found.append("array geometry")
        if self.channel_map != list(stream.channel_map):
            found.append("channel map")
        return found


def calibration_from(
    measured: Phases, pilot_bearing_deg: float | None, channel_map: tuple[int, ...]
) -> Calibration:
    stream, phases_rad = measured.stream, measured.phases_rad
    geometry = msgspec.structs.replace(stream, phases_deg=()).geometry
    if pilot_bearing_deg is not None:
        phases_rad = phases_rad - geometry.phases(geometry.coordinate(pilot_bearing_deg))
    return Calibration(
        time=iso_time(stream.start_unix_ns or time.time_ns()),
        frequency_hz=stream.frequency_hz,
        positions_wavelengths=[
            (round(x, 9), round(y, 9)) for x, y in geometry.positions_wavelengths
        ],
        channel_map=list(channel_map),
        pilot_bearing_deg=pilot_bearing_deg,
        snapshots=measured.snapshots,
        phases_deg=[
            round(wrap_180(math.degrees(phase - phases_rad[0])), 4) for phase in phases_rad
        ],
        ci95_deg=[round(math.degrees(width), 4) for width in measured.ci95_rad],
        snr_db=[round(snr_db, 1) for snr_db in measured.snr_db],
    )


def write_calibration(path: Path, calibration: Calibration) -> None:
    fields = (
        f"  {json.dumps(name)}: {json.dumps(value)}"
        for name, value in msgspec.structs.asdict(calibration).items()
    )
    path.write_text("{\n" + ",\n".join(fields) + "\n}\n")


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
