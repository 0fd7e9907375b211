"""The estimator's entry, which takes one channel's window through every step in turn.

`selection.window.Batch` has already turned the window's counts into statistics, and detected a
source. Then:

    Estimator.fit          takes the array at the source's frequency, and has `selection/` choose
                           and fit a model: the paper's (23), with more unknowns if they are needed
    Estimator.detections   has `budget/` give each source of that model its angles, its error budget
                           and its bound (55)
"""

import math
from collections.abc import Callable, Sequence
from functools import partial

import msgspec
import numpy as np
from msgspec.structs import replace

from blocks.core.arrays import Array
from blocks.core.budget import flagged
from blocks.core.channel_plan import Interferer
from blocks.core.chunks import Bits
from blocks.core.detection import Detection, SampleSpan
from blocks.estimation.budget.angles import Angles, angles_of
from blocks.estimation.budget.bound import bounds_deg, bounds_if_attained
from blocks.estimation.budget.sources import SourceEstimate, sources_of
from blocks.estimation.budget.terms import OutsideErrors
from blocks.estimation.channel import ChannelModel
from blocks.estimation.fit.scoring import solve
from blocks.estimation.hints import hint_for
from blocks.estimation.model.manifold import steer
from blocks.estimation.model.space import Space, space_of
from blocks.estimation.model.unknowns import LOG_AMPLITUDE, Hypothesis
from blocks.estimation.selection.observation import Selection
from blocks.estimation.selection.rivals import Rival
from blocks.estimation.selection.selector import Selector
from blocks.estimation.selection.window import Window
from blocks.estimation.signature import signatures_of
from blocks.estimation.statistics.faults import FADED, FAR_BELOW, HEALTHY, INCOHERENT
from blocks.estimation.statistics.pairs import pair_elements
from blocks.estimation.weights.table import Table
from blocks.estimation.weights.weights import Weights

# An element that stops hearing the source is in a fade until it has been deaf for longer than both
# of these. Then it is dead. They are empirical: `outdoors`, the rows of fading.
_FADE_WINDOWS = 5
_FADE_S = 2.0
# The least cosine of a line's bearing by which `deg_per_phase_rad` divides. At endfire it is 0.
_LEAST_COSINE = 0.3
# A source is a predicted product if the mean cosine between their pairs' phases is above this.
_PRODUCT_LIKENESS = 0.9
# The counts of poor fits at which a hint is sought. That costs as much as several fits.
_HINTED_POOR_FITS = frozenset(4**n for n in range(16))


class Fitted(msgspec.Struct, frozen=True, gc=False):
    """A window, with the model that was chosen for it."""

    window: Window
    start: int
    """The index of the window's first snapshot."""
    whole: Space
    """The array at the source's frequency, with no element left out."""
    relative_frequency_error: float
    """The 95% error of that frequency, as a share of it."""
    selection: Selection

    def faults_at(self, detections: list[Detection]) -> list[int]:
        """Returns the elements' faults, less the deafness of any whose antenna has a null towards
        all of these sources."""
        faults = self.window.faults
        response = self.whole.geometry.response
        if not (response and response.elements and any(faults)):
            return faults
        gains = [response.towards(detection.bearing_deg).gains for detection in detections]
        return [
            HEALTHY if fault in (INCOHERENT, FADED) and best_gain < FAR_BELOW else fault
            for fault, best_gain in zip(faults, np.max(gains, axis=0).tolist(), strict=True)
        ]


