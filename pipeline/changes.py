"""What may be asked of a running station, and the settings that strangers may be let near."""

import json
import reprlib
from collections.abc import Callable, Mapping
from concurrent.futures import Future
from dataclasses import dataclass, field

from blocks.core.errors import InputError
from blocks.core.stream import Stream
from pipeline.settings import Settings
from pipeline.settings.load import changed
from pipeline.settings.units import Span

CHANGEABLE = (
    "frequency",
    "gain",
    "channel_offset",
    "channel_bandwidth",
    "survey",
    "align",
    "window",
    "hop",
    "min_snr_db",
    "false_alarm",
    "signal",
    "sector",
    "sources",
    "scan",
    "dwell",
)
"""None is a path, an address or a key."""


@dataclass
class Change:
    make: Callable[[Settings], Settings]
    """The new settings, from those that run. It may raise InputError."""
    what: str
    """For the log."""
    outcome: Future[object] = field(default_factory=Future)


@dataclass
class Calibrate:
    pilot_bearing_deg: float | None
    what: str
    outcome: Future[object] = field(default_factory=Future)


def change_of(body: Mapping[str, object], tunable: bool, asker: str) -> Change:
    for name, value in body.items():
        if name not in CHANGEABLE:
            raise InputError(
                f"{reprlib.repr(name)} cannot be changed here: give {', '.join(CHANGEABLE)}"
            )
        if name in ("frequency", "gain", "scan") and not tunable:
            raise InputError(f"this source cannot be tuned from here: drop {name}")
        items = value if isinstance(value, list) else [value]
        if str(value).lower() == "all":
            raise InputError(f"a live source has no end, so {name} cannot be all: give a length")
        if any(isinstance(item, list | dict) for item in items):
            raise InputError(
                f"{name} is {reprlib.repr(value)}: give a number, or text as in the settings file"
            )

    def make(settings: Settings) -> Settings:
        new = changed(settings, body)
        is_retuned = "scan" not in body and new.frequency != settings.frequency
        if new.scan and (is_retuned or not new.survey):
            raise InputError("the station is scanning: end that too, with a scan of null")
        return new

    return Change(make, f"{asker} set {json.dumps(body)[:400]}")


def current_values(settings: Settings, stream: Stream | None) -> dict[str, object]:
    """Returns the live settings as a change would give them. The frequency is the radio's own,
    where that is known."""
    values = {name: getattr(settings, name) for name in CHANGEABLE}
    for name in ("window", "hop"):
        if isinstance(span := values[name], Span):
            values[name] = f"{1000 * span.value:.12g}ms" if span.in_seconds else int(span.value)
    if settings.scan:
        values["scan"] = [":".join(f"{hz / 1e6:.12g}M" for hz in ends) for ends in settings.scan]
    elif stream and stream.format.frequency_hz and values["frequency"] is None:
        values["frequency"] = stream.format.frequency_hz
    return values
