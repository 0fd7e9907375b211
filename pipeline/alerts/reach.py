"""Finds the alerts that can never fire, since their band is beyond what the station hears."""

import logging
import math

from blocks.core.errors import InputError
from blocks.core.format import Format
from blocks.core.scan import Span
from blocks.core.source import Source
from blocks.core.stream import Stream
from pipeline.description.scan import USUAL_RATE_HZ, tunings_of
from pipeline.settings import Settings

log = logging.getLogger("onebit_doa")


def check_reach(settings: Settings, source: Source) -> None:
    """--check refuses such an alert. A running station warns, and so does one that a user may
    retune, since its other alerts still count."""
    rules = [(rule.name, rule.band) for rule in settings.alert if rule.band]
    if not rules or (spans_hz := _reported_hz(settings, source)) is None:
        return
    for name, (low_hz, high_hz) in rules:
        if any(low_hz <= last_hz and first_hz <= high_hz for first_hz, last_hz in spans_hz):
            continue
        trouble = f"the alert {name!r} never fires, since {_why(spans_hz, (low_hz, high_hz))}"
        if settings.check and not settings.control:
            raise InputError(trouble)
        log.warning("%s", trouble)


def _reported_hz(settings: Settings, source: Source) -> list[Span] | None:
    """Returns where an emission's frequency can lie, or None if only the source can tell."""
    if source.packed and not source.files:  # another host tunes it, and cuts its channels
        return None
    expected = source.expected() or Stream(Format(0, 1))
    rate_hz = (
        settings.sample_rate if source.takes_rate else None
    ) or expected.format.sample_rate_hz
    if settings.scan and source.tunable:
        return [tuning.part_hz for tuning in tunings_of(settings, rate_hz or USUAL_RATE_HZ)]
    centre_hz = settings.frequency or expected.format.frequency_hz
    if source.real and settings.intermediate_frequency is None:
        centre_hz = 0.0
    elif source.knows_tuning and centre_hz is None:
        return [source.tuning_range_hz] if source.tuning_range_hz else None
    if centre_hz is None:
        return []
    if settings.survey:
        reach_hz = (rate_hz or source.highest_rate_hz) / 2
        return [(max(0.0, centre_hz - reach_hz), centre_hz + reach_hz)]
    return [(centre_hz + each,) * 2 for each in settings.channel_offset or (0.0,)]


def _why(spans_hz: list[Span], band_hz: Span) -> str:
    if not spans_hz:
        return "the station's frequency is not known: add --frequency, or drop the alert's band"
    low_hz, high_hz = min(spans_hz, key=lambda span: math.dist(span, band_hz))
    if low_hz == high_hz:
        return (
            f"the nearest channel is centred on {low_hz / 1e6:.9g} MHz, outside its band: change "
            "the band, --frequency or --channel-offset, or add --survey"
        )
    return (
        f"the nearest that the station hears is {low_hz / 1e6:.9g} to {high_hz / 1e6:.9g} MHz: "
        "change the band, --frequency or --scan"
    )
