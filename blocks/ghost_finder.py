"""Marks the chosen channels that hold the receiver's own products.  Windows → Windows.

A ghost is an intermodulation product, a mixer's image or an alias of stronger emitters, or what is
left of them after a retune. A real emitter on which a product falls is given that as an interferer.
`survey/ghosts.py` predicts those within a tuning, and `survey/tunings.py` those from another.
"""

import math
from collections.abc import Iterator

import numpy as np
from msgspec.structs import replace

from blocks.core.arrays import Floats
from blocks.core.band import Band
from blocks.core.block import Block
from blocks.core.channel_plan import ChannelChoice, ChannelPlan
from blocks.core.channel_signatures import ChannelSignatures
from blocks.core.excerpt import levels_of
from blocks.core.format import Format
from blocks.core.messages import Message, Windows
from blocks.core.scan import LONGEST_HOP_S
from blocks.core.warn import WarnOnce
from blocks.survey.ghosts import Candidate, GhostPredictor, Verdict
from blocks.survey.tunings import Aliases, Leftovers, parents_cycles

_SATURATED = (
    "a strong emitter has saturated this one-bit band: weak ones are suppressed, and some ghosts "
    "may go unflagged. Cut the channels before the limiter, by giving them when recording"
)
_PEAK_QUANTILE = 0.9
# Windows wait for the next tuning up to these limits.
_LONGEST_WAIT_S = 10.0
_MOST_WAITING_BYTES = 128 << 20


class GhostFinder(Block):
    """A new emitter near a tuning's edge may be the alias of one that the next tuning will hear.
    So where the radio hops, its windows wait for that."""

    def __init__(self, has_retunes: bool = False) -> None:
        """`has_retunes` says that a capture hops, though it is no scan."""
        super().__init__()
        self._has_retunes = has_retunes
        self._warn = WarnOnce()
        self._leftovers = Leftovers()
        self._aliases = Aliases()
        self._waiting: list[Windows] = []
        self._waited_for: set[tuple[float, int]] = set()
        """The tunings and channels that have been near an edge before."""

    def process(self, message: Message) -> Iterator[Windows]:
        assert isinstance(message, Windows)
        if message.plans:
            message.plans = [
                self._judged(plan, message, start)
                for plan, start in zip(message.plans, message.starts, strict=True)
            ]
        format = message.stream.format
        if not (self._has_retunes or format.scan or self._waiting):
            yield message
            return
        if self._waiting and not self._may_wait_through(message):
            yield from self.finish()
        if self._has_new_edge_emitter(message) or self._waiting:
            self._waiting.append(message)
        else:
            yield self._with_aliases_marked(message)

    def idle(self, waited_s: float) -> Iterator[Windows]:
        return self.finish() if waited_s > LONGEST_HOP_S else iter(())

    def finish(self) -> Iterator[Windows]:
        waiting, self._waiting = self._waiting, []
        return map(self._with_aliases_marked, waiting)

    def _judged(self, plan: ChannelPlan, message: Windows, start: int) -> ChannelPlan:
        stream = message.stream
        band = stream.format.band
        assert band is not None
        levels, _ = levels_of(message.excerpt, start, message.snapshots)
        noise_power = float(np.median(levels[len(band.listed_hz) :].mean(axis=1, dtype=float)))
        predictor = GhostPredictor(band, stream.telemetry.clip_level, noise_power)
        candidates = _candidates(plan, band)
        judged = candidates
        if stream.telemetry.clip_level:  # the ADC may clip only in the window's loudest part
            judged = [_at_its_peak(each, levels) for each in candidates]
        verdicts = _verdicts(predictor, judged, band)
        if band.from_bits and predictor.is_saturated:
            self.counters["spoilt_windows"] += 1
            self._warn(_SATURATED)
        if tuned_hz := stream.format.frequency_hz:
            hop_s = stream.analysis.hop / band.rate_hz
            for channel in self._leftovers.stale_among(candidates, levels, tuned_hz, hop_s):
                verdicts[channel] = Verdict(True, [])
            for each in candidates if self._has_retunes or stream.format.scan else ():
                if not verdicts[each.channel].is_ghost:
                    self._aliases.remember(each, tuned_hz, band)
        return _marked(plan, verdicts)

    def _may_wait_through(self, message: Windows) -> bool:
        first = self._waiting[0]
        format = first.stream.format
        waited = message.starts[0] - first.starts[0]
        held_bytes = len(self._waiting) * (message.counts.nbytes + message.excerpt.words.nbytes)
        return (
            message.stream.format.frequency_hz == format.frequency_hz
            and 0 <= waited < _LONGEST_WAIT_S * (format.sample_rate_hz or 0)
            and held_bytes < _MOST_WAITING_BYTES
        )

    def _has_new_edge_emitter(self, message: Windows) -> bool:
        format = message.stream.format
        if not (format.band and format.frequency_hz):
            return False
        at_an_edge = {
            (format.frequency_hz, each.channel)
            for plan in message.plans or ()
            for each in _candidates(plan, format.band)
            if _may_hear_its_parent(each, format)
        }
        is_new = not at_an_edge <= self._waited_for
        self._waited_for |= at_an_edge
        return is_new

    def _with_aliases_marked(self, message: Windows) -> Windows:
        band, tuned_hz = message.stream.format.band, message.stream.format.frequency_hz
        if message.plans and band and tuned_hz:
            plans = []
            for plan in message.plans:
                candidates = _candidates(plan, band)
                found = [each for each in candidates if self._aliases.is_one(each, tuned_hz, band)]
                plans.append(_marked(plan, {each.channel: Verdict(True, []) for each in found}))
            message.plans = plans
        return message


