"""Which captures `calibrate` is to read, and where each one's pilot stood."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from blocks.core.errors import InputError
from blocks.core.stream import Stream
from blocks.core.words import counted
from pipeline.settings import Settings
from pipeline.tables.headings import BEARING_NAMES, FREQUENCY_NAMES, Names
from pipeline.tables.reader import read_rows

_MOST_PILOTS = 5000
_SAME_FREQUENCY = 1e-4  # as a share: what rounding to five digits gives
_LOWEST_RADIO_HZ = 1e5  # a bare number below it was meant as MHz
_COLUMNS = Names(
    {
        "bearing": BEARING_NAMES,
        "file": "file, filename, path, capture, recording",
        "frequency": FREQUENCY_NAMES,
        "elevation": "elevation, el",
    },
    needed=("bearing", "file"),
    wanted="file, bearing_deg and perhaps frequency_hz",
)


class PilotCapture(NamedTuple):
    source: Any
    """Whatever the caller opens: from a table, the list of one path."""
    bearing_deg: float | None
    """None for a splitter, or if the capture or a route is to tell."""
    elevation_deg: float | None = None
    frequency_hz: float | None = None
    """As `--frequency` would give it."""
    name: str = ""
    range_m: float = math.inf


def pilot_captures(settings: Settings, captures: Sequence[Any]) -> list[PilotCapture]:
    """Returns each pilot with its capture.

    With one bearing or none, the captures are the elements of one array, and stay together.
    """
    bearings_deg = settings.pilot_bearing
    elevations_deg = settings.pilot_elevation
    if settings.pilots and (captures or bearings_deg or settings.pilot_moves):
        raise InputError("--pilots lists the captures and their bearings: give no others")
    if settings.pilot_position and (bearings_deg or settings.pilot_rate):
        raise InputError(
            "--pilot-position gives the pilot's bearing: drop --pilot-bearing and --pilot-rate"
        )
    if settings.pilot_rate and len(bearings_deg or ()) != 1:
        raise InputError("--pilot-rate needs the one bearing at the start: add --pilot-bearing")
    if settings.pilots:
        listed = _read_list(Path(settings.pilots), 0 if settings.wave_speed else _LOWEST_RADIO_HZ)
    elif bearings_deg and bearings_deg[1:]:
        if len(bearings_deg) != (count := len(captures) or 1):
            raise InputError(
                f"--pilot-bearing lists {len(bearings_deg)} bearings for "
                f"{counted(count, 'capture')}: give one for each"
            )
        listed = [PilotCapture([one], deg) for one, deg in zip(captures, bearings_deg, strict=True)]
    else:
        listed = [PilotCapture(list(captures), bearings_deg[0] if bearings_deg else None)]
    if not elevations_deg:
        return listed
    if len(elevations_deg) not in (1, len(listed)):
        raise InputError(
            "--pilot-elevation and --pilot-bearing differ in length: give one for each"
        )
    return [
        each._replace(elevation_deg=elevations_deg[n % len(elevations_deg)])
        for n, each in enumerate(listed)
    ]


def check_frequency(capture: PilotCapture, recorded: Stream | None, settings: Settings) -> None:
    """A table's frequency stands in where a capture states none, and must not contradict one.

    It may be the tuning's or the channel's, or the pilot's own within the band that was recorded.
    """
    if not (capture.frequency_hz and recorded and recorded.format.frequency_hz):
        return
    band = recorded.format.band
    own_hz = recorded.format.frequency_hz
    tuned_hz = own_hz - sum(band.listed_hz) if band and not band.is_bank else own_hz
    reach_hz = _SAME_FREQUENCY * own_hz
    if not settings.channel_bandwidth:  # or else the channel's offset would count from it
        reach_hz = max(reach_hz, (recorded.format.sample_rate_hz or 0.0) / 2)
    if min(abs(capture.frequency_hz - each) for each in (own_hz, tuned_hz)) > reach_hz:
        raise InputError(
            f"{capture.name} is listed at {capture.frequency_hz / 1e6:.9g} MHz, but was recorded "
            f"at {own_hz / 1e6:.9g} MHz: correct the row, or leave its frequency empty"
        )


def _read_list(path: Path, least_hz: float) -> list[PilotCapture]:
    """Returns the pilots that a table lists. Its paths count from its own folder."""
    listed: dict[Path, PilotCapture] = {}
    for row in read_rows(path, _COLUMNS):
        name = row.text("file")
        spellings = [
            path.parent / Path(each).expanduser() for each in (name, name.replace("\\", "/"))
        ]
        if (capture := next(filter(_exists, spellings), None)) is None:
            raise InputError(f"{row.where} names {spellings[0]}, which is not there: correct it")
        if capture in listed:
            raise InputError(f"{row.where} names {name} a second time: give each capture one row")
        if len(listed) == _MOST_PILOTS:
            raise InputError(f"{path} lists over {_MOST_PILOTS:,} pilots: keep fewer")
        listed[capture] = PilotCapture(
            [capture],
            row.angle_deg("bearing", 360),
            row.angle_deg("elevation", 90) if row.cells.get("elevation") else None,
            row.frequency_hz("frequency", least_hz) if row.cells.get("frequency") else None,
            f"{name} ({row.where})",
        )
    return list(listed.values())


def _exists(path: Path) -> bool:
    try:
        return path.exists()
    except OSError:  # the name is too long
        return False
