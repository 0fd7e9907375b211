"""Chooses the channels of a bank that are worth a bearing, in one window."""

import math
from typing import NamedTuple

import numpy as np

from blocks.core.arrays import Floats
from blocks.core.band import Band
from blocks.estimation.budget.terms import Interferer
from blocks.estimation.selection.window import Batch
from blocks.survey.ghosts import Candidate, Intermodulation
from blocks.survey.grouping import Emitter, find_emitters
from blocks.survey.interference import neighbours_of
from blocks.survey.signatures import Signatures


class Choice(NamedTuple):
    """An emitter, or a listed channel, that is to be estimated."""

    channel: int
    """The one in which the bearing is to be taken."""
    offset_hz: float
    bandwidth_hz: float
    false_alarm: float
    interferers: tuple[Interferer, ...] = ()
    is_ghost: bool = False


def choose_channels(
    band: Band, batch: Batch, first_row: int, levels: Floats, false_alarm: float
) -> tuple[list[Choice], bool]:
    """Gives every listed channel, or else each emitter of the raster. Also tells whether a strong
    emitter has saturated a one-bit band with its products."""
    listed = [
        Choice(channel, offset_hz, band.width_hz(channel), false_alarm)
        for channel, offset_hz in enumerate(band.listed_hz)
    ]
    if not band.raster_count:
        return listed, False
    rate = false_alarm / band.raster_count
    rows = slice(first_row, first_row + band.count)
    detected = batch.detected(rows, rate)
    everything = Signatures.of(batch.covariances[rows], batch.deviations[rows], detected, levels)
    raster = Signatures(*(field[len(listed) :] for field in everything))
    emitters = find_emitters(raster)
    found = [_choice(band, raster, emitter, rate) for emitter in emitters]
    if not band.from_bits:
        return listed or found, False
    powers = [float(raster.powers[emitter.channels].sum()) for emitter in emitters]
    candidates = [
        _candidate(band, everything, choice, power)
        for choice, power in zip(
            found + listed, powers + everything.powers[: len(listed)].tolist(), strict=True
        )
    ]
    products = Intermodulation(band)
    judged = _judged(products, found + listed, candidates, len(found))
    return judged[len(found) :] or judged, products.is_saturated


def _choice(band: Band, raster: Signatures, emitter: Emitter, false_alarm: float) -> Choice:
    middle = (emitter.channels.start + emitter.channels.stop - 1) / 2
    return Choice(
        channel=len(band.listed_hz) + emitter.anchor,
        offset_hz=band.raster_from_hz + middle * band.bandwidth_hz,
        bandwidth_hz=len(emitter.channels) * band.bandwidth_hz,
        false_alarm=false_alarm,
        interferers=tuple(neighbours_of(raster, emitter.anchor)),
    )


def _candidate(band: Band, heard: Signatures, choice: Choice, power: float) -> Candidate:
    return Candidate(
        cycles=(choice.offset_hz + (band.real_at_hz or 0)) / band.input_rate_hz,
        channels=math.ceil(choice.bandwidth_hz / band.bandwidth_hz - 1e-9),
        power=power,
        anchor_power=max(float(heard.powers[choice.channel]), 1e-100),
        signature=heard.pairs[choice.channel],
        noise=float(heard.noise[choice.channel]),
    )


def _judged(
    products: Intermodulation, choices: list[Choice], candidates: list[Candidate], found: int
) -> list[Choice]:
    """Only the first `found`, those of the raster, can be parents."""
    judged = list(choices)
    for place in np.argsort([-each.power for each in candidates], kind="stable").tolist():
        is_ghost, interferers = products.judge(candidates[place])
        judged[place] = choices[place]._replace(
            interferers=(*choices[place].interferers, *interferers), is_ghost=is_ghost
        )
        if place < found and not is_ghost:
            products.admit(candidates[place])
    images = {id(image) for image in products.possible_images}
    return [
        choice._replace(is_ghost=True) if id(candidate) in images else choice
        for choice, candidate in zip(judged, candidates, strict=True)
    ]
