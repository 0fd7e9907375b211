"""The two documents that KrakenSDR's app and df-aggregator poll.

Both always parse, since df-aggregator drops a station at its first failure. They have no interval,
so a bearing that is stale or meaningless has the confidence and power at which it is ignored.
"""

from typing import NamedTuple
from xml.etree import ElementTree

import numpy as np

from blocks.core.arrays import Floats
from blocks.core.budget import NO_DIRECTION_DEG
from blocks.core.site import DEFAULT_NAME
from pipeline.console import printable
from pipeline.printing.rows import as_no_formula
from pipeline.settings import Settings
from pipeline.state.heard import Reception


class _BearingFields(NamedTuple):
    unix_ms: int = 0
    bearing_deg: float = 0.0
    confidence_db: float = 0.0
    power_db: float = -100.0
    """Not every input has a power, so the SNR stands in."""
    frequency_hz: float = 0.0
    array: str = "ULA"
    latency_ms: int = 0
    spectrum_db: Floats = np.zeros(360)
    is_clipped: bool = False


def _report(reception: Reception | float | None) -> _BearingFields:
    """Returns the fields of a reception, or of a silent channel at that frequency."""
    if not isinstance(reception, Reception):
        return _BearingFields(frequency_hz=reception or 0.0)
    record = reception.record
    stream = reception.stream
    unix_ns = stream.format.unix_ns(record.sample + record.snapshots / 2) or int(
        reception.seen_unix_s * 1e9
    )
    report = _BearingFields(
        unix_ms=unix_ns // 10**6,
        bearing_deg=round(record.bearing_deg or 0.0, 2) % 360,
        frequency_hz=record.frequency_hz or stream.format.frequency_hz or 0.0,
        array={"ula": "ULA", "uca": "UCA"}.get(stream.array.layout.kind, "Custom"),
        latency_ms=round(1000 * reception.latency_s),
        is_clipped="clipped" in record.flags,
    )
    # A moving station's bearing means nothing to a map without its position and heading.
    is_lost = stream.site.moves and None in (record.latitude, record.heading_deg)
    if reception.is_stale or is_lost or (record.ci95_deg or 0.0) >= NO_DIRECTION_DEG:
        return report
    spectrum_db = reception.spectrum_db()
    confidence_db = spectrum_db.max() - 10 * np.log10(np.mean(10 ** (spectrum_db / 10)))
    return report._replace(
        confidence_db=confidence_db, power_db=record.snr_db or 0.0, spectrum_db=spectrum_db
    )


class StationFields(NamedTuple):
    """The station as the documents give it. They have no way to say that a field is not known."""

    name: str
    latitude: float
    longitude: float
    heading_deg: float

    @classmethod
    def of(cls, reception: Reception | float | None, settings: Settings) -> "StationFields":
        record = reception.record if isinstance(reception, Reception) else None
        own = (record.latitude, record.longitude, record.heading_deg) if record else (None,) * 3
        given = settings.latitude, settings.longitude, settings.heading
        north, east, heading_deg = (
            (b or 0.0) if a is None else a for a, b in zip(own, given, strict=True)
        )
        name = settings.station_id or (record and record.station) or DEFAULT_NAME
        return cls(printable(name), north, east, heading_deg % 360)


def doa_value_line(reception: Reception | float | None, settings: Settings) -> str:
    report = _report(reception)
    place = StationFields.of(reception, settings)
    # The format has no quoting, and is served as text under an .html name.
    station = place.name.translate(str.maketrans(',<>&"', "_____"))
    station = as_no_formula(station)
    fields = [
        report.unix_ms,
        f"{report.bearing_deg:.2f}",
        f"{report.confidence_db:.2f}",
        f"{report.power_db:.2f}",
        round(report.frequency_hz),
        report.array,
        report.latency_ms,
        station,
        place.latitude,
        place.longitude,
        place.heading_deg,
        place.heading_deg,
        "GPS",
        "R",
        "R",
        "R",
        "R",
        *(
            f"{level:.2f}" for level in report.spectrum_db[-np.arange(360)].tolist()
        ),  # anticlockwise
    ]
    return ", ".join(map(str, fields)) + " \n"


def doa_xml(reception: Reception | None, settings: Settings) -> bytes:
    report = _report(reception)
    place = StationFields.of(reception, settings)
    location = {
        "LATITUDE": place.latitude,
        "LONGITUDE": place.longitude,
        "HEADING": place.heading_deg,
        "SPEED": 0,
    }
    fields = {
        "STATION_ID": place.name,
        "TIME": report.unix_ms,
        "GPS_TIME": 0,
        "FREQUENCY": report.frequency_hz / 1e6,
        "LOCATION": location,
        "DOA": f"{-report.bearing_deg % 360:.2f}",
        "PWR": f"{report.power_db + 100:.1f}",
        "CONF": round(100 * report.confidence_db),
        "LATENCY": report.latency_ms,
        "PROCESSING_TIME": report.latency_ms,
        "ADC_OVERDRIVE": int(report.is_clipped),
        "NUM_CORRELATED_SOURCES": int(report.confidence_db > 0),
        "SNR_DB": f"{report.power_db:.1f}",
    }
    return bytes(ElementTree.tostring(_element("DATA", fields)))


def _element(tag: str, content: object) -> ElementTree.Element:
    element = ElementTree.Element(tag)
    if isinstance(content, dict):
        element.extend([_element(*item) for item in content.items()])
    else:
        element.text = str(content)
    return element
