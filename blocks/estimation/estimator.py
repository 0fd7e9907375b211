"""The estimator's entry, which takes one channel's window through every step in turn."""

import math
from collections.abc import Callable, Sequence
from functools import partial

import msgspec
import numpy as np
from msgspec.structs import astuple, replace

from blocks.core.budget import flagged
from blocks.core.detection import Detection, SampleSpan
from blocks.core.messages import Bits
from blocks.estimation.budget.angles import angles_of
from blocks.estimation.budget.arrivals import Arrival, arrivals_of
from blocks.estimation.budget.bound import bounds_deg, bounds_reached
from blocks.estimation.budget.terms import Conditions, Interferer
from blocks.estimation.channel import ChannelModel
from blocks.estimation.fit.scoring import solve
from blocks.estimation.hints import hint_for
from blocks.estimation.model.manifold import steer
from blocks.estimation.model.space import Space, space_of
from blocks.estimation.model.unknowns import Hypothesis
from blocks.estimation.selection.rivals import Rival
from blocks.estimation.selection.selector import Selector
from blocks.estimation.selection.stepwise import Problem, Selection
from blocks.estimation.selection.waveform.lock import Lock
from blocks.estimation.selection.window import Window
from blocks.estimation.signature import signatures_of
from blocks.estimation.statistics.faults import FADED, FAR_BELOW, HEALTHY, INCOHERENT
from blocks.estimation.statistics.pairs import Pairs, pair_elements
from blocks.estimation.weights.table import Table
from blocks.estimation.weights.weights import Weights

_LEAST_COSINE = 0.3  # near a line's endfire, where the bearing has no slope to go by
_FADE_WINDOWS, _FADE_S = 5, 2.0  # an element that stays deaf for longer than both is dead
_ALIKE = 0.9  # the mean cosine between two sets of pair phases
_HINTED_POOR_FITS = {4**n for n in range(16)}  # looking for a hint costs as much as several fits


class Fitted(msgspec.Struct, frozen=True, gc=False):
    """A window, with the model that was chosen for it."""

    window: Window
    start: int
    """The index of the window's first snapshot."""
    whole: Space
    """The array at the source's frequency, with no element left out."""
    frequency_share: float
    """The 95% error of that frequency, as a share of it."""
    selection: Selection
    lock: Lock | None

    def faults_at(self, estimates: list[Detection]) -> list[int]:
        """An element is not to blame for being deaf where its antenna has a null."""
        faults, response = self.window.faults, self.whole.geometry.response
        if not (response and response.elements and any(faults)):
            return faults
        gains = np.max(
            [response.towards(each.bearing_deg).gains for each in estimates], axis=0
        ).tolist()
        return [
            HEALTHY if fault in (INCOHERENT, FADED) and gain < FAR_BELOW else fault
            for fault, gain in zip(faults, gains, strict=True)
        ]


