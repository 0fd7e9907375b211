"""A source that spills into the next emitter's channel is found there too. It is reported once."""

from blocks.core.record import Bearing
from blocks.theory.geometry import wrap_180

_LEEWAY_DEG = 1.0


def without_twins(by_pick: list[list[Bearing]], channel_hz: float) -> list[list[Bearing]]:
    """The stronger stays. Each channel's first stays too, as the survey has told those apart."""
    everyone = [(place, record) for place, records in enumerate(by_pick) for record in records]

    def is_twin(place: int, record: Bearing) -> bool:
        return any(
            at != place
            and (other is by_pick[at][0] or (other.snr_db or 0) > (record.snr_db or 0))
            and _agree(record, other, channel_hz)
            for at, other in everyone
        )

    return [
        records[:1] + [record for record in records[1:] if not is_twin(place, record)]
        for place, records in enumerate(by_pick)
    ]


def _agree(one: Bearing, other: Bearing, channel_hz: float) -> bool:
    reach_hz = ((one.bandwidth_hz or 0) + (other.bandwidth_hz or 0) + 3 * channel_hz) / 2
    if abs((one.offset_hz or 0) - (other.offset_hz or 0)) > reach_hz:
        return False
    turn_deg = abs(wrap_180((one.bearing_deg or 0) - (other.bearing_deg or 0)))
    rise_deg = abs((one.elevation_deg or 0) - (other.elevation_deg or 0))
    across_deg = (one.ci95_deg or 0) + (other.ci95_deg or 0)
    up_deg = (one.elevation_ci95_deg or 0) + (other.elevation_ci95_deg or 0)
    return turn_deg < 1.5 * across_deg + _LEEWAY_DEG and rise_deg < 1.5 * up_deg + _LEEWAY_DEG
