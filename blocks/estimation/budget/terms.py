"""The causes of error in one coordinate of a source's direction.

Each is a function that gives its 95% half-width and any flag, and changes nothing.
"""

import math
from collections.abc import Sequence
from operator import attrgetter, truediv

import msgspec
import numpy as np
from msgspec.structs import replace
from scipy.special import stdtrit

from blocks.core.arrays import Array, Floats
from blocks.core.geometry import MAX_ELEMENTS
from blocks.estimation.model.unknowns import KURTOSIS, LOG_AMPLITUDE, PRIOR_PRECISION
from blocks.estimation.selection.assessment import MISFIT_SIGMAS, Assessment
from blocks.estimation.selection.rivals import NORMAL_95
from blocks.estimation.statistics.pairs import hermitian

_STUDENT_LEVEL = 0.96  # neighbouring parts are not quite independent, and the model is chosen
STUDENT_95: list[float] = stdtrit(
    np.maximum(1, np.arange(MAX_ELEMENTS)), (1 + _STUDENT_LEVEL) / 2
).tolist()
"""Student's quantile, by degrees of freedom."""

_LOPSIDED_95 = 2.2  # a kurtosis that was not fitted errs one way, so its tail is longer
# A steady carrier beats the Gaussian bound, which then yields to a scatter well under it.
_CARRIER_MARGIN, _LOWEST_SHARE_OF_BOUND = math.sqrt(2), 0.1
_SECOND_SOURCE_95 = 3  # its relative power is seen only in part, and its phase not at all
# A long window finds any flaw significant. Below these it widens the interval, with no flag.
_VISIBLE_PHASE_RAD, _VISIBLE_RESIDUAL, _VISIBLE_ROUNDING_RAD = (
    math.radians(1),
    0.02,
    math.radians(1.5),
)
_BEAT_RAD = 0.1  # at 95%, for two equal QPSK signals with no noise
_UNNOTICED_HALF_WIDTHS = 2.5  # a beat that pulled further would have made the fit poor
_DOUBT_FREEDOM = 2  # the response's doubt weighs as much as two phases that are seen
_HALF_WIDTH = attrgetter("half_width")


class Error(msgspec.Struct, frozen=True, gc=False):
    """One term of the budget, while it is still in the units of a coordinate."""

    name: str
    half_width: float
    flag: str | None = None
    pattern: tuple[float, ...] = ()


class Interferer(msgspec.Struct, frozen=True, gc=False):
    """Another signal that may be in the channel, such as a neighbour's skirt."""

    turns: Array
    """[pair]: the phase of its covariances, against the channel's."""
    share: float
    """Its share of the channel's power, at most."""
    is_product: bool = False


class Conditions(msgspec.Struct, frozen=True, gc=False):
    """Holds what is known of the errors from outside the fit."""

    calibration_rad: float = 0.0
    """The standard error of each element's phase."""
    site_rad: float = 0.0
    """The 95% error of each phase that the calibration's pilots say multipath brings."""
    frequency_share: float = 0.0
    """The 95% error of the source's frequency, as a share of it."""
    rounding_rad: float = 0.0
    interferers: Sequence[Interferer] = ()
    kept: tuple[int, ...] | None = None


class Coordinate(msgspec.Struct, frozen=True, gc=False):
    """One coordinate of one source."""

    assessed: Assessment
    source: int
    axis: int
    influence: list[float]
    """How far it moves with each row of X that is added to the residual."""

    @property
    def direction(self) -> Floats:
        fit = self.assessed.fit
        first = fit.unknowns.block_starts[self.source]
        return fit.parameters[first : first + fit.unknowns.axes]

    @property
    def by_part(self) -> list[float]:
        first = len(self.assessed.expected) + 1
        return self.influence[first : first + self.assessed.fit.weights.pairs.subwindows]

    @property
    def by_phase(self) -> list[float]:
        elements = self.assessed.fit.unknowns.elements
        return self.influence[elements : 2 * elements]

    @property
    def slopes(self) -> Floats:
        """The derivatives of the elements' phases by it, less their mean."""
        slopes = self.assessed.fit.prediction.slopes[self.source, self.axis].imag
        return np.asarray(slopes - slopes.mean())

    @property
    def depths(self) -> Floats:
        """Gives each element's phase from its distance along the line of sight."""
        return self.assessed.fit.space.manifold.by_log_frequency(self.direction).imag