class Estimator:
    """The estimator of one channel, window after window."""

    def __init__(
        self, channel: ChannelModel, table: Table | None, advise: Callable[[str], None]
    ) -> None:
        """With elevation there is no `table`. `advise` takes a line of advice for the user."""
        analysis = channel.analysis
        self.channel = channel
        self._analysis = analysis
        self._table = table
        self._advise = advise
        self._selector = Selector(analysis, table, channel.phase_error_rad, channel.is_dithered)
        self._poor_fits = 0
        self._last_heard = np.full(channel.elements, -math.inf)
        """The start of the latest window in which each element plainly heard a source."""
        self._longest_fade: float = _FADE_WINDOWS * max(analysis.window, analysis.hop)
        """In snapshots."""
        if channel.sample_rate_hz is not None:
            self._longest_fade = max(self._longest_fade, _FADE_S * channel.sample_rate_hz)

    def fit(self, window: Window, bits: Bits, start: int) -> Fitted | None:
        """Returns the window with its model, or None if it has no source or too few elements.

        The window begins at the stream's index `start`, and `bits` holds the last of its signs.
        """
        if not window.detected:
            return None
        self._last_heard[window.hearing] = start
        if INCOHERENT in window.faults:
            window = self._with_fades(window, start)
        if self._analysis.sources != 1:
            window = window.with_every_source()
        signs = partial(window.signs_in, bits, self.channel.index, start)  # seldom called
        window, whole, frequency_error = self.channel.at_source_frequency(window, signs)
        space = space_of(whole.geometry.subset(window.kept), whole.is_sky) if window.kept else whole
        if space.is_sky and space.axes < 2:  # the healthy elements lie on a line
            return None
        selection = self._selector.select(space, window, signs)
        return Fitted(window, start, whole, frequency_error, selection)

    def detections(self, fitted: Fitted, interferers: Sequence[Interferer] = ()) -> list[Detection]:
        """Returns the window's sources, with the strongest first.

        One that lies beyond the user's ranges is reported at their edge, but only if it is the
        strongest and no source lies within them.
        """
        selection = fitted.selection
        fit = selection.diagnosis.fit
        sources = self._sources_of(fitted, interferers)
        angles = [angles_of(fit.space, self._analysis, source) for source in sources]
        pcrlbs_deg = bounds_deg(fit, sources, angles, fitted.whole, self._table)
        signatures = signatures_of(selection, sources, fitted.window.kept, self.channel.elements)

        reported = [d for d, its_angles in enumerate(angles) if not its_angles.outside] or [0]
        detections: list[Detection] = []
        for d in reported:
            detection = self._detection(fitted, sources[d], angles[d], pcrlbs_deg[d], signatures[d])
            if detections and _is_product(fitted, sources[d], interferers):
                detection = replace(detection, budget=detection.budget.adding(flagged("ghost")))
            detections.append(detection)
        flags = detections[0].budget.flags
        if flags:
            self._advise_on(flags, selection, has_interferers=bool(interferers))
        return detections

    def _with_fades(self, window: Window, start: int) -> Window:
        """Returns the window with each incoherent element that heard a source lately as faded."""
        faults = list(window.faults)
        for k, last_heard in enumerate(self._last_heard.tolist()):
            if faults[k] == INCOHERENT and 0 <= start - last_heard <= self._longest_fade:
                faults[k] = FADED
        return replace(window, faults=faults)

    def _sources_of(
        self, fitted: Fitted, interferers: Sequence[Interferer]
    ) -> list[SourceEstimate]:
        """Returns the sources and their errors, in the coordinates of the fit."""
        selection = fitted.selection
        diagnosis = selection.diagnosis
        lock = selection.observation.waveform.lock
        frequency_error = fitted.relative_frequency_error
        if selection.sources > 1:
            # Each of several has a frequency of its own, and an interferer is one of them.
            frequency_error = self.channel.relative_half_width
            interferers = ()
        outside = OutsideErrors(
            calibration_rad=self.channel.phase_error_rad,
            site_rad=self.channel.site_error_rad,
            relative_frequency_error=frequency_error,
            rounding_rad=lock.rounding_rad(sum(diagnosis.fit.snrs)) if lock else 0.0,
            interferers=interferers,
            kept=fitted.window.kept,
        )
        sources = sources_of(selection, bounds_if_attained(diagnosis, self._table), outside)
        if self._analysis.known_snr_db is not None:
            return [_at_the_known_snr(selection, sources[0], self._analysis.known_snr_db)]
        return sources

    def _detection(
        self,
        fitted: Fitted,
        source: SourceEstimate,
        angles: Angles,
        pcrlb_deg: float,
        signature: Array,
    ) -> Detection:
        space = fitted.selection.observation.space
        sector_deg = self._analysis.sector_deg
        is_outside_sector = False
        if angles.outside and sector_deg and self.channel.is_surveyed:
            # A survey keeps it where it really is, so that it is not taken for part of another.
            unlimited = angles_of(space, replace(self._analysis, sector_deg=None), source)
            if not space.geometry.is_in(sector_deg, unlimited.bearing_deg):
                is_outside_sector = True
                angles = unlimited
        span = fitted.window.span
        pulses: tuple[SampleSpan, ...] = ()
        if len(span) < fitted.window.whole.snapshots:
            pulses = ((fitted.start + span.start, fitted.start + span.stop),)
        cosine = max(_LEAST_COSINE, space.geometry.coordinate_per_rad(angles.bearing_deg))
        return Detection(
            passband=self.channel.passband,
            bearing_deg=angles.bearing_deg,
            elevation_deg=angles.elevation_deg,
            pcrlb_deg=pcrlb_deg,
            budget=angles.budget,
            deg_per_phase_rad=math.degrees(space.resolution / cosine),
            is_outside_sector=is_outside_sector,
            signature=signature,
            snr_db=10 * math.log10(source.snr),
            duty=source.duty,
            pulses=pulses,
        )

    def _advise_on(self, flags: list[str], selection: Selection, has_interferers: bool) -> None:
        """Tells the user what would mend the strongest source's flags, where that is known."""
        if "locked_tone" in flags:
            self._advise(str(selection.observation.waveform.lock))
        if "poor_fit" in flags and not has_interferers and self._analysis.is_papers_case:
            self._poor_fits += 1
            if self._poor_fits in _HINTED_POOR_FITS:
                hint = hint_for(selection.diagnosis)
                if hint:
                    self._advise(hint)


