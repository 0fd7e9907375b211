"""Chooses among each channel's aliases by the evidence of all the channels beside it.

On a wide array several bearings give the same phases. Those of a wide signal's channels move with
the frequency, but for the true one. So the evidence is pooled over bearing before any is chosen.
"""

import math

import numpy as np
from msgspec.structs import replace

from blocks.core.arrays import Floats
from blocks.core.detection import ChannelResult, Detection
from blocks.core.geometry import wrap_180

_BEAM_RAD = 0.5  # across the array: about how far echoes turn a channel from the rest
# The best alias must have more support than the next: by so many channels, and by this share.
_LEAD_CHANNELS = 2.0
_LEAD_SHARE = 0.15


def with_aliases_chosen(results: list[ChannelResult]) -> list[ChannelResult]:
    """Returns the channels, with each detection at one alias wherever they settle that."""
    if not any(each.aliases for result in results for each in result.detections):
        return results
    places = [[place for each in r.detections for place in each.aliases or [each]] for r in results]
    firsts = np.cumsum([0, *map(len, places[:-1])])
    bearings_deg = np.array([each.bearing_deg for own in places for each in own])
    beams_deg = np.array([_beam_deg(each) for own in places for each in own])

    def support_for(aliases: tuple[Detection, ...]) -> Floats:
        apart_deg = wrap_180(np.array([[each.bearing_deg] for each in aliases]) - bearings_deg)
        beams = np.exp(-((apart_deg / beams_deg) ** 2) / 2)
        return np.asarray(np.maximum.reduceat(beams, firsts, axis=1).sum(axis=1))

    def chosen(detection: Detection) -> Detection:
        if not detection.aliases:
            return detection
        support = support_for(detection.aliases)
        second, best = np.sort(support)[-2:]
        if best - second < max(_LEAD_CHANNELS, _LEAD_SHARE * best):
            return detection
        return replace(detection.aliases[support.argmax()], pulses=detection.pulses)

    return [replace(each, detections=list(map(chosen, each.detections))) for each in results]


def _beam_deg(detection: Detection) -> float:
    return math.hypot(_BEAM_RAD * detection.deg_per_phase_rad, detection.budget.sampling_deg)