def errors_of(own: Coordinate, bound: float, known: Conditions) -> list[Error]:
    """Gives the errors that apply. `bound` is the PCRLB's root if the weights reach it, or 0."""
    assessed, hypothesis = own.assessed, own.assessed.fit.hypothesis
    if not (noise := sampling(own, bound)).half_width:  # the data do not bear on it at all
        noise = Error("sampling", math.tau)
    errors, misfits = [noise, envelope(own)], []
    if assessed.phases.sigmas > MISFIT_SIGMAS:
        misfits.append(wavefront(own, known))
    if assessed.residual.sigmas > MISFIT_SIGMAS:
        misfits.append(residual(own, known, noise))
    for each in misfits:  # one that the rounding explains lies within the rounding's own bound
        errors.append(replace(each, half_width=0.0) if each.flag == "locked_tone" else each)
    if hypothesis.sources > 1 and not hypothesis.in_turns:
        errors.append(beat(own, noise, is_noticed=bool(misfits)))
    if known.calibration_rad:
        errors.append(calibration(own, known))
    if known.site_rad:
        errors.append(site(own, known, misfits))
    if assessed.fit.space.geometry.response:
        errors.append(response(own, misfits))
    if known.frequency_share:
        errors.append(wavelength(own, known))
    if known.interferers:
        errors.append(interference(own, known))
    if known.rounding_rad:
        errors.append(rounding(own, known, errors))
    return errors


def total(errors: Sequence[Error]) -> float:
    return math.hypot(*map(_HALF_WIDTH, errors))


def random(errors: Sequence[Error]) -> list[Error]:
    return [each for each in errors if each.name != "rounding"]


def sampling(own: Coordinate, bound: float) -> Error:
    """The noise is the scatter of the parts' own estimates, which the bound steadies."""
    by_part = own.by_part
    scatter = math.hypot(*by_part)
    if bound:
        least = min(bound, max(_CARRIER_MARGIN * scatter, _LOWEST_SHARE_OF_BOUND * bound))
    else:  # one count, in each element's phase
        least = _phase_spread(own) / own.assessed.fit.weights.pairs.snapshots
    half_width = max(STUDENT_95[len(by_part) - 1] * scatter, NORMAL_95 * least)
    return Error("sampling", half_width)


def envelope(own: Coordinate) -> Error:
    """Each kurtosis may be other than the model has it, as far as the data leave that open. A
    keyed source may also be weaker and on for longer, which only the fit's priors settle."""
    fit, pulls = own.assessed.fit, []
    for u, each in zip(fit.unknowns.kurtoses, own.assessed.envelopes, strict=True):
        if fit.hypothesis.duty:
            for v in (u + LOG_AMPLITUDE - KURTOSIS, u)[: 1 + fit.hypothesis.envelope]:
                pulls.append(
                    NORMAL_95
                    * own.influence[v]
                    / math.sqrt(fit.unknowns.limits[PRIOR_PRECISION, v])
                )
        elif fit.hypothesis.envelope:
            pulls.append(NORMAL_95 * own.influence[u] * math.sqrt(each.variance))
        elif not own.assessed.is_envelope_known:
            pulls.append(_LOPSIDED_95 * own.influence[u] * math.sqrt(each.variance + each.mean**2))
    return Error("envelope", math.hypot(*pulls))


def wavefront(own: Coordinate, known: Conditions) -> Error:
    """Whatever distorted the wavefront also tilted it, and the tilt cannot be seen.

    It is taken as one more draw like the distortions that can be: the smoothest, as multipath
    gives, or all of them, as cables and coupling give, whichever is wider.
    """
    fit, elements, across = own.assessed.fit, own.assessed.fit.unknowns.elements, own.slopes
    powers = np.abs(fit.prediction.incident[own.source]) ** 2
    weights = np.sqrt(powers / (1 + powers) / np.sum(powers / (1 + powers)))
    along = fit.prediction.slopes[own.source, own.axis - 1].imag if fit.space.is_sky else own.depths
    x, y = (each / (np.abs(each).max() + 1e-12) for each in (across, along))
    shapes = np.array([x**0, x, y, x * x, x * y, x**3, y * y]) * weights
    left, smooth = own.assessed.phase_errors_rad * weights, list[float]()
    for n, shape in enumerate(shapes):
        if (size := math.sqrt(shape @ shape)) > 1e-6:
            unit = shape / size
            shapes[n + 1 :] -= np.outer(shapes[n + 1 :] @ unit, unit)
            if n < 2:  # the level and the tilt
                left = left - (left @ unit) * unit
            elif len(smooth) < (2 if fit.space.geometry.is_linear else 3):
                smooth.append(float(left @ unit))
    rms_rad, freedom = math.sqrt(left @ left), max(1, elements - 2)
    draws = [STUDENT_95[freedom] * rms_rad / math.sqrt(freedom)]
    draws.append(STUDENT_95[len(smooth)] * math.hypot(*smooth) / math.sqrt(max(1, len(smooth))))
    lever = float(np.linalg.norm((across - across @ weights**2) * weights)) + 1e-12
    flag, pattern = _flag(rms_rad, _VISIBLE_PHASE_RAD, known), left / (rms_rad + 1e-12)
    return Error("wavefront", max(draws) / lever, flag, tuple(pattern.tolist()))


