"""The three rings of antennas between which a KrakenSDR with a downconverter switches."""

import bisect

from blocks.core.layout import Layout

RADII_M = (0.1275, 0.051, 0.0204)
"""By the number that the suite reports."""
_NEXT_RING_FROM_HZ = (1e9, 2.5e9)
_ANTENNAS = 5
_AS_MEASURED = 0.1  # how far a radius that someone has measured may be from the maker's


def ring_for(frequency_hz: float) -> int:
    """Returns the one that the suite switches to at a retune."""
    return bisect.bisect_right(_NEXT_RING_FROM_HZ, frequency_hz)


def layout_of(ring: int, channels: int) -> Layout:
    circle = Layout("uca", RADII_M[ring], in_metres=True)
    if channels >= _ANTENNAS:
        return circle
    return Layout.listing(circle.positions(_ANTENNAS)[:channels], in_metres=True)


def is_another_ring(asked: Layout, in_use: Layout) -> bool:
    """Returns whether the radio has switched away from the ring that the settings describe."""
    if not all(each.kind == "uca" and each.in_metres for each in (asked, in_use)):
        return False
    others_m = [each for each in RADII_M if each != in_use.size]
    return in_use.size in RADII_M and any(
        abs(asked.size / radius_m - 1) < _AS_MEASURED for radius_m in others_m
    )