def _at_the_known_snr(
    selection: Selection, source: SourceEstimate, snr_db: float
) -> SourceEstimate:
    """Returns the source at the root of exactly the paper's (23), in which the SNR is known.

    Its interval also reaches the direction that the chosen model gave.
    """
    snr = 10 ** (snr_db / 10)
    table = selection.assumptions.table
    if table is None or selection.sources > 1:
        return replace(source, snr=snr, bound=0.0)
    observation = selection.observation
    coordinate = observation.peaks.item(0)
    start = np.zeros_like(selection.diagnosis.fit.parameters)
    start[LOG_AMPLITUDE - 1] = coordinate
    start[LOG_AMPLITUDE] = math.log(snr) / 2
    weights = Weights(observation.pairs, table.weights(observation.space, coordinate, snr))
    fit = solve(observation.space, Hypothesis(amplitude=False), start, weights)
    rivals = [Rival(0, source.direction, "known_snr", None)]
    return replace(source, direction=fit.directions[0], snr=snr, rivals=rivals, bound=0.0)


def _is_product(fitted: Fitted, source: SourceEstimate, interferers: Sequence[Interferer]) -> bool:
    """Returns whether a source has the phases of a receiver's product that is predicted here."""
    predicted_rad = [interferer.phases_rad for interferer in interferers if interferer.is_product]
    of_channel = fitted.window.pairs.covariances.view(complex)
    if not predicted_rad or len(predicted_rad[0]) != len(of_channel):
        return False
    manifold = fitted.selection.observation.space.manifold
    (response,), _ = steer(manifold, source.direction[None].copy())
    later, earlier = pair_elements(len(response))
    phases_rad = np.angle(response[later] * (response[earlier] * of_channel).conj())
    return bool(np.cos(phases_rad - predicted_rad).mean(axis=1).max() > _PRODUCT_LIKENESS)
