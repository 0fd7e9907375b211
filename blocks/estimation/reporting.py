"""Makes the detections of a window: from what the first pass has settled, or from a selection."""

import math
from collections.abc import Callable, Sequence

import msgspec
import numpy as np
from msgspec.structs import replace

from blocks.core.arrays import Array
from blocks.core.budget import ErrorBudget, flagged
from blocks.core.channel_plan import Interferer
from blocks.core.detection import Detection, SampleSpan
from blocks.estimation.budget.angles import Angles, angles_of
from blocks.estimation.budget.bound import bounds_deg, bounds_if_attained, in_degrees
from blocks.estimation.budget.sources import SourceEstimate, sources_of
from blocks.estimation.budget.terms import NAMES, OutsideErrors, listed
from blocks.estimation.channel import ChannelModel
from blocks.estimation.first_pass import BEARING_DEG, FIRST_TERM, SIGMA, SNR, Settled
from blocks.estimation.fit.scoring import solve
from blocks.estimation.hints import hint_for
from blocks.estimation.model.manifold import steer
from blocks.estimation.model.space import Space
from blocks.estimation.model.unknowns import LOG_AMPLITUDE, Hypothesis
from blocks.estimation.selection.observation import Selection
from blocks.estimation.selection.rivals import Rival
from blocks.estimation.selection.window import Window
from blocks.estimation.signature import signatures_of
from blocks.estimation.statistics.faults import FADED, FAR_BELOW, HEALTHY, INCOHERENT
from blocks.estimation.statistics.pairs import pair_elements
from blocks.estimation.weights.table import Table
from blocks.estimation.weights.weights import Weights

# The least cosine of a line's bearing by which `deg_per_phase_rad` divides. At endfire it is 0.
_LEAST_COSINE = 0.3
# A source is a predicted product if the mean cosine between their pairs' phases is above this.
_PRODUCT_LIKENESS = 0.9
# The counts of poor fits at which a hint is sought. That costs as much as several fits.
_HINTED_POOR_FITS = frozenset(4**n for n in range(16))
_NO_FLAGS = [0] * len(NAMES)


class Fitted(msgspec.Struct, frozen=True, gc=False):
    """A window, with the model that was chosen for it."""

    window: Window
    pulses: tuple[SampleSpan, ...]
    whole: Space
    """The array at the source's frequency, with no element left out."""
    outside: OutsideErrors
    selection: Selection


def faults_at(faults: list[int], whole: Space, detections: list[Detection]) -> list[int]:
    """Returns the elements' faults, less the deafness of any whose antenna has a null towards all
    of these sources."""
    response = whole.geometry.response
    if not (response and response.elements and any(faults)):
        return faults
    gains = [response.towards(detection.bearing_deg).gains for detection in detections]
    return [
        HEALTHY if fault in (INCOHERENT, FADED) and best_gain < FAR_BELOW else fault
        for fault, best_gain in zip(faults, np.max(gains, axis=0).tolist(), strict=True)
    ]


