"""Which of a bank's channels are worth a bearing, in one window."""

import math
from typing import NamedTuple

import numpy as np

from blocks.band.ghosts import Candidate, Mixer
from blocks.band.grouping import Emitter, find_emitters
from blocks.band.leaks import Leak, leaks_from_beside
from blocks.band.signatures import Signatures
from blocks.core.band import Band
from blocks.estimation.detection import detector_for
from blocks.estimation.screen import screen
from blocks.theory.geometry import Array, Floats


class Pick(NamedTuple):
    channel: int
    """In which the bearing is to be taken."""
    offset_hz: float
    bandwidth_hz: float
    false_alarm: float
    leaks: tuple[Leak, ...] = ()
    is_ghost: bool = False


class Sifted(NamedTuple):
    picks: list[Pick]
    spoilt: bool = False
    """Whether a strong emitter has filled a one-bit band with its products."""


def sift(band: Band, counts: Array, edges: Array, levels: Floats, false_alarm: float) -> Sifted:
    """Every listed channel, or else each emitter of the raster. `counts` is one window's."""
    listed = [
        Pick(channel, offset_hz, band.width_hz(channel), false_alarm)
        for channel, offset_hz in enumerate(band.listed_hz)
    ]
    if not band.raster_count:
        return Sifted(listed)
    rate = false_alarm / band.raster_count
    detector = detector_for(math.isqrt(counts.shape[2]), counts.shape[1], rate)
    everything = Signatures.of(screen(counts, edges, detector), levels)
    raster = Signatures(*(field[len(listed) :] for field in everything))
    emitters = find_emitters(raster)
    found = [_pick(band, raster, emitter, rate) for emitter in emitters]
    if not band.from_bits:
        return Sifted(listed or found)
    powers = [float(raster.powers[emitter.channels].sum()) for emitter in emitters]
    candidates = [
        _candidate(band, everything, pick, power)
        for pick, power in zip(
            found + listed, powers + everything.powers[: len(listed)].tolist(), strict=True
        )
    ]
    mixer = Mixer(band)
    judged = _judged(mixer, found + listed, candidates, len(found))
    return Sifted(judged[len(found) :] or judged, mixer.spoilt)


def _pick(band: Band, raster: Signatures, emitter: Emitter, false_alarm: float) -> Pick:
    middle = (emitter.channels.start + emitter.channels.stop - 1) / 2
    return Pick(
        channel=len(band.listed_hz) + emitter.anchor,
        offset_hz=band.raster_from_hz + middle * band.bandwidth_hz,
        bandwidth_hz=len(emitter.channels) * band.bandwidth_hz,
        false_alarm=false_alarm,
        leaks=tuple(leaks_from_beside(raster, emitter.anchor)),
    )


def _candidate(band: Band, heard: Signatures, pick: Pick, power: float) -> Candidate:
    return Candidate(
        cycles=(pick.offset_hz + (band.real_at_hz or 0)) / band.input_rate_hz,
        channels=math.ceil(pick.bandwidth_hz / band.bandwidth_hz - 1e-9),
        power=power,
        anchor_power=max(float(heard.powers[pick.channel]), 1e-100),
        signature=heard.pairs[pick.channel],
        noise=float(heard.noise[pick.channel]),
    )


def _judged(mixer: Mixer, picks: list[Pick], candidates: list[Candidate], found: int) -> list[Pick]:
    """Only the first `found`, those of the raster, can be parents."""
    judged = list(picks)
    for place in np.argsort([-each.power for each in candidates], kind="stable").tolist():
        is_ghost, leaks = mixer.judge(candidates[place])
        judged[place] = picks[place]._replace(
            leaks=(*picks[place].leaks, *leaks), is_ghost=is_ghost
        )
        if place < found and not is_ghost:
            mixer.admit(candidates[place])
    twins = {id(twin) for twin in mixer.twins}
    return [
        pick._replace(is_ghost=True) if id(candidate) in twins else pick
        for pick, candidate in zip(judged, candidates, strict=True)
    ]
