"""Prometheus metrics."""

from collections.abc import Iterator

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, InfoMetricFamily, Metric
from prometheus_client.registry import Collector

from blocks.core.record import Bearing
from pipeline.state.present import Present

_PREFIX = "onebit_doa_"
_COUNTERS = {
    "snapshots": "Snapshots accumulated, or published as bits.",
    "dropped_snapshots": "Snapshots that the source dropped because the pipeline was behind.",
    "lost_snapshots": "Snapshots missing in gaps of known size, the dropped ones included.",
    "gaps": "Breaks in the input.",
    "unsized_gaps": "Breaks whose size is not known.",
    "hops": "Moves of a scan to its next tuning.",
    "overflows": "Overflows that the radio reported.",
    "reconnects": "Times that the radio came back.",
    "malformed_messages": "Messages dropped as malformed or oversized.",
    "windows": "Windows processed.",
    "detections": "Windows with a source in them.",
    "realignments": "Times that --align found a channel to have slipped.",
    "ghosts": "Records flagged as the receiver's own products.",
    "clipped_windows": "Windows in which the ADC clipped.",
    "spoilt_windows": "Windows of a one-bit band that a strong emitter has saturated.",
    "recording_errors": "Failed writes to the recording.",
    "unlogged_lines": "Records and events that could not be logged.",
    "history_errors": "Failed writes to the history.",
    "unstored_emissions": "Emissions that were dropped while the history could not be written.",
    "dropped_alerts": "Alerts that were lost while they waited, at the size limit or to damage.",
    "alerts_sent": "Alerts that their receivers took.",
    "alert_failures": "Attempts to send an alert that failed.",
}
_RANKS = 16  # an emitter's number or frequency would be a label without bound
_EMITTER_GAUGES = {
    "bearing_deg": ("emitter_bearing_degrees", "The bearing"),
    "ci95_deg": ("emitter_ci95_degrees", "The 95% half-width"),
    "azimuth_deg": ("emitter_azimuth_degrees", "The azimuth"),
    "snr_db": ("emitter_snr_db", "The SNR"),
    "frequency_hz": ("emitter_frequency_hertz", "The frequency"),
}


def _emitters(records: list[Bearing]) -> Iterator[Metric]:
    yield GaugeMetricFamily(_PREFIX + "emitters", "Emitters on the air.", len(records))
    strongest = sorted(records, key=lambda record: -(record.snr_db or 0))[:_RANKS]
    for field, (name, what) in _EMITTER_GAUGES.items():
        gauge = GaugeMetricFamily(
            _PREFIX + name, f"{what} of the strongest emitters.", labels=["rank"]
        )
        for rank, record in enumerate(strongest, 1):
            if (value := getattr(record, field)) is not None:
                gauge.add_metric([str(rank)], value)
        yield gauge


class Metrics(Collector):
    def __init__(self, present: Present) -> None:
        self._present = present

    def collect(self) -> Iterator[Metric]:
        present = self._present
        counters = present.counters()
        for name, meaning in _COUNTERS.items():
            yield CounterMetricFamily(_PREFIX + name, meaning, counters[name])
        busy = CounterMetricFamily(
            _PREFIX + "block_seconds", "Time spent working in each block.", labels=["block"]
        )
        for block, seconds in present.busy_s().items():
            busy.add_metric([block], seconds)
        yield busy
        yield from present.latency.collect()
        yield from _emitters([each.record for each in present.heard.on_air()])
        yield GaugeMetricFamily(
            _PREFIX + "last_window_timestamp_seconds",
            "When the last window was processed.",
            present.last_window_unix_s,
        )
        yield GaugeMetricFamily(
            _PREFIX + "healthy",
            "1 while windows are being processed.",
            present.state()[0] == "running",
        )
        yield GaugeMetricFamily(
            _PREFIX + "table_ready", "1 once the PCRLB table is whole.", present.is_table_ready
        )
        yield GaugeMetricFamily(
            _PREFIX + "alerts_waiting", "Alerts yet to be sent.", present.history.alerts_waiting
        )
        if revisit_s := present.revisit_s:
            yield GaugeMetricFamily(
                _PREFIX + "revisit_seconds", "How long the scan's last round took.", revisit_s
            )
        yield InfoMetricFamily(_PREFIX + "station", "The station.", {"station_id": present.name})
