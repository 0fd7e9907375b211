"""One channel's estimator of several sources, or of elevation."""

import math
from collections.abc import Sequence
from functools import cache

import numpy as np
from msgspec.structs import replace

from blocks.band.estimator import Estimated, Estimator, problem_of
from blocks.band.leaks import Leak
from blocks.band.steering import Steering
from blocks.core.messages import Bits
from blocks.core.record import Bearing, flag
from blocks.core.stream import Analysis, Stream
from blocks.estimation import interval
from blocks.estimation.general_fit import fit_elements
from blocks.estimation.pairs import pair_elements
from blocks.estimation.rhythm import find_lock
from blocks.estimation.rhythm.lock import Lock
from blocks.estimation.scrutiny import VISIBLE_ROUNDING_RAD
from blocks.estimation.window import Window
from blocks.joint import reporting
from blocks.joint.counting import MISFIT_SIGMAS, Question, count_sources
from blocks.joint.doubts import Source, sources_of
from blocks.joint.fit import Fit, Fitter
from blocks.joint.spaces import Space, is_line, space_of
from blocks.theory.geometry import Floats

_USUAL_FALSE_ALARM = 1e-3  # for each extra source, when detection itself is off
_DOUBTFUL_SNR = 4.0  # above it, rounding can make a carrier's signs look Gaussian
_DITHERED_SNR = 1.0  # below it, noise keeps the signs from rounding a phase by 0.5°


class JointEstimator:
    def __init__(self, stream: Stream, channel: int, alone: Estimator | None) -> None:
        """`alone` is for a source that turns out to be alone in the plane."""
        self._stream, self._steering, self._alone = stream, Steering(stream, channel), alone

    def estimate(
        self, window: Window, signs: Bits, record: Bearing, leaks: Sequence[Leak] = ()
    ) -> Estimated:
        analysis, given = self._stream.analysis, window
        window = window if analysis.sources == 1 else window.with_every_source()
        window, geometry, scale_error = self._steering.steer(window, signs, record.sample)
        geometry = geometry if window.kept is None else geometry.subset(window.kept)
        if self._alone and geometry.elements < 3:
            return self._alone.estimate(given, signs, record, leaks)
        if not self._alone and is_line(geometry):  # with so many elements out, no direction is left
            return Estimated([])
        space = space_of(geometry, elevation=not self._alone)
        fitter = Fitter(space, window.pairs)

        @cache
        def lock() -> Lock | None:
            share = min(0.9999, (fitter.eigenvalues[-1] - 1) / (geometry.elements - 1))
            if self._stream.bank_shape or (snr := share / (1 - share)) < _DITHERED_SNR:
                return None
            stretch = window.stretch(signs, record.sample)
            return find_lock(stretch, snr, not window.steady, analysis.signal)

        def is_one_wavefront(two: Fit, is_bent: bool) -> bool:
            weaker = two.powers.min() / two.powers.max()
            if weaker < 0.5 and (found := lock()) and weaker < found.phase_error_rad:
                return True
            problem = problem_of(geometry, analysis, 0.0)
            return is_bent and fit_elements(problem, window.pairs).step.rest_sigmas < MISFIT_SIGMAS

        told = isinstance(analysis.sources, int)
        most = min(geometry.elements - 1, int(analysis.sources) if told else geometry.elements)
        rate = window.false_alarm if window.false_alarm < 1 else _USUAL_FALSE_ALARM
        answer = count_sources(
            fitter, Question(most, told, rate, analysis.signal, is_one_wavefront)
        )
        count = answer.fit.form.sources
        sources = sources_of(fitter, answer, some_are_hidden=told and count < most)
        if self._alone and count == 1:
            estimated = self._alone.estimate(given, signs, record, leaks)
            if record.detected and (sources[0].may_be_several or sources[0].may_be_echoed):
                _make_room(record, reporting.locate(space, sources[0], analysis))
            return estimated

        if count > 1:  # each has a frequency of its own, and a leak is one of them
            scale_error = self._steering.edge_share
        own_leaks = leaks if count == 1 else ()
        may_be_carrier = answer.fit.form.shaped or answer.fit.powers.sum() > _DOUBTFUL_SNR
        found = lock() if may_be_carrier else None
        rounding_rad = found.phase_error_rad if found else 0.0
        widened = [
            self._widened(space, each, own_leaks, scale_error, rounding_rad) for each in sources
        ]
        located = [reporting.locate(space, source, analysis) for source in widened]
        where = [
            reporting.locate(space, e.source, Analysis()) if e.is_outside else e for e in located
        ]
        bounds_deg = reporting.bounds_deg(
            space, where if count > 1 else located, window.pairs.snapshots
        )
        is_locked = rounding_rad > VISIBLE_ROUNDING_RAD
        flag(record, locked_tone=is_locked, uncalibrated=self._stream.uncalibrated)
        records = []
        inside = [place for place, each in enumerate(located) if not each.is_outside]
        for place in inside or [0]:
            own = replace(record, flags=list(record.flags))
            reporting.fill(own, located[place], bounds_deg[place])
            if place and leaks and _is_product(space, sources, place, fitter, leaks):
                own.flags.append("ghost")
            if analysis.min_snr_db is None or (own.snr_db or 0) >= analysis.min_snr_db:
                records.append(own)
        return Estimated(records, found if is_locked else None)

    def _widened(
        self,
        space: Space,
        source: Source,
        leaks: Sequence[Leak],
        scale_error: float,
        rounding_rad: float,
    ) -> Source:
        """For doubt in the calibration, the site and the wavelength, and for leaks and locks."""
        error_deg = interval.NORMAL_95 * self._steering.phase_error_deg
        error_rad = math.radians(math.hypot(error_deg, self._stream.site_error_deg))
        if not (error_rad or leaks or scale_error or rounding_rad):
            return source
        delays = space.phases(source.place[None])[0] - space.geometry.phases_rad

        def half_width(slopes: Floats) -> float:
            size = max(float(slopes @ slopes), 1e-12)
            by_scale = scale_error * float(slopes @ delays) / size
            pulls = [leak.pull(slopes) for leak in leaks]
            rounding = interval.rounding_half_width(slopes, rounding_rad)
            return math.hypot(error_rad / math.sqrt(size), by_scale, rounding, *pulls)

        return source.widened(np.array([*map(half_width, space.slopes(source.place[None])[0])]))


def _make_room(record: Bearing, spread: reporting.Located) -> None:
    """For a second source that may hide beside the first, or for an echo."""
    record.ci95_deg = max(record.ci95_deg or 0.0, spread.ci95_deg)
    flag(record, ambiguous=spread.source.is_several, poor_fit=spread.source.may_be_echoed)


def _is_product(
    space: Space, sources: list[Source], place: int, fitter: Fitter, leaks: Sequence[Leak]
) -> bool:
    """Whether it is one of the limiter's products that are expected in this channel."""
    heard = np.exp(1j * space.phases(sources[place].place[None])[0])
    later, earlier = pair_elements(len(heard))
    turns = heard[later] * (heard[earlier] * fitter.correlation[later, earlier]).conj()
    return any(
        leak.is_product and len(leak.turns) == len(turns) and leak.is_like(np.angle(turns))
        for leak in leaks
    )