class Reporter:
    """Serves one channel."""

    def __init__(
        self, channel: ChannelModel, table: Table | None, advise: Callable[[str], None]
    ) -> None:
        """With elevation there is no `table`. `advise` takes a line of advice for the user."""
        self.channel = channel
        self._analysis = channel.analysis
        self._table = table
        self._advise = advise
        self._poor_fits = 0

    def of_settled(
        self, settled: Settled, space: Space, pulses: tuple[SampleSpan, ...] = ()
    ) -> list[Detection]:
        """Returns the one source of each window."""
        geometry = space.geometry
        detections = []
        rows = zip(settled.values.tolist(), settled.patterns, settled.signatures, strict=False)
        for values, pattern, signature in rows:
            bearing_deg = geometry.as_bearing(values[BEARING_DEG])
            per_rad = geometry.coordinate_per_rad(bearing_deg)
            detection = Detection(
                passband=self.channel.passband,
                bearing_deg=bearing_deg,
                elevation_deg=None,
                pcrlb_deg=in_degrees(values[SIGMA], per_rad),
                budget=ErrorBudget(tuple(listed(values[FIRST_TERM:], _NO_FLAGS, pattern))),
                deg_per_phase_rad=_deg_per_phase_rad(space, per_rad),
                signature=signature,
                snr_db=10 * math.log10(values[SNR]),
                pulses=pulses,
            )
            detections.append(detection)
        return detections

    def of_fitted(self, fitted: Fitted, interferers: Sequence[Interferer]) -> list[Detection]:
        """Returns the window's sources, with the strongest first.

        One that lies beyond the user's ranges is reported at their edge, but only if it is the
        strongest and no source lies within them.
        """
        selection = fitted.selection
        fit = selection.diagnosis.fit
        sources = self._sources_of(fitted)
        angles = [angles_of(fit.space, self._analysis, source) for source in sources]
        pcrlbs_deg = bounds_deg(fit, sources, angles, fitted.whole, self._table)
        signatures = signatures_of(selection, sources, fitted.window.kept, self.channel.elements)

        reported = [d for d, its_angles in enumerate(angles) if not its_angles.outside] or [0]
        detections: list[Detection] = []
        for d in reported:
            detection = self._detection(fitted, sources[d], angles[d], pcrlbs_deg[d], signatures[d])
            if self.channel.is_surveyed and angles[d].aliases:
                aliases = [_at_an_alias(detection, fit.space, *each) for each in angles[d].aliases]
                detection = replace(detection, aliases=tuple(aliases))
            if detections and _is_product(fitted, sources[d], interferers):
                detection = replace(detection, budget=detection.budget.adding(flagged("ghost")))
            detections.append(detection)
        flags = detections[0].budget.flags
        if flags:
            self._advise_on(flags, selection, has_interferers=bool(interferers))
        return detections

    def _sources_of(self, fitted: Fitted) -> list[SourceEstimate]:
        """Returns the sources and their errors, in the coordinates of the fit."""
        selection = fitted.selection
        diagnosis = selection.diagnosis
        outside = fitted.outside
        if lock := selection.observation.waveform.lock:
            outside = outside._replace(rounding_rad=lock.rounding_rad(sum(diagnosis.fit.snrs)))
        if selection.sources > 1:
            # Each of several has a frequency of its own, and an interferer is one of them.
            outside = outside._replace(
                relative_frequency_error=self.channel.relative_half_width,
                pulls_rad=outside.pulls_rad[:0],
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
        per_rad = space.geometry.coordinate_per_rad(angles.bearing_deg)
        return Detection(
            passband=self.channel.passband,
            bearing_deg=angles.bearing_deg,
            elevation_deg=angles.elevation_deg,
            pcrlb_deg=pcrlb_deg,
            budget=angles.budget,
            deg_per_phase_rad=_deg_per_phase_rad(space, per_rad),
            is_outside_sector=is_outside_sector,
            signature=signature,
            snr_db=10 * math.log10(source.snr),
            duty=source.duty,
            pulses=fitted.pulses,
        )

    def _advise_on(self, flags: list[str], selection: Selection, has_interferers: bool) -> None:
        """Tells the user what would mend the strongest source's flags, where that is known."""
        if "locked_tone" in flags:
            self._advise(str(selection.observation.waveform.lock))
        is_lone = selection.sources == 1 and not has_interferers
        if "poor_fit" in flags and is_lone and not self._analysis.elevation_deg:
            self._poor_fits += 1
            if self._poor_fits in _HINTED_POOR_FITS:
                hint = hint_for(selection.diagnosis, self._analysis.sources != 1)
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


def _at_an_alias(
    detection: Detection, space: Space, bearing_deg: float, budget: ErrorBudget
) -> Detection:
    deg_per_phase_rad = _deg_per_phase_rad(space, space.geometry.coordinate_per_rad(bearing_deg))
    return replace(
        detection,
        bearing_deg=bearing_deg,
        pcrlb_deg=detection.pcrlb_deg * deg_per_phase_rad / detection.deg_per_phase_rad,
        budget=budget,
        deg_per_phase_rad=deg_per_phase_rad,
    )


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


def _deg_per_phase_rad(space: Space, coordinate_per_rad: float) -> float:
    return math.degrees(space.resolution / max(_LEAST_COSINE, coordinate_per_rad))