def residual(own: Coordinate, known: Conditions, noise: Error) -> Error:
    """What the model leaves may be an emitter that it lacks. At a relative power r, that can turn
    each phase by about r radians. Where several have been counted, it is taken as more noise."""
    left, share = own.assessed.residual, residual_share(own.assessed, own.source)
    half_width = _SECOND_SOURCE_95 * share * _phase_spread(own)
    if own.assessed.fit.hypothesis.sources > 1:
        half_width = noise.half_width * math.sqrt(left.power / max(left.scatter, 1e-9))
    visible = _VISIBLE_RESIDUAL
    if own.assessed.fit.hypothesis.sources > 1:  # each has errors of its own, which none can free
        visible += (
            _SECOND_SOURCE_95 * own.assessed.fit.space.response_towards(own.direction).excused_rad
        )
    return Error("residual", half_width, _flag(share, visible, known))


def residual_share(assessed: Assessment, source: int) -> float:
    """Gives the size of what the model leaves, against that of this source's covariances."""
    fit, elements = assessed.fit, assessed.fit.unknowns.elements
    whole = fit.gram.diagonal()[elements : 2 * elements].sum() / 2  # of the derivatives by phase
    return math.sqrt(assessed.residual.power / whole) * math.hypot(*fit.snrs) / fit.snrs[source]


def beat(own: Coordinate, noise: Error, is_noticed: bool) -> Error:
    """The model averages over the phase between two sources. PSK on one carrier has only a few
    such phases, and strong sources of like power then round each other's."""
    fit, others = own.assessed.fit, list(own.assessed.fit.snrs)
    if not (is_noticed or fit.sources[:, KURTOSIS].any()):
        return Error("beat", 0.0)
    snr = others.pop(own.source)
    error_rad = _BEAT_RAD * (2 * math.sqrt(snr * max(others)) / (1 + sum(fit.snrs))) ** 4
    half_width = error_rad * math.sqrt(max(others) / snr) / (math.hypot(*own.slopes) + 1e-12)
    return Error(
        "beat",
        half_width if is_noticed else min(half_width, _UNNOTICED_HALF_WIDTHS * noise.half_width),
    )


def calibration(own: Coordinate, known: Conditions) -> Error:
    return Error("calibration", NORMAL_95 * known.calibration_rad * math.hypot(*own.by_phase))


def site(own: Coordinate, known: Conditions, misfits: list[Error]) -> Error:
    """The pilots' disagreement and this window's misfit both measure the same multipath."""
    expected = known.site_rad * math.hypot(*own.by_phase)
    return Error("site", math.sqrt(max(0.0, expected**2 - total(misfits) ** 2)))


def response(own: Coordinate, misfits: list[Error]) -> Error:
    """The antennas may differ from their model by its doubt, or by more if this window's phases
    do. A misfit that has its own term measures the same."""
    fit, seen = own.assessed.fit, own.assessed.phases
    known = fit.space.response_towards(own.direction)
    pulls = own.influence[: 2 * fit.unknowns.elements]  # by each gain, and then by each phase
    lever = math.hypot(*(map(truediv, pulls, 2 * known.gains) if known.gains else pulls))
    excess = max(0.0, seen.power / seen.expected - 1) * seen.dimensions
    variance = known.doubt_rad**2 + known.excused_rad**2 * excess / (
        _DOUBT_FREEDOM + seen.dimensions
    )
    square = (NORMAL_95 * lever) ** 2 * variance - (total(misfits) ** 2 if misfits else 0.0)
    flag = None if known.is_covered else "uncalibrated"
    return Error("response", math.sqrt(max(0.0, square)), flag)


def wavelength(own: Coordinate, known: Conditions) -> Error:
    return Error("wavelength", known.frequency_share * abs(float(own.depths @ own.by_phase)))


def interference(own: Coordinate, known: Conditions) -> Error:
    """Each interferer pulls the phases by as much as its greatest share allows."""
    kept, pulls = list(known.kept or ()) or slice(None), []
    for each in known.interferers:
        turns = hermitian((1j * np.sin(each.turns)).view(float)).imag[kept][:, kept].mean(axis=1)
        pulls.append(turns @ own.by_phase * each.share / (1 - each.share))
    return Error("interference", math.hypot(*pulls))


def rounding(own: Coordinate, known: Conditions, others: list[Error]) -> Error:
    """It is a bound, and no quantile, so it adds to the half-width and not to its square."""
    slopes, rest = own.slopes, total(others)
    tilt = known.rounding_rad * float(np.abs(slopes).sum() / (slopes @ slopes + 1e-12))
    is_visible = known.rounding_rad > _VISIBLE_ROUNDING_RAD and tilt > rest
    return Error(
        "rounding", math.sqrt(tilt * (tilt + 2 * rest)), "locked_tone" if is_visible else None
    )


def _phase_spread(own: Coordinate) -> float:
    """Gives the most that it can move with phase errors of a radian rms."""
    by_phase = own.by_phase
    return math.sqrt(len(by_phase)) * math.hypot(*by_phase)


def _flag(size_rad: float, visible_rad: float, known: Conditions) -> str | None:
    if size_rad < visible_rad:
        return None
    return "locked_tone" if size_rad < 2 * known.rounding_rad else "poor_fit"  # two elements' worth
