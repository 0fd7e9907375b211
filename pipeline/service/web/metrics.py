"""Prometheus metrics."""

from collections.abc import Iterator

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, InfoMetricFamily, Metric
from prometheus_client.registry import Collector

from pipeline.service.web.monitor import Monitor

_PREFIX = "onebit_doa_"
_COUNTERS = {
    "snapshots": "Snapshots accumulated, or published as bits.",
    "dropped_snapshots": "Snapshots that the source dropped because the pipeline was behind.",
    "lost_snapshots": "Snapshots missing in gaps of known size, the dropped ones included.",
    "gaps": "Breaks in the input.",
    "unsized_gaps": "Breaks whose size is not known.",
    "overflows": "Overflows that the radio reported.",
    "reconnects": "Times that the radio came back.",
    "malformed_messages": "Messages dropped as malformed or oversized.",
    "windows": "Windows processed.",
    "detections": "Windows with a source in them.",
    "recording_errors": "Failed writes to the recording.",
    "unlogged_lines": "Records and events that could not be logged.",
}


class Metrics(Collector):
    def __init__(self, monitor: Monitor) -> None:
        self._monitor = monitor

    def collect(self) -> Iterator[Metric]:
        monitor = self._monitor
        counters = monitor.counters()
        for name, meaning in _COUNTERS.items():
            yield CounterMetricFamily(_PREFIX + name, meaning, counters[name])
        busy = CounterMetricFamily(
            _PREFIX + "block_seconds", "Time spent working in each block.", labels=["block"]
        )
        for block, seconds in monitor.busy_s().items():
            busy.add_metric([block], seconds)
        yield busy
        yield from monitor.latency.collect()
        last_unix_s = monitor.latest.seen_unix_s if monitor.latest else 0
        yield GaugeMetricFamily(
            _PREFIX + "last_window_timestamp_seconds",
            "When the last window was processed.",
            last_unix_s,
        )
        yield GaugeMetricFamily(
            _PREFIX + "healthy",
            "1 while windows are being processed.",
            monitor.state()[0] == "running",
        )
        yield InfoMetricFamily(
            _PREFIX + "station", "The station.", {"station_id": monitor.settings.station_id}
        )
