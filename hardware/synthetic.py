"""A synthetic array, paced by the clock or free-running."""

import time

import numpy as np

from blocks.calibration.antennas import Antennas
from blocks.core.chunks import Samples
from blocks.core.format import Format
from blocks.core.geometry import wrap_180, wrap_360
from blocks.core.record import Bearing
from blocks.core.source import (
    LIVE_CHUNK_BYTES,
    Describe,
    Reading,
    Source,
    live_chunk_size,
    new_stream_id,
)
from blocks.core.stream import Stream
from hardware.busy_band import BusyBand
from hardware.scene import Renderer, Scene

DEFAULT_ELEMENTS = 4
DEFAULT_RATE_HZ = 1e6


class Synthetic(Source):
    buffer_kinds = (("float32", False),)
    tunable = True

    def __init__(
        self, scene: Scene, channels: int | None, realtime: bool, antennas: Antennas | None = None
    ) -> None:
        """With no `antennas` it has ideal ones, wherever the stream's layout puts them."""
        super().__init__()
        self.live = realtime
        self._scene = scene
        self._antennas = antennas
        channels = antennas.table.elements if antennas else channels
        self._stream = Stream(
            Format(new_stream_id(), channels or DEFAULT_ELEMENTS, DEFAULT_RATE_HZ)
        )
        if antennas and antennas.layout:
            self._stream = self._stream.with_array(layout=antennas.layout)
        self._band: BusyBand | None = None
        self._bands: dict[Stream, BusyBand] = {}
        """Of each tuning of a scan."""
        self._first_tuned_hz: float | None = None
        self._redescribe = self._is_hop = False

    def expected(self) -> Stream:
        return self._stream

    def true_bearing_deg(self, record: Bearing, stream: Stream) -> float | None:
        if self._band:
            return self._band.bearing_of(record)
        time_s = (record.sample + record.snapshots / 2) / (stream.format.sample_rate_hz or 1)
        truths_deg = [self._scene.bearing_at(time_s, stream.geometry.is_linear)]
        if stream.analysis.sources != 1 and self._scene.second_bearing is not None:
            second_deg = self._scene.second_bearing
            truths_deg.append(second_deg if stream.geometry.is_linear else wrap_360(second_deg))
        return min(truths_deg, key=lambda truth: abs(wrap_180(truth - (record.bearing_deg or 0))))

    def retune(
        self, frequency_hz: float | None, gain_db: float | None, is_hop: bool = False
    ) -> None:
        self._redescribe = True
        self._is_hop = is_hop
        if frequency_hz:
            self._stream = self._stream.with_format(frequency_hz=frequency_hz)

    def read(self, describe: Describe) -> Reading:
        start = 0
        began_s = 0.0
        began_ns = 0
        scan = None
        while True:
            self._redescribe = False
            tuned_at = start
            stream = describe(self._stream)
            hopped_from = scan if self._is_hop else None
            scan = stream.format.scan
            if not (hopped_from and hopped_from.spans_hz == stream.format.coverage):
                self._bands = {}
            renderer = self._renderer(stream)
            rate_hz = stream.format.sample_rate_hz or DEFAULT_RATE_HZ
            if self.live:
                if not hopped_from:  # the clock runs on through a scan
                    began_s = time.monotonic() - start / rate_hz
                    began_ns = time.time_ns() - round(start / rate_hz * 1e9)
                stream = stream.with_format(start_unix_ns=began_ns)
            snapshot_bytes = 8 * stream.format.inputs
            while not self._redescribe:
                count = 2 * LIVE_CHUNK_BYTES // snapshot_bytes // 64 * 64
                if self.live or scan:
                    count = live_chunk_size(
                        stream, start - tuned_at if scan else start, snapshot_bytes
                    )
                rows = renderer.render(start, count)
                due_s = began_s + (start + count) / rate_hz
                while self.live and (early_s := due_s - time.monotonic()) > 0:
                    time.sleep(min(early_s, 0.1))
                    yield None
                if not self._redescribe:
                    yield Samples(
                        stream, start, [row.view(np.float32).reshape(-1, 1, 2) for row in rows]
                    )
                start += count

    def _renderer(self, stream: Stream) -> Renderer:
        # The scene knows nothing of the calibration or channel map that are meant to correct it.
        bare = stream.with_array(phases_deg=(), delays_samples=()).with_pending(channel_map=())
        bare = bare.with_array(response=None)
        if self._antennas:
            bare = self._antennas.on(bare)
        scene = self._scene
        rate_hz = stream.format.sample_rate_hz or DEFAULT_RATE_HZ
        if scene.busy_band and bare not in self._bands:
            self._first_tuned_hz = self._first_tuned_hz or stream.format.frequency_hz
            retuned_hz = (stream.format.frequency_hz or 0) - (self._first_tuned_hz or 0)
            self._bands[bare] = BusyBand(scene.busy_band, scene.seed, bare, retuned_hz)
        self._band = self._bands.get(bare)
        if len(self._bands) < 2:  # compile before the clock starts
            Renderer(scene, bare.geometry, rate_hz, self._band).render(0, 1)
        return Renderer(scene, bare.geometry, rate_hz, self._band)
