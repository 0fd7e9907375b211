"""A stream in one line."""

from blocks.core.array_model import LIGHT_SPEED_M_S
from blocks.core.layout import Layout
from blocks.core.stream import Stream
from blocks.core.words import counted
from pipeline.settings import Settings


def summary_of(stream: Stream, settings: Settings) -> str:
    rate_hz = stream.format.sample_rate_hz
    frequency_hz = stream.channelised().format.frequency_hz
    band = stream.channelised().format.band
    rate_hz = band.input_rate_hz if band else rate_hz
    window = stream.analysis.window
    window_rate_hz = stream.channelised().format.sample_rate_hz
    unsaid = stream.array.layout.size == Layout().size and stream.array.layout.kind == "ula"
    unsaid &= not (settings.array or settings.spacing)
    facts = [
        f"{stream.elements} elements: {stream.array.layout}"
        + (" (a line, since no --array was given)" if unsaid else ""),
        _rate(rate_hz) if rate_hz else "rate not known",
        str(stream.format.scan)
        if stream.format.scan
        else f"{frequency_hz / 1e6:.9g} MHz"
        if frequency_hz
        else "from 0 Hz"
        if stream.frequency_at(1)
        else "frequency not known",
        f"window {window:,}"
        + (f" ({1000 * window / window_rate_hz:.4g} ms)" if window_rate_hz else ""),
    ]
    if band:
        facts.insert(3, str(band))
    if stream.array.measured_response:
        facts.insert(1, "measured response")
    if stream.analysis.sources != "auto":
        facts.append(counted(stream.analysis.sources, "source"))
    if elevation := stream.analysis.elevation_deg:
        facts.append(f"elevation {elevation[0]:g}° to {elevation[1]:g}°")
    if stream.site.moves:
        facts.append(f"moving, with boresight at {stream.site.heading_deg or 0:g}° from the front")
    elif stream.site.heading_deg is not None:
        facts.append(f"heading {stream.site.heading_deg:g}° ± {stream.site.heading_error_deg:g}°")
    if stream.array.wave_speed_m_s != LIGHT_SPEED_M_S:
        facts.append(f"waves at {stream.array.wave_speed_m_s:g} m/s")
    return "; ".join(facts)


def _rate(rate_hz: float) -> str:
    return f"{rate_hz / 1e6:g} MS/s" if rate_hz >= 1e6 else f"{rate_hz / 1e3:g} kS/s"
