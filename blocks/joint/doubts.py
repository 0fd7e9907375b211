"""Each source's 95% region, in the space's coordinates."""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from blocks.estimation import interval
from blocks.estimation.pairs import pair_elements
from blocks.joint.counting import MISFIT_SIGMAS, Answer
from blocks.joint.echo import echo_region
from blocks.joint.fit import Fit, Fitter
from blocks.joint.leftover import Leftover
from blocks.joint.mixture import (
    BY_EARLIER,
    BY_LATER,
    BY_PHASE,
)
from blocks.joint.unknowns import LOG_DUTY
from blocks.theory.geometry import Floats

_VISIBLE_BEND_RAD, _VISIBLE_REST = math.radians(1), 0.02  # as for one source
_LOWEST_SHARE_OF_NOISE = 0.5  # the parts' own scatter is noisy, and carriers beat the weights'
_SPREAD_SIGMAS, _PLAIN_SPREAD_SIGMAS = 2.0, 3.0
_BEAT_RAD = 0.1  # at 95%, for two equal QPSK signals with no noise
_UNNOTICED_HALF_WIDTHS = 2.5  # a beat that pulled further would have spoilt the fit
_KEYED_SIGMAS = 5.0
_WIDEST_HIDDEN_STEPS = 3  # half a lobe


class Source(NamedTuple):
    place: Floats
    region: Floats
    """[axis, axis]: the square of its 95% half-width along any direction is that quadratic form."""
    snr: float
    """While it is on, if its keying is plain."""
    poor_fit: bool = False
    is_several: bool = False
    may_be_several: bool = False
    """Whether the region has been widened to hold another, though that is not plain."""
    may_be_echoed: bool = False
    rivals: tuple[Floats, ...] = ()
    """Other places at which it explains the window about as well."""

    def widened(self, half_widths: Floats) -> "Source":
        return self._replace(region=self.region + np.diag(half_widths**2))


def sources_of(fitter: Fitter, answer: Answer, some_are_hidden: bool) -> list[Source]:
    """The strongest first. If `some_are_hidden`, any may be two."""
    fit, leftover = answer.fit, answer.leftover
    fitted, axes = len(fit.unknowns.free), fitter.space.axes
    student = interval.student_95(min(fitter.pairs.parts - 1, 63))
    misfit, phases = (
        leftover.misfit(),
        leftover.freeing(fit.unknowns.phases, fitter.elements - 1 - axes),
    )
    is_poor = max(misfit.sigmas, phases.sigmas) > MISFIT_SIGMAS
    found = []
    for d, own in enumerate(leftover.columns[:, :-1]):
        unmix, shaping = leftover.unmix[:fitted, own], leftover.unmix[fitted:, own]
        moves, bound = leftover.along[1:, :fitted] @ unmix, unmix.T @ unmix
        region = student**2 * moves.T @ moves
        floor = interval.NORMAL_95**2 * _LOWEST_SHARE_OF_NOISE * leftover.noise * bound
        region += np.diag(np.maximum(0, floor.diagonal() - region.diagonal()))
        # The bias of shapes that are not fitted, as far as the data leave it open
        bias = leftover.along[0, fitted:] @ shaping
        region += interval.NORMAL_95**2 * (
            bias * bias[:, None] + leftover.noise * shaping.T @ shaping
        )
        source = Source(fit.places[d], region, _snr(fit, leftover, d))
        for rival in answer.rivals:
            source = _with_rival(
                fitter, source, rival.places[d], (rival.cost - fit.cost) / leftover.noise
            )
        if (
            fit.form.sources > 1
            and not fit.form.in_turns
            and any(each.form.shaped for each in (fit, *answer.rivals))
        ):
            source = _beating(fitter, fit, d, source, is_poor)
        if is_poor:
            excess = max(0.0, misfit.gain / leftover.freedom - leftover.noise)
            source = source._replace(region=region + student**2 * excess * bound)
            source = _distorted(fitter, answer, d, source)
        if fit.form.sources == 1 and fit.form.uneven:
            source = _with_echo(fitter, answer, source)
        if answer.beside:
            source = _spread(fitter, answer, d, source, some_are_hidden)
        found.append(source)
    return _merged(fitter, sorted(found, key=lambda source: -source.snr))


def _snr(fit: Fit, leftover: Leftover, d: int) -> float:
    log_duty = float(fit.sources[d, LOG_DUTY])
    is_keyed = log_duty and -log_duty > _KEYED_SIGMAS * leftover.duty_sigma(d)
    return float(fit.powers[d]) / (math.exp(log_duty) if is_keyed else 1.0)


def _beating(fitter: Fitter, fit: Fit, d: int, source: Source, is_poor: bool) -> Source:
    """The model averages over the phase between two sources. PSK on one carrier has only a few
    such phases, and strong sources of like power then round each other's."""
    powers = fit.powers
    total, own = float(powers.sum()), float(powers[d])
    other = float(np.delete(powers, d).max())
    error_rad = _BEAT_RAD * (2 * math.sqrt(own * other) / (1 + total)) ** 4 * math.sqrt(other / own)
    slopes = fitter.space.slopes(source.place[None])[0]
    unnoticed = math.inf if is_poor else _UNNOTICED_HALF_WIDTHS * np.sqrt(source.region.diagonal())
    return source.widened(np.minimum(unnoticed, error_rad / np.linalg.norm(slopes, axis=1)))


