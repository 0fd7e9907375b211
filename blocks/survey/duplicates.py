"""A source that spills into the next emitter's channel is found there too. It is reported once."""

from blocks.core.geometry import wrap_180
from blocks.core.record import Bearing

_LEEWAY_DEG = 1.0


def duplicates_among(by_channel: list[list[Bearing]], channel_hz: float) -> list[tuple[int, int]]:
    """Gives the channel and the place of each record that a stronger one repeats, in order.

    Each channel's first stays, as the survey has told those apart.
    """
    return sorted(
        {
            (channel, place)
            for channel, own in enumerate(by_channel)
            for place, record in enumerate(own[1:], 1)
            for others in by_channel
            for other in others
            if others is not own
            and (other is others[0] or (other.snr_db or 0) > (record.snr_db or 0))
            and _agree(record, other, channel_hz)
        }
    )


def _agree(one: Bearing, other: Bearing, channel_hz: float) -> bool:
    reach_hz = ((one.bandwidth_hz or 0) + (other.bandwidth_hz or 0) + 3 * channel_hz) / 2
    if abs((one.offset_hz or 0) - (other.offset_hz or 0)) > reach_hz:
        return False
    turn_deg = abs(wrap_180((one.bearing_deg or 0) - (other.bearing_deg or 0)))
    rise_deg = abs((one.elevation_deg or 0) - (other.elevation_deg or 0))
    across_deg = (one.ci95_deg or 0) + (other.ci95_deg or 0)
    up_deg = (one.elevation_ci95_deg or 0) + (other.elevation_ci95_deg or 0)
    return turn_deg < 1.5 * across_deg + _LEEWAY_DEG and rise_deg < 1.5 * up_deg + _LEEWAY_DEG
