"""A source that spills into the next emitter's channel is found there too. It is reported once."""

from msgspec.structs import replace

from blocks.core.detection import Detection
from blocks.core.geometry import wrap_180
from blocks.core.stream import Stream
from blocks.survey.emitters import Finding

_LEEWAY_DEG = 1.0


def without_duplicates(emitters: list[Finding], stream: Stream) -> list[Finding]:
    """Each one's first source stays, as the survey has told those apart."""
    if stream.analysis.sources == 1:
        return emitters

    def is_repeated(estimate: Detection, own: Finding) -> bool:
        return any(
            (other is near.first or other.snr_db > estimate.snr_db) and _agree(estimate, other)
            for near in emitters
            if near is not own and _are_close(own.choice.channels, near.choice.channels)
            for other in near.estimates
        )

    return [
        replace(
            own, estimates=[own.first, *(e for e in own.estimates[1:] if not is_repeated(e, own))]
        )
        for own in emitters
    ]


def _are_close(one: range, other: range) -> bool:
    """Tells whether at most one channel lies between them."""
    return one.start <= other.stop + 1 and other.start <= one.stop + 1


def _agree(one: Detection, other: Detection) -> bool:
    turn_deg = abs(wrap_180(one.bearing_deg - other.bearing_deg))
    rise_deg = abs((one.elevation_deg or 0) - (other.elevation_deg or 0))
    across_deg = one.budget.ci95_deg + other.budget.ci95_deg
    up_deg = (one.budget.elevation_ci95_deg or 0) + (other.budget.elevation_ci95_deg or 0)
    return turn_deg < 1.5 * across_deg + _LEEWAY_DEG and rise_deg < 1.5 * up_deg + _LEEWAY_DEG
