"""The rules that add sources and take them out. They compare misfits under the full weights."""

import operator

import numpy as np
from scipy.special import chdtri

from blocks.core.arrays import Array, Floats
from blocks.estimation.fit import starts
from blocks.estimation.fit.scoring import Fit, solve
from blocks.estimation.model.unknowns import KURTOSIS, SIGNAL_PARAMETERS, Hypothesis
from blocks.estimation.selection import rivals
from blocks.estimation.selection.candidates import Candidates, candidates_of, chi_square_of_noise
from blocks.estimation.selection.diagnosis import FREEING_SIGMAS, MISFIT_SIGMAS, Diagnosis
from blocks.estimation.selection.fitter import Fitter
from blocks.estimation.selection.freeing import is_gaussian, start_for
from blocks.estimation.selection.rivals import Rival
from blocks.estimation.statistics.pairs import Pairs, correlation_of, pair_elements
from blocks.estimation.weights.full import FullWeights
from blocks.kernels.jit import helper

# No one source leaves more than this share of the correlations unexplained, or a second eigenvalue
# of this share of its first. It is empirical: `several`, one source reported as two.
_PLAIN_SHARE = 0.22
# The least share of a source's χ² that the nearest candidate on the grid shows.
_GRID_LOSS = 0.7
# Beside strong sources that are not Gaussian, nothing under this share of the power is a source. No
# model of their shape is truer than that. It is empirical: `several`, one source reported as two.
# The variance of the array's own phases adds to it: `shared`, a sparse response.
_FAINTEST_BESIDE_CARRIER = 0.01
_FAINTEST_START = 1e-4
# A source with over this share of the strongest one's power is far stronger than its own images.
_IMAGED_SHARE = 0.5
# An image is given up once it cannot end within this multiple of the best misfit, plus this χ².
_HOPELESS_MISFIT = 1.5
_HOPELESS_CHI_SQUARE = 200
# Two sources that are each distorted in their own way look like three. So where the misfit has this
# significance, a weak third needs this share of the next eigenvalue. See `distorted`.
_DISTORTED_SIGMAS = 2.0
_SHARE_AMID_DISTORTION = 0.15
# Bounds grid points × K² in the search for more sources than elements, and so its time and memory.
_MOST_COARRAY_ENTRIES = 1 << 23
# An unstated count stays this far under the baselines' limit, at which anything would fit.
_SPARE_SOURCES = 2
# The share of true counts of that kind that are rejected for the misfit that they leave.
_REJECTED_COUNTS = 1e-4


def plain_sources(pairs: Pairs, principal: Array, weights: FullWeights | None = None) -> int:
    """Returns the number of sources that the eigenvalues show beyond any question.

    Any `weights` have those already.
    """
    later, earlier = pair_elements(pairs.elements)
    correlations = np.sin(np.pi / 2 * pairs.covariances).view(complex)
    unexplained = correlations - principal[later] * principal[earlier].conj()
    power = np.vdot(correlations, correlations).real
    noise = 2 * (np.pi / 2) ** 2 * pairs.variance  # twice, at the arcsine law's steepest
    if np.vdot(unexplained, unexplained).real < _PLAIN_SHARE**2 * power + noise:
        return 1
    eigenvalues = (weights or FullWeights(pairs)).eigenvalues
    excess = eigenvalues - eigenvalues[0]
    least_excess = max(_PLAIN_SHARE * excess[-1], 4 * (noise / pairs.elements) ** 0.5)
    return max(1, int(np.count_nonzero(excess > least_excess)))


@helper
def explains_enough(best: Diagnosis, sigmas: float, threshold: float, can_free_more: bool) -> bool:
    """Returns whether a candidate of that significance explains more than noise could, whose χ² may
    reach `threshold`. If parameters are about to be freed, it must also explain more than they."""
    by_errors = 0.0
    if can_free_more and not best.fit.hypothesis.gains:
        by_errors += best.gains.power
    if can_free_more and not best.fit.hypothesis.phases:
        by_errors += best.phases.power
    return max(0.0, sigmas) ** 2 > _GRID_LOSS * max(threshold, by_errors / best.noise)


