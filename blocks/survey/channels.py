"""Chooses the channels of a bank that are worth a bearing, in one window."""

import math
from typing import NamedTuple

import numpy as np

from blocks.core.band import Band
from blocks.core.excerpt import levels_of
from blocks.core.messages import Windows
from blocks.estimation.budget.terms import Interferer
from blocks.estimation.selection.window import Batch
from blocks.survey.ghosts import Candidate, Products
from blocks.survey.grouping import EDGE, anchors_of_strong_channels, find_groups
from blocks.survey.interference import neighbours_of
from blocks.survey.signatures import Signatures


class Choice(NamedTuple):
    """A channel in which a bearing is to be taken."""

    channel: int
    channels: range
    """Those of its group. A listed channel is alone."""
    anchor: int
    false_alarm: float
    interferers: tuple[Interferer, ...] = ()
    is_ghost: bool = False
    may_be_image: bool = False
    """As in `Verdict`."""
    is_like_its_anchor: bool = True


class Choices(NamedTuple):
    """Those of one window, in order."""

    choices: list[Choice]
    heard: Signatures | None = None
    """Of every channel, in a survey."""
    is_saturated: bool = False
    """Whether a strong emitter has filled the band with its products."""


def choose_channels(message: Windows, batch: Batch, number: int) -> Choices:
    """Gives every listed channel of that window, or else the strong ones of each group."""
    stream = message.stream
    band, false_alarm = stream.band, stream.analysis.false_alarm
    count = len(band.listed_hz) if band else 1
    listed = [Choice(c, range(c, c + 1), c, false_alarm) for c in range(count)]
    if not (band and band.raster_count):
        return Choices(listed)
    rate = false_alarm / band.raster_count
    rows = slice(number * band.count, (number + 1) * band.count)
    levels, _ = levels_of(message.excerpt, message.starts[number], message.edges.item(-1))
    mean_levels = levels.mean(axis=1, dtype=float)
    statistics = batch.covariances[rows], batch.deviations[rows], batch.detected(rows, rate)
    heard = Signatures.of(*statistics, mean_levels)
    raster = Signatures(*(field[count:] for field in heard))
    groups = find_groups(raster)
    found = [
        Choice(count + anchor, range(count + own.start, count + own.stop), count + anchor, rate)
        for anchor, own in groups
    ]
    products = Products(band, stream.clip_level or None, float(np.median(mean_levels[count:])))
    candidates = [_candidate(band, heard, choice) for choice in found + listed]
    judged = _judged(products, found + listed, candidates, len(found))
    is_saturated = band.from_bits and products.is_saturated
    if listed:
        return Choices(judged[len(found) :], None, is_saturated)
    by_anchor, choices = {choice.anchor: choice for choice in judged}, []
    owners = anchors_of_strong_channels(heard, groups, 0.0 if stream.is_sound else EDGE)
    for channel, anchor in sorted(owners.items()):
        choice = by_anchor[anchor]
        if channel != anchor:
            if choice.is_ghost or stream.analysis.sources != 1:
                continue
            choice = choice._replace(
                channel=channel, is_like_its_anchor=bool(heard.alike(channel, anchor))
            )
        interferers = (*neighbours_of(heard, channel, owners), *choice.interferers)
        choices.append(choice._replace(interferers=interferers))
    return Choices(choices, heard, is_saturated)


def _candidate(band: Band, heard: Signatures, choice: Choice) -> Candidate:
    channels, own = choice.channels, heard.powers.item(choice.channel)
    powers = heard.powers[channels.start : channels.stop].tolist()
    return Candidate(
        cycles=(band.centre_hz(channels) + (band.real_at_hz or 0)) / band.input_rate_hz,
        channels=math.ceil(band.span_hz(channels) / band.bandwidth_hz - 1e-9),
        power=sum(power for power in powers if power <= own),  # a stronger one is another's
        anchor_power=max(own, 1e-100),
        signature=heard.pairs[choice.channel],
        noise=float(heard.noise[choice.channel]),
    )


def _judged(
    products: Products, choices: list[Choice], candidates: list[Candidate], found: int
) -> list[Choice]:
    """Only the first `found`, those of the raster, can be parents."""
    judged = list(choices)
    for place in np.argsort([-each.power for each in candidates], kind="stable").tolist():
        is_ghost, interferers, may_be_image = products.judge(candidates[place])
        judged[place] = choices[place]._replace(
            interferers=tuple(interferers), is_ghost=is_ghost, may_be_image=may_be_image
        )
        if place < found and not is_ghost:
            products.admit(candidates[place])
    images = {id(image) for image in products.possible_images}
    return [
        choice._replace(is_ghost=True) if id(candidate) in images else choice
        for choice, candidate in zip(judged, candidates, strict=True)
    ]