def _may_hear_its_parent(candidate: Candidate, format: Format) -> bool:
    """Returns whether the next tuning may show it to be an alias. A scan's go upwards."""
    assert format.band and format.frequency_hz
    cycles = parents_cycles(candidate)
    if cycles is None or format.scan is None:
        return cycles is not None
    own_hz, parent_hz = (
        format.frequency_hz + each * format.band.input_rate_hz
        for each in (candidate.cycles, cycles)
    )
    is_scanned = any(low_hz <= parent_hz <= high_hz for low_hz, high_hz in format.scan.spans_hz)
    return cycles > 0 and is_scanned and format.scan.covers(own_hz, format.band.bandwidth_hz)


def _candidates(plan: ChannelPlan, band: Band) -> list[Candidate]:
    """Returns the groups' anchors and any listed channels."""
    assert plan.signatures is not None
    judged = plan.anchors if band.is_survey else plan.anchors + plan.choices
    return [_candidate(each, plan.signatures, band) for each in judged]


def _verdicts(
    predictor: GhostPredictor, candidates: list[Candidate], band: Band
) -> dict[int, Verdict]:
    """Returns them by channel.

    They are judged from the strongest down, and each real group is a parent for those after it.
    """
    verdicts = {}
    for candidate in sorted(candidates, key=lambda each: -each.power):
        verdict = verdicts[candidate.channel] = predictor.judge(candidate)
        if candidate.channel >= len(band.listed_hz) and not verdict.is_ghost:
            predictor.admit(candidate)
    for parent in predictor.possible_images:
        verdicts[parent.channel] = verdicts[parent.channel]._replace(is_ghost=True)
    return verdicts


def _at_its_peak(candidate: Candidate, levels: Floats) -> Candidate:
    own = levels[candidate.channel]
    ratio = float(np.quantile(own, _PEAK_QUANTILE) / (own.mean() + 1e-30))
    return candidate._replace(
        power=ratio * candidate.power, anchor_power=ratio * candidate.anchor_power
    )


def _marked(plan: ChannelPlan, verdicts: dict[int, Verdict]) -> ChannelPlan:
    """Returns the plan with the verdicts on its anchors. One bearing is enough for a ghost."""
    choices = []
    for choice in plan.choices:
        verdict = verdicts.get(choice.anchor)
        if verdict is None:
            choices.append(choice)
        elif not verdict.is_ghost or choice.channel == choice.anchor:
            choices.append(
                replace(
                    choice,
                    interferers=(*choice.interferers, *verdict.interferers),
                    is_ghost=verdict.is_ghost,
                    may_be_image=verdict.may_be_image,
                )
            )
    return replace(plan, choices=choices)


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
