"""The description of a stream of signs, as a `.1bit` file stores it and as an edge sends it.

docs/formats.md is the specification. These field names, and those of the types that they hold, are
in users' files: add a field with a default, and never change one. Unknown keys are ignored.
"""

from typing import Annotated, Literal

import msgspec
from msgspec import UNSET, Meta, UnsetType

from blocks.core.analysis import Analysis
from blocks.core.array_model import LIGHT_SPEED_M_S, ArrayModel, Delay
from blocks.core.band import Band, Finite, Positive
from blocks.core.format import Format
from blocks.core.geometry import MAX_ELEMENTS
from blocks.core.layout import Layout
from blocks.core.response import Response
from blocks.core.scan import Scan
from blocks.core.site import Route, Site
from blocks.core.stream import Stream, Telemetry

_PhaseError = Annotated[float, Meta(ge=0, le=180)]


class Header(msgspec.Struct, frozen=True):
    """A flat copy of a `Stream` that has passed the limiter, and so has nothing pending."""

    id: int
    channels: Annotated[int, Meta(ge=1, le=MAX_ELEMENTS)]
    sample_rate_hz: Positive | None = None
    frequency_hz: Positive | None = None
    start_unix_ns: int | None = None
    layout: Layout = Layout()
    phases_deg: tuple[Finite, ...] = ()
    phase_error_deg: _PhaseError = 0.0
    analysis: Analysis = Analysis()
    conjugation: Literal["none", "done"] = "none"
    roll_deg: Finite = 0.0
    band: Band | None = None
    wave_speed_m_s: Positive = LIGHT_SPEED_M_S
    delays_samples: tuple[Delay, ...] = ()
    delays_removed: tuple[Delay, ...] = ()
    site_error_deg: Annotated[float, Meta(ge=0, le=1e4)] = 0.0
    tuning_id: int = 0
    uncalibrated: bool = False
    site: Site = Site()
    route: Route = ()
    response: Response | UnsetType = UNSET
    clip_level: Positive | UnsetType = UNSET
    requantised_deg: _PhaseError | UnsetType = UNSET
    scan: Scan | UnsetType = UNSET
    mapped_from: tuple[int, ...] = ()

    @classmethod
    def of(cls, stream: Stream) -> "Header":
        format = stream.format
        array = stream.array
        return cls(
            id=format.id,
            channels=format.inputs,
            sample_rate_hz=format.sample_rate_hz,
            frequency_hz=format.frequency_hz,
            start_unix_ns=format.start_unix_ns,
            layout=array.layout,
            phases_deg=array.phases_deg,
            phase_error_deg=array.phase_error_deg,
            analysis=stream.analysis,
            conjugation="done" if format.is_conjugated else "none",
            roll_deg=array.roll_deg,
            band=format.band,
            wave_speed_m_s=array.wave_speed_m_s,
            delays_samples=array.delays_samples,
            delays_removed=format.delays_removed,
            site_error_deg=array.site_error_deg,
            tuning_id=format.tuning_id,
            uncalibrated=array.uncalibrated,
            site=stream.site,
            route=stream.telemetry.route,
            response=array.response or UNSET,
            clip_level=stream.telemetry.clip_level or UNSET,
            requantised_deg=format.requantised_deg or UNSET,
            scan=format.scan or UNSET,
            mapped_from=stream.radio_channels,
        )

    def to_stream(self) -> Stream:
        format = Format(
            id=self.id,
            inputs=self.channels,
            sample_rate_hz=self.sample_rate_hz,
            frequency_hz=self.frequency_hz,
            start_unix_ns=self.start_unix_ns,
            band=self.band,
            scan=self.scan or None,
            tuning_id=self.tuning_id,
            is_conjugated=self.conjugation == "done",
            mapped_from=self.mapped_from,
            delays_removed=self.delays_removed,
            requantised_deg=self.requantised_deg or 0.0,
        )
        array = ArrayModel(
            layout=self.layout,
            roll_deg=self.roll_deg,
            wave_speed_m_s=self.wave_speed_m_s,
            phases_deg=self.phases_deg,
            phase_error_deg=self.phase_error_deg,
            delays_samples=self.delays_samples,
            site_error_deg=self.site_error_deg,
            response=self.response or None,
            uncalibrated=self.uncalibrated,
        )
        telemetry = Telemetry(self.route, self.clip_level or None)
        return Stream(format, array, self.analysis, self.site, telemetry)
