"""Joins the detections of a window's parts, so that each source has one, with all its times."""

import math

from msgspec.structs import replace

from blocks.core.detection import Detection, SampleSpan
from blocks.matching import Appearance, Signature, Tolerance, mismatch

_TOLERANCE = Tolerance(leeway_deg=2.0, half_widths=1.5)


def joined(by_part: list[list[Detection]], longest_gap: int) -> list[Detection]:
    """Returns the sources with the strongest first. Each is as the part that knows it best has it.

    Times that are no more than `longest_gap` apart become one.
    """
    sources: list[Detection] = []
    for detections in by_part:
        earlier = set(range(len(sources)))  # two that one part tells apart are two
        for detection in detections:
            costs = {n: _cost(detection, sources[n]) for n in earlier}
            twin = min(costs, key=costs.__getitem__, default=None)
            if twin is None or costs[twin] == math.inf:
                sources.append(detection)
                continue
            earlier.remove(twin)
            best = min(detection, sources[twin], key=lambda each: each.budget.ci95_deg)
            sources[twin] = replace(best, pulses=detection.pulses + sources[twin].pulses)
    sources = [replace(each, pulses=_united(each.pulses, longest_gap)) for each in sources]
    return sorted(sources, key=lambda each: -each.snr_db)


def _cost(one: Detection, other: Detection) -> float:
    first, second = (
        Appearance.of(each, each.budget.ci95_deg, signature=Signature.of(each))
        for each in (one, other)
    )
    cost = mismatch(first, second, _TOLERANCE)
    if cost is None:  # a channel that slips changes the signature, and leaves the bearing
        first, second = (Appearance.of(each, each.budget.sampling_deg) for each in (one, other))
        cost = mismatch(first, second, _TOLERANCE)
    return math.inf if cost is None else cost


def _united(spans: tuple[SampleSpan, ...], longest_gap: int) -> tuple[SampleSpan, ...]:
    united: list[SampleSpan] = []
    for begin, end in sorted(spans):
        if united and begin <= united[-1][1] + longest_gap:
            begin = united.pop()[0]
        united.append((begin, end))
    return tuple(united)