def _with_rival(fitter: Fitter, source: Source, place: Floats, chi_square: float) -> Source:
    """Another model has it there, and costs that much more."""
    apart = fitter.space.apart(place, source.place)
    if np.linalg.norm(apart) > _WIDEST_HIDDEN_STEPS * fitter.space.step:
        return source._replace(rivals=(*source.rivals, place))
    weight = min(1.0, interval.NORMAL_95**2 / (1 + math.exp(chi_square / 2)))
    return source._replace(region=source.region + weight * apart * apart[:, None])


def _with_echo(fitter: Fitter, answer: Answer, source: Source) -> Source:
    if (region := echo_region(fitter.space, answer)) is None:
        return source
    return source._replace(region=source.region + region, poor_fit=True, may_be_echoed=True)


def _distorted(fitter: Fitter, answer: Answer, d: int, source: Source) -> Source:
    """As for one source, its own wavefront's bend widens it. What is left may flag it too."""
    fit, leftover, elements = answer.fit, answer.leftover, fitter.elements
    by = fit.model.derivatives[:, d]
    later, earlier = (
        each.repeat(2) == np.arange(elements)[:, None] for each in pair_elements(elements)
    )
    by_phase = by[BY_PHASE] * later - by[BY_PHASE] * earlier
    rows = np.vstack([by_phase, by[BY_LATER] * later + by[BY_EARLIER] * earlier]) @ fitter.whiten
    errors = leftover.regress(rows, 1.0)
    bends, rest = errors[:elements] - errors[:elements].mean(), leftover.rest[0] - errors @ rows
    rest = leftover.outside(rest)
    excess = max(
        0.0, float(rest @ rest) - leftover.noise * max(0, leftover.freedom - 2 * elements + 2)
    )
    # Another emitter of this share of its power would leave as much.
    unwhitened = lapack.dtrtrs(fitter.whiten.T, rest, lower=1)[0]
    share = float(np.linalg.norm(unwhitened) / np.linalg.norm(by[BY_PHASE]))
    share *= math.sqrt(excess / max(float(rest @ rest), 1e-30))
    slopes, sizes = fitter.space.slopes(source.place[None])[0], np.abs(fit.heard[d])
    coherences = sizes / np.sqrt(1 + sizes**2)
    depths = fitter.space.depths(source.place)
    widths = [
        interval.bend_half_width(bends, coherences, along, across)
        for along, across in zip(slopes, depths, strict=True)
    ]
    is_visible = float(np.std(bends)) > _VISIBLE_BEND_RAD or share > _VISIBLE_REST
    return source.widened(np.array(widths))._replace(poor_fit=is_visible)


def _spread(fitter: Fitter, answer: Answer, d: int, source: Source, may_hide: bool) -> Source:
    """Two equal sources at ±δ look like one, plus the share (δ / move)² of it moved aside."""
    beside, space = answer.beside[d], fitter.space
    sigmas = math.copysign(math.sqrt(abs(beside.gain) / beside.noise), beside.gain)
    if not (may_hide or sigmas > _SPREAD_SIGMAS) or not sigmas:
        return source
    power = beside.power / sigmas * (max(0.0, sigmas) + interval.NORMAL_95)
    move = float(np.linalg.norm(space.apart(beside.place, source.place)))
    reach = move * math.sqrt(power / float(answer.fit.powers[d]))
    reach = min(reach, _WIDEST_HIDDEN_STEPS * space.step)
    own = np.sqrt(source.region.diagonal())
    widened = source.widened(np.sqrt((own + reach) ** 2 - own**2))
    is_plain = sigmas > _PLAIN_SPREAD_SIGMAS and not source.poor_fit
    return widened._replace(is_several=may_hide or is_plain, may_be_several=True)


def _merged(fitter: Fitter, sources: list[Source]) -> list[Source]:
    """Those whose regions touch cannot be told apart."""
    space, kept = fitter.space, list[Source]()
    for source in sources:
        for place, other in enumerate(kept):
            apart = space.apart(source.place, other.place)
            if (distance := float(np.linalg.norm(apart))) > 2 * _WIDEST_HIDDEN_STEPS * space.step:
                continue
            way = apart / distance if distance else np.eye(space.axes)[0]
            reaches = [math.sqrt(way @ each.region @ way) for each in (source, other)]
            if (
                distance <= sum(reaches)
                and apart @ np.linalg.solve(source.region + other.region, apart) < 2
            ):
                share = source.snr / (source.snr + other.snr)
                reach = max((1 - share) * distance + reaches[0], share * distance + reaches[1])
                reach = min(reach, distance + _WIDEST_HIDDEN_STEPS * space.step)
                across = np.eye(space.axes) - np.outer(way, way)
                region = (
                    reach**2 * np.outer(way, way) + across @ (source.region + other.region) @ across
                )
                poor_fit = source.poor_fit or other.poor_fit
                kept[place] = Source(
                    other.place + share * apart, region, source.snr + other.snr, poor_fit, True
                )
                break
        else:
            kept.append(source)
    return sorted(kept, key=lambda source: -source.snr)