@helper
def gains_may_hide_a_source(best: Diagnosis) -> bool:
    """Returns whether a lone carrier has free gains that do not explain all.

    A weak source jitters a strong carrier's phases, as noise of another size at each element would.
    Free gains take up most of that, and leave too little for a candidate to show.
    """
    hypothesis = best.fit.hypothesis
    is_lone_carrier = hypothesis.sources == 1 and hypothesis.envelope and not hypothesis.duty
    return is_lone_carrier and hypothesis.gains and best.residual.sigmas > FREEING_SIGMAS


class SourceCounter:
    """Serves one window that has full weights."""

    def __init__(self, fitter: Fitter, weights: FullWeights) -> None:
        self._fitter = fitter
        self._weights = weights
        self._space = fitter.observation.space
        self._most = fitter.assumptions.most_sources
        self._is_count_known = fitter.assumptions.is_count_known
        self._threshold = chi_square_of_noise(self._space, fitter.assumptions.false_alarm)
        """The χ² that a source must be worth."""
        self._grown: set[Hypothesis] = set()
        """Those to which a source has been added already, whether or not it was kept."""
        self._images: list[Fit] = []
        """The fits that lost to the latest, with some source at one of its images."""
        self._reweighed: tuple[Diagnosis, Diagnosis] | None = None
        self._scanned: tuple[Diagnosis, Candidates] | None = None

    def start(self, hypothesis: Hypothesis) -> Diagnosis:
        """Returns the fit of all the observation's plain sources at once."""
        observation = self._fitter.observation
        count = observation.plain_sources
        if 2 * count >= observation.pairs.elements:
            outnumbering = self._outnumbering(hypothesis)
            if outnumbering:
                return outnumbering
        start = starts.from_subspace(self._space, self._weights, count, self._fitter.named_kurtosis)
        fit = self._solve(hypothesis._replace(sources=count), start)
        return self.pruned(self._fitter.diagnose(fit))

    def shows_another(self, best: Diagnosis, can_free_more: bool) -> bool:
        """Returns whether one more source is worth a fit."""
        hypothesis = best.fit.hypothesis
        if hypothesis.sources == self._most or hypothesis in self._grown:
            return False
        if gains_may_hide_a_source(best):
            return True
        best = self._with_full_weights(best)
        sigmas = self._candidates(best).best.sigmas
        return explains_enough(best, sigmas, self._threshold, can_free_more)

    def needs_the_envelope_first(self, best: Diagnosis) -> bool:
        """Returns whether the kurtoses must be freed before a source is added.

        A carrier's distortion looks like a source. Among several, no test of the kurtoses is
        trusted to rule that out.
        """
        hypothesis = best.fit.hypothesis
        if best.is_envelope_known or hypothesis.envelope:
            return False
        return hypothesis.sources > 1 or not is_gaussian(self._with_full_weights(best))

    def with_source(self, best: Diagnosis) -> Diagnosis | None:
        """Returns the fit with the best candidate added, or None if that proves to be no source."""
        may_be_hidden = gains_may_hide_a_source(best)
        best = self._with_full_weights(best)
        fit = best.fit
        self._grown.add(fit.hypothesis)
        count = fit.hypothesis.sources + 1
        fits = [self._with_best_candidate(best)]
        if may_be_hidden:
            held = fit.hypothesis._replace(gains=False)
            without_gains = self._solve(held, start_for(held, best))
            fits.append(self._with_best_candidate(self._fitter.diagnose(without_gains)))
        earlier_images = self._images
        grown = self.best_of_images(min(fits, key=_cost))
        if count > 2:  # it may have replaced one that was only its image
            grown = self.pruned(grown)

        explained = fit.misfit - grown.fit.misfit
        # It must stand out of the misfit that is left, unless each source still to come could
        # explain as much again.
        multiple = max(2 * (self._most - count), grown.residual.dimensions / self._threshold)
        stands_out = self._is_count_known or explained * multiple > grown.residual.power
        is_significant = explained > self._threshold * best.noise
        is_too_faint = self._has_faint_source(grown.fit)
        if stands_out and is_significant and not is_too_faint and self._has_the_rank(grown):
            return grown
        self._images = earlier_images
        return None

    def best_of_images(self, fit: Fit) -> Diagnosis:
        """Returns the best fit with each weak source where it is, or at one of its images.

        An image may have been taken for the source itself. Only a carrier makes them.
        """
        fits = [fit]
        hypothesis = fit.hypothesis
        if self._have_images_lost_to(fit):
            return self._fitter.diagnose(fit)
        if hypothesis.sources > 1 and not hypothesis.in_turns and fit.sources[:, KURTOSIS].any():
            for source, snr in enumerate(fit.snrs):
                if snr < _IMAGED_SHARE * max(fit.snrs):
                    for start in starts.at_images(fits[0], source):
                        hopeless = (
                            _HOPELESS_MISFIT * fits[0].misfit + _HOPELESS_CHI_SQUARE * fit.noise
                        )
                        fits.append(
                            solve(self._space, hypothesis, start, self._weights, hopeless=hopeless)
                        )
                        fits.sort(key=lambda each: each.misfit)
        self._images = fits[1:]
        return self._fitter.diagnose(fits[0])

    def pruned(self, best: Diagnosis, least_noise: float = 0.0) -> Diagnosis:
        """Returns the fit without the sources that are too faint, or are not worth their χ²."""
        while best.fit.hypothesis.sources > 1:
            fit = best.fit
            if self._has_faint_source(fit):
                smaller = self._without(fit, fit.snrs.index(min(fit.snrs)))
            else:
                least_worth = self._threshold * max(least_noise, best.noise)
                _, inverse_information = fit.sensitivities
                variances = [inverse_information.item(u, u) for u in fit.unknowns.amplitudes]
                # To first order a source is worth a quarter of its log amplitude's information. If
                # that is ample, no fit without it is needed.
                if 1 / (4 * max(variances)) > 4 * least_worth:
                    break
                smaller = self._without(fit, variances.index(max(variances)))
                if smaller.misfit - fit.misfit > least_worth:
                    break
            best = self._fitter.diagnose(smaller)
        return best

    def pruned_amid_misfit(self, best: Diagnosis) -> Diagnosis:
        """Returns the fit without the sources that do not stand out of a misfit that remains.

        More sources always explain some of a misfit.
        """
        if self._is_count_known or best.residual.sigmas <= MISFIT_SIGMAS:
            return best
        return self.pruned(best, least_noise=best.residual.power / best.residual.dimensions)

    def rivals_of(self, best: Diagnosis) -> list[Rival]:
        """Returns where the chosen fit's sources would be with images, or with a split."""
        best = self._with_full_weights(best)
        found = rivals.of_images(best, self._images)
        if best.fit.hypothesis.sources < self._most:
            beside = self._candidates(best).beside
            split = rivals.unresolved(best, beside, some_are_hidden=self._is_count_known)
            if split and (self._is_count_known or not self._is_only_uneven(best)):
                found += split
        return found

    def _is_only_uneven(self, best: Diagnosis) -> bool:
        """Returns whether errors of the elements explain why a lone source seems spread."""
        hypothesis = best.fit.hypothesis
        if hypothesis.sources > 1 or best.residual.dimensions < 1:
            return False
        freed = hypothesis._replace(gains=True, phases=True)
        uneven = self._fitter.diagnose(self._solve(freed, start_for(freed, best)))
        return candidates_of(uneven).beside[0].sigmas < rivals.SPREAD_SIGMAS

    def _with_best_candidate(self, best: Diagnosis) -> Fit:
        candidate = self._candidates(best).best
        hypothesis = best.fit.hypothesis
        snr = max(candidate.snr, _FAINTEST_START)  # a hidden source is tried though none shows
        start = starts.with_source(best.fit, candidate.direction, snr)
        return self._solve(hypothesis._replace(sources=hypothesis.sources + 1), start)

    def _have_images_lost_to(self, fit: Fit) -> bool:
        """Returns whether they have already fitted far worse, with at least as much freedom."""
        least_misfit = fit.misfit + _HOPELESS_CHI_SQUARE * fit.noise
        return bool(self._images) and all(
            image.misfit > least_misfit
            and image.hypothesis.sources == fit.hypothesis.sources
            and all(map(operator.ge, image.hypothesis, fit.hypothesis))
            for image in self._images
        )

    def _outnumbering(self, hypothesis: Hypothesis) -> Diagnosis | None:
        """Returns a fit of as many sources as elements or more, if the baselines show them.

        No eigenvalue can vouch for so many. So unless they were asked for, they must leave nothing
        but noise.
        """
        space = self._space
        elements = self._weights.pairs.elements
        most = self._most if self._is_count_known else space.most_sources - _SPARE_SOURCES
        if (
            most < elements
            or self._most < elements - 1
            or space.grid_size * elements**2 > _MOST_COARRAY_ENTRIES
        ):
            return None
        kurtosis = self._fitter.named_kurtosis
        start = starts.from_coarray(space, self._weights.correlation, most, kurtosis)
        count = (len(start) - 2 * elements) // (space.axes + SIGNAL_PARAMETERS)
        if count < elements:
            return None
        fit = self._solve(hypothesis._replace(sources=count), start)
        found = self.pruned(self._fitter.diagnose(fit))
        freedom = elements * (elements - 1) - len(found.fit.unknowns.free)
        leaves_noise = found.fit.misfit < chdtri(freedom, _REJECTED_COUNTS) * found.fit.noise
        if found.fit.hypothesis.sources < elements or not (leaves_noise or self._is_count_known):
            return None
        self._most = most
        return found

    def _has_faint_source(self, fit: Fit) -> bool:
        """Returns whether some source is no stronger than the others' own distortion may be."""
        total_snr = sum(fit.snrs)
        least_share = 0.0
        if fit.hypothesis.envelope:
            share = _FAINTEST_BESIDE_CARRIER + self._fitter.phase_error_rad**2
            least_share = share * (total_snr / (1 + total_snr)) ** 2
        lock = self._fitter.observation.waveform.lock
        if lock:  # rounding looks like a source of about a third of its own size
            least_share = max(least_share, lock.rounding_rad(total_snr) / 3)
        return min(fit.snrs) < least_share * total_snr

    def _has_the_rank(self, grown: Diagnosis) -> bool:
        """Returns whether the data have half of the least signal eigenvalue that the fit claims.

        Plane waves can mimic a distorted one in part, but claim a rank that the data lack.
        """
        fit = grown.fit
        noise_rank = fit.unknowns.elements - fit.hypothesis.sources
        if noise_rank < 1:
            return True

        def excess(eigenvalues: Floats) -> float:
            return float(eigenvalues[noise_rank] - eigenvalues[:noise_rank].mean())

        claimed = np.linalg.eigvalsh(correlation_of(fit.prediction.mean))
        least = excess(claimed) / 2
        eigenvalues = self._weights.eigenvalues
        if not self._is_count_known and _may_be_distortion(grown):
            of_the_next = eigenvalues[noise_rank + 1] - eigenvalues[:noise_rank].mean()
            least = max(least, _SHARE_AMID_DISTORTION * float(of_the_next))
        return excess(eigenvalues) > least

    def _without(self, fit: Fit, source: int) -> Fit:
        fewer = fit.hypothesis._replace(sources=fit.hypothesis.sources - 1)
        return self._solve(fewer, starts.without_source(fit, source))

    def _with_full_weights(self, best: Diagnosis) -> Diagnosis:
        """Returns the same model under the full weights, which a lone source's fit may lack."""
        if best.fit.weights is self._weights:
            return best
        if self._reweighed is None or self._reweighed[0] is not best:
            fit = self._solve(best.fit.hypothesis, best.fit.parameters)
            self._reweighed = (best, self._fitter.diagnose(fit))
        return self._reweighed[1]

    def _candidates(self, best: Diagnosis) -> Candidates:
        if self._scanned is None or self._scanned[0] is not best:
            self._scanned = (best, candidates_of(best))
        return self._scanned[1]

    def _solve(self, hypothesis: Hypothesis, start: Floats) -> Fit:
        return solve(self._space, hypothesis, start, self._weights)


def _may_be_distortion(grown: Diagnosis) -> bool:
    """Returns whether the weakest of three or more sources may only stand in for the others'."""
    snrs = sorted(grown.fit.snrs)
    misfit_sigmas = max(grown.gains.sigmas, grown.phases.sigmas, grown.residual.sigmas)
    return len(snrs) > 2 and snrs[0] < snrs[1] / 2 and misfit_sigmas > _DISTORTED_SIGMAS


def _cost(fit: Fit) -> float:
    """Returns Akaike's criterion, in the units of the misfit."""
    return fit.misfit + 2 * len(fit.unknowns.free) * fit.noise