class Estimator:
    """The estimator of one channel, window after window."""

    def __init__(
        self, channel: ChannelModel, table: Table | None, advise: Callable[[str], None]
    ) -> None:
        """With elevation there is no `table`."""
        self._channel = channel
        self._analysis = channel.analysis
        self._table = table
        self._advise = advise
        self._selector = Selector(
            channel.analysis, table, channel.phase_error_rad, channel.is_dithered
        )
        self._poor_fits = 0
        self._heard_at = np.full(channel.elements, -math.inf)
        stride = max(channel.analysis.window, channel.analysis.hop)
        self._longest_fade = max(_FADE_WINDOWS * stride, _FADE_S * (channel.sample_rate_hz or 0))

    def fit(self, window: Window, bits: Bits, start: int) -> Fitted | None:
        """Gives None if no source was detected, or too few elements are left for a direction."""
        if not window.detected:
            return None
        self._heard_at[window.hearing] = start
        if INCOHERENT in window.faults:
            window = self._with_fades(window, start)
        if self._analysis.sources != 1:
            window = window.with_every_source()
        signs = partial(window.signs_in, bits, self._channel.index, start)
        window, whole, frequency_share = self._channel.at_source_frequency(window, signs)
        space = space_of(whole.geometry.subset(window.kept), whole.is_sky) if window.kept else whole
        if space.is_sky and space.axes < 2:
            return None
        return Fitted(
            window, start, whole, frequency_share, *self._selector.select(space, window, signs)
        )

    def _with_fades(self, window: Window, start: int) -> Window:
        faults = [
            FADED if fault == INCOHERENT and 0 <= start - heard_at <= self._longest_fade else fault
            for fault, heard_at in zip(window.faults, self._heard_at.tolist(), strict=True)
        ]
        return replace(window, faults=faults)

    def detections(self, fitted: Fitted, interferers: Sequence[Interferer] = ()) -> list[Detection]:
        """Gives its sources, with the strongest first."""
        window, start, whole, frequency_share, selection, lock = astuple(fitted)
        analysis, space = self._analysis, selection.problem.space
        assessed, is_lone = selection.assessed, selection.sources == 1
        known = Conditions(
            self._channel.phase_error_rad,
            self._channel.site_error_rad,
            # Each of several has a frequency of its own, and an interferer is one of them.
            frequency_share if is_lone else self._channel.relative_half_width,
            lock.rounding_rad(sum(assessed.fit.snrs)) if lock else 0.0,
            interferers if is_lone else (),
            window.kept,
        )
        arrivals = arrivals_of(selection, bounds_reached(assessed, self._table), known)
        if analysis.known_snr_db is not None:
            arrivals = [_at_the_known_snr(selection.problem, arrivals[0], analysis.known_snr_db)]
        located = list(map(partial(angles_of, space, analysis), arrivals))
        bounds = bounds_deg(assessed, arrivals, located, whole, self._table)

        estimates: list[Detection] = []
        signatures = signatures_of(selection, arrivals, window.kept, self._channel.elements)
        pulses: tuple[SampleSpan, ...] = ()
        if len(window.span) < window.whole.snapshots:
            pulses = ((start + window.span.start, start + window.span.stop),)
        sources = zip(arrivals, located, bounds, signatures, strict=True)
        for arrival, angles, bound_deg, signature in sources:
            # One beyond the ranges is reported at their edge, but only if none is within them.
            if angles.outside and (estimates or not all(each.outside for each in located)):
                continue
            is_outside = False
            if angles.outside and self._channel.is_surveyed and analysis.sector_deg:
                free = angles_of(space, replace(analysis, sector_deg=None), arrival)
                is_outside = not space.geometry.is_in(analysis.sector_deg, free.bearing_deg)
                angles = free if is_outside else angles
            budget, snr_db = angles.budget, 10 * math.log10(arrival.snr)
            if estimates and _is_product(space, arrival, window.pairs, interferers):
                budget = budget.adding(flagged("ghost"))
            per_rad = max(_LEAST_COSINE, space.geometry.coordinate_per_rad(angles.bearing_deg))
            estimates.append(
                Detection(
                    passband=self._channel.passband,
                    bearing_deg=angles.bearing_deg,
                    elevation_deg=angles.elevation_deg,
                    pcrlb_deg=bound_deg,
                    budget=budget,
                    deg_per_phase_rad=math.degrees(space.resolution / per_rad),
                    is_outside_sector=is_outside,
                    signature=signature,
                    snr_db=snr_db,
                    duty=arrival.duty,
                    pulses=pulses,
                )
            )
        if flags := estimates[0].budget.flags:
            self._advise_on(flags, selection, lock, is_alone=not interferers)
        return estimates

    def _advise_on(
        self, flags: list[str], selection: Selection, lock: Lock | None, is_alone: bool
    ) -> None:
        if "locked_tone" in flags:
            self._advise(str(lock))
        if "poor_fit" in flags and is_alone and self._analysis.is_papers_case:
            self._poor_fits += 1
            if self._poor_fits in _HINTED_POOR_FITS and (hint := hint_for(selection.assessed)):
                self._advise(hint)


def _at_the_known_snr(problem: Problem, arrival: Arrival, snr_db: float) -> Arrival:
    """Reports the root of the paper's exact case, and reaches the bearing of the full fit."""
    snr, elements = 10 ** (snr_db / 10), len(problem.principal)
    if problem.table is None:
        return replace(arrival, snr=snr, bound=0.0)
    start = np.array([0.0] * 2 * elements + [problem.peaks.item(0), math.log(snr) / 2, 0, 0])
    tabled = problem.table.weights(problem.space, problem.peaks.item(0), snr)
    weights = Weights(problem.weights.pairs, tabled)
    paper = solve(problem.space, Hypothesis(amplitude=False), start, weights)
    rivals = [Rival(0, arrival.direction, "known_snr", None)]
    return replace(arrival, direction=paper.sources[0, :1], snr=snr, rivals=rivals, bound=0.0)


def _is_product(
    space: Space, arrival: Arrival, pairs: Pairs, interferers: Sequence[Interferer]
) -> bool:
    """Tells whether it is one of the receiver's products that are expected in this channel."""
    expected = [each.turns for each in interferers if each.is_product]
    if not expected or 2 * len(expected[0]) != len(pairs.covariances):
        return False
    (response,), _ = steer(space.manifold, arrival.direction[None].copy())
    later, earlier = pair_elements(len(response))
    turns = np.angle(response[later] * (response[earlier] * pairs.covariances.view(complex)).conj())
    return bool(np.cos(turns - expected).mean(axis=1).max() > _ALIKE)
