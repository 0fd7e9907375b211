"""Which parts of the band are kept."""

from pipeline.settings import units
from pipeline.settings.option import SWITCH, Group, Kind, option

_NUMBERS = "Number | Sequence[Number] | ArrayLike"


class Channels(Group):
    title = "Channels"

    channel_offset: tuple[float, ...] | None = option(
        Kind("LIST", units.listed(units.offset_hertz), _NUMBERS),
        "Each channel's centre, from the centre frequency, such as -250k,100k.",
    )
    channel_bandwidth: tuple[float, ...] | None = option(
        Kind("LIST", units.listed(units.hertz), _NUMBERS),
        "Keep only channels this wide, such as 12.5k. One serves them all.",
    )
    survey: bool = option(
        SWITCH, "Report every emitter in the band, on a raster through --channel-offset.", False
    )
    real: bool = option(SWITCH, "The samples are real-valued: one for each element.", False)
    intermediate_frequency: float | None = option(
        Kind("HZ", units.offset_hertz),
        "Where --frequency lies in real samples; negative if the spectrum is inverted.",
    )
