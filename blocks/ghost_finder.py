"""Marks the chosen channels that hold the receiver's own products.  Windows → Windows.

A ghost is an intermodulation product or a mixer's image of stronger emitters. A real emitter on
which such a product falls is given that as an interferer. `survey/ghosts.py` predicts them.
"""

import math
from collections.abc import Iterator

import numpy as np
from msgspec.structs import replace

from blocks.core.band import Band
from blocks.core.block import Block
from blocks.core.channel_plan import ChannelChoice, ChannelPlan
from blocks.core.channel_signatures import ChannelSignatures
from blocks.core.excerpt import levels_of
from blocks.core.messages import Message, Windows
from blocks.core.warn import WarnOnce
from blocks.survey.ghosts import Candidate, GhostPredictor, Verdict

_SATURATED = (
    "a strong emitter has saturated this one-bit band: weak ones are suppressed, and some ghosts "
    "may go unflagged. Cut the channels before the limiter, by giving them when recording"
)


class GhostFinder(Block):
    def __init__(self) -> None:
        super().__init__()
        self._warn = WarnOnce()

    def process(self, message: Message) -> Iterator[Windows]:
        assert isinstance(message, Windows)
        if message.plans:
            message.plans = [
                self._judged(plan, message, start)
                for plan, start in zip(message.plans, message.starts, strict=True)
            ]
        yield message

    def _judged(self, plan: ChannelPlan, message: Windows, start: int) -> ChannelPlan:
        band = message.stream.format.band
        assert band is not None
        levels, _ = levels_of(message.excerpt, start, message.snapshots)
        noise_power = float(np.median(levels[len(band.listed_hz) :].mean(axis=1, dtype=float)))
        predictor = GhostPredictor(band, message.stream.telemetry.clip_level, noise_power)
        verdicts = _verdicts(predictor, plan, band)
        if band.from_bits and predictor.is_saturated:
            self.counters["spoilt_windows"] += 1
            self._warn(_SATURATED)
        choices = []
        for choice in plan.choices:
            verdict = verdicts[choice.anchor]
            if verdict.is_ghost and choice.channel != choice.anchor:
                continue  # one bearing is enough for a ghost
            choices.append(
                replace(
                    choice,
                    interferers=(*choice.interferers, *verdict.interferers),
                    is_ghost=verdict.is_ghost,
                    may_be_image=verdict.may_be_image,
                )
            )
        return replace(plan, choices=choices)


def _verdicts(predictor: GhostPredictor, plan: ChannelPlan, band: Band) -> dict[int, Verdict]:
    """Returns those of the groups' anchors and of any listed channels, by channel.

    They are judged from the strongest down, and each real group is a parent for those after it.
    """
    assert plan.signatures is not None
    judged = plan.anchors if band.is_survey else plan.anchors + plan.choices
    candidates = {each.channel: _candidate(each, plan.signatures, band) for each in judged}
    verdicts = {}
    for channel in sorted(candidates, key=lambda channel: -candidates[channel].power):
        verdicts[channel] = predictor.judge(candidates[channel])
        if channel >= len(band.listed_hz) and not verdicts[channel].is_ghost:
            predictor.admit(candidates[channel])
    for parent in predictor.possible_images:
        verdicts[parent.channel] = verdicts[parent.channel]._replace(is_ghost=True)
    return verdicts


def _candidate(choice: ChannelChoice, signatures: ChannelSignatures, band: Band) -> Candidate:
    anchor_power = signatures.powers.item(choice.channel)
    powers = signatures.powers[choice.group.start : choice.group.stop].tolist()
    return Candidate(
        channel=choice.channel,
        cycles=(band.centre_hz(choice.group) + (band.real_at_hz or 0)) / band.input_rate_hz,
        width=math.ceil(band.span_hz(choice.group) / band.bandwidth_hz - 1e-9),
        power=sum(power for power in powers if power <= anchor_power),  # more is another's
        anchor_power=max(anchor_power, 1e-100),
        pairs=signatures.pairs[choice.channel],
        noise=float(signatures.noise[choice.channel]),
    )
