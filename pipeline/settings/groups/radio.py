"""What is asked of a radio. All but the gain are for SoapySDR alone."""

from pipeline.settings.option import HERTZ, INDICES, LEVEL, Group, option, text


class Radio(Group):
    title = "Radio"

    gain: float | None = option(LEVEL, "For every channel. AGC is always off.")
    antenna: str | None = option(text("NAME"), "Such as RX2.")
    bandwidth: float | None = option(HERTZ, "Of the radio's analogue filter.")
    clock_source: str | None = option(text("NAME"), "Such as external.")
    time_source: str | None = option(text("NAME"), "Such as external, for PPS.")
    channels: tuple[int, ...] | None = option(
        INDICES, "The device's channels to read; all by default."
    )
    stream_args: str | None = option(text("ARGS"), "key=value,… for the driver's stream.")
