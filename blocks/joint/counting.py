"""How many sources there are, and where.

The model grows a step at a time: by another source, by freeing the sources' shapes, or by freeing
the elements' gains, whichever explains most for each unknown that it adds.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from blocks.estimation.pairs import correlation_of
from blocks.joint import moves
from blocks.joint.fit import Fit, Fitter
from blocks.joint.leftover import Candidate, Leftover
from blocks.joint.unknowns import Form
from blocks.theory.geometry import Array

MISFIT_SIGMAS = 3.5  # as for one source
RIVAL_CHI_SQUARE = 8.0  # likewise
_FREEING_SIGMAS = 2.8  # freeing without need costs time, and a little accuracy
_UNKNOWNS_A_SOURCE = 3  # its place counts for more than one, since the best of many is taken
_COARSENESS = 0.7  # a candidate on the grid shows this share of its gain at least
# Of all the sources' power. No array is true to less, and no model of a strong signal's shape.
_FAINTEST, _FAINTEST_BESIDE_STRONG = 0.002, 0.01
_SHOWN_SHARE = 0.5  # of the eigenvalue that a source should add
_MOST_DISTORTION = 0.22  # of the covariances: what a carrier's shape or keying can do
_FELT_SHAPE_SHARE = 0.03  # of a place's variance, which the unfitted shapes' doubt would add
_FLATTER_CHI_SQUARE = 3.0  # noise seldom gains as much from shapes, since they only go one way
_IMAGED_SHARE = 0.5  # of the strongest source's power: above it, a source outshines its images
_RANK_SCATTERS = 4  # noise alone spreads the eigenvalues by about that
_FRESH_SHARE = 0.1  # of the cost: more sources always explain some of a misfit
_PLAINLY_THERE, _AMPLE_FREEDOM = 5, 8  # a source's gain over the cost that it leaves


class Question(NamedTuple):
    most: int
    are_all_there: bool
    """Whether the user has said that there are `most`."""
    false_alarm: float
    signal: str
    is_one_wavefront: Callable[[Fit, bool], bool]
    """Whether an echo or a lock explains what this fit takes for two sources. It is told whether
    one source's phases or gains were amiss."""


class Answer(NamedTuple):
    fit: Fit
    leftover: Leftover
    beside: list[Candidate]
    """For each source, the best place for another in its own lobe. Empty if none is sought,
    and the fit is clean."""
    rivals: list[Fit]
    """Of the same sources in the same order, and nearly as good."""


def count_sources(fitter: Fitter, question: Question) -> Answer:
    search = _Search(fitter, question)
    search.grow()
    if search.start_again():
        search.grow()
    search.simplify()
    if search.doubt_the_shapes():
        search.grow()
    fit = search.fit
    sought = fit.form.sources < question.most or not fit.is_clean(search.leftover.noise)
    least, most = (fit.cost + sign * RIVAL_CHI_SQUARE * search.leftover.noise for sign in (-1, 1))
    rivals = [rival for rival in search.rivals if least < rival.cost < most]
    return Answer(fit, search.leftover, search.candidates()[1] if sought else [], rivals)


class _Search:
    def __init__(self, fitter: Fitter, question: Question) -> None:
        self._fitter, self._question = fitter, question
        self._threshold = fitter.space.threshold(question.false_alarm)
        self._uneven_chi_square = (math.sqrt(fitter.elements - 1) + _FREEING_SIGMAS / 2**0.5) ** 2
        self._freed_early = False
        self._tried: set[Form] = set()
        self._found: tuple[Candidate, list[Candidate]] | None = None
        self._take(moves.first(fitter, shaped=question.signal == "constant-envelope"))

    def grow(self) -> None:
        while self._grow_once():
            pass

    def _grow_once(self) -> bool:
        """Whether there was anything to try."""
        offers = {form: worth for form, worth in self._offers().items() if form not in self._tried}
        if not offers:
            return False
        wanted, form = max(offers, key=offers.__getitem__), self.fit.form
        more = form._replace(sources=form.sources + 1)
        if more in offers and self._may_be_distortion():
            wanted = form._replace(shaped=True)
        elif more in offers and wanted.shaped != form.shaped:  # shapes would only patch so much
            wanted = more
        self._tried.add(wanted)
        if wanted == more:
            self._add_source(math.inf)
            return True
        freed = moves.reformed(self._fitter, self.fit, wanted)
        if more in offers and wanted.uneven != form.uneven:
            # Beside a strong carrier a weak source blurs each element's phase, as low gain does.
            price = self._uneven_chi_square - self._threshold
            if self._add_source(freed.cost + price * self.leftover.noise):
                return True
        self._free(freed)
        return True

    def _add_source(self, cost_to_beat: float) -> bool:
        candidate, form = self.candidates()[0], self.fit.form
        grown = moves.with_source(self._fitter, self.fit, candidate)
        grown, *rivals = self._with_images(grown)
        if grown.cost > cost_to_beat or not self._is_worth_it(grown, candidate.noise):
            return False
        self._freed_early = form.shaped or form.uneven
        self._take(grown, rivals)
        if form.sources > 1:
            self._prune(self.leftover.noise)
        return True

    def start_again(self) -> bool:
        """With as many sources as the eigenvalues show, if one by one they have not been found."""
        fitter, noise = self._fitter, self.leftover.noise
        scatter = math.sqrt(fitter.elements * noise / fitter.pairs.snapshots)
        rank = np.count_nonzero(
            fitter.eigenvalues > fitter.eigenvalues[0] + _RANK_SCATTERS * scatter
        )
        count = min(self._question.most, int(rank))
        if self.fit.is_clean(noise) or count < max(3, self.fit.form.sources):
            return False
        fresh = moves.from_subspace(fitter, count)
        if (
            fresh.cost > _FRESH_SHARE * self.fit.cost
            or self._question.signal == "constant-envelope"
        ):
            return False
        self._take(fresh)
        self._prune(self.leftover.noise)
        self._tried.clear()
        return True

    def simplify(self) -> None:
        """Takes back what later steps have made needless, and sources that only patch a misfit."""
        if self._freed_early and self.fit.form.uneven:
            self._try(self._reformed(uneven=False), self._uneven_chi_square)
        if self._freed_early and self.fit.form.shaped and self._question.signal == "auto":
            shaped = self.fit
            if self._try(self._reformed(shaped=False), _FLATTER_CHI_SQUARE):
                self._tried.add(shaped.form)
                self.rivals.append(shaped)
        if self.fit.form.sources > 1 and not self._question.are_all_there:
            misfit = self.leftover.misfit()
            if misfit.sigmas > MISFIT_SIGMAS:
                self._prune(misfit.gain / self.leftover.freedom)

    def doubt_the_shapes(self) -> bool:
        """Where they would move a source, the linear test of them is not trusted."""
        if not self._may_free_shapes() or self.leftover.shape_doubt() < _FELT_SHAPE_SHARE:
            return False
        self._tried.add(shaped := self.fit.form._replace(shaped=True))
        self._free(moves.reformed(self._fitter, self.fit, shaped))
        return self.fit.form.shaped

    def candidates(self) -> tuple[Candidate, list[Candidate]]:
        self._found = self._found or self.leftover.candidates()
        return self._found

    def _offers(self) -> dict[Form, float]:
        fit, leftover, form, offers = self.fit, self.leftover, self.fit.form, {}
        if self._may_free_shapes() and (shapes := leftover.shapes()).sigmas > _FREEING_SIGMAS:
            offers[form._replace(shaped=True)] = shapes.gain / form.sources
        if not form.uneven:
            freedom = self._fitter.elements - 1
            if (gains := leftover.freeing(fit.unknowns.gains, freedom)).sigmas > _FREEING_SIGMAS:
                offers[form._replace(uneven=True)] = gains.gain / freedom
        if form.sources < self._question.most:
            best = self.candidates()[0]
            if best.gain > _COARSENESS * self._threshold * best.noise:
                offers[form._replace(sources=form.sources + 1)] = best.gain / _UNKNOWNS_A_SOURCE
        return offers

    def _may_free_shapes(self) -> bool:
        form = self.fit.form
        is_new = not form.shaped and form._replace(shaped=True) not in self._tried
        return is_new and self._question.signal == "auto"

    def _may_be_distortion(self) -> bool:
        mean = self.fit.model.mean
        left = self._fitter.pairs.covariances - mean
        return self._may_free_shapes() and bool(left @ left < _MOST_DISTORTION**2 * (mean @ mean))

    def _take(self, fit: Fit, rivals: Sequence[Fit] = ()) -> None:
        self.fit, self.leftover = fit, Leftover(self._fitter, fit)
        self._fitter.noise = self.leftover.noise
        self._found, self.rivals = None, list(rivals)

    def _try(self, fit: Fit, allowed: float) -> bool:
        """Takes it, unless it costs more than that χ² more."""
        if taken := fit.cost - self.fit.cost < allowed * self.leftover.noise:
            self._take(fit)
        return taken

    def _reformed(self, **change: bool) -> Fit:
        return moves.reformed(self._fitter, self.fit, self.fit.form._replace(**change))

    def _free(self, freed: Fit) -> None:
        noise, gain = self.leftover.noise, self.fit.cost - freed.cost
        if not freed.is_clean(noise):  # each unknown takes up its share of any misfit
            noise = (self.fit.freedom - freed.freedom) * freed.cost / freed.freedom
        if gain < _FLATTER_CHI_SQUARE * min(noise, max(self.leftover.noise, freed.cost / 6)):
            self.rivals.append(freed)
            return
        best, *rivals = self._with_images(freed)
        self._take(best, rivals)
        self._prune(self.leftover.noise)

    def _with_images(self, fit: Fit) -> list[Fit]:
        """Beside a strong carrier, the limiter gives a weak source images that are nearly as
        strong. One that is a plane wave may have been taken for the source. The best is first."""
        fits, powers = [fit], fit.powers
        for source in np.flatnonzero(powers < _IMAGED_SHARE * powers.max() * fit.form.shaped):
            fits += moves.to_images(self._fitter, fits[0], int(source))
            fits.sort(key=lambda each: each.cost)
        return fits

    def _is_worth_it(self, grown: Fit, noise: float) -> bool:
        gain, count = self.fit.cost - grown.cost, grown.form.sources
        if gain < self._threshold * noise:
            return False
        is_clean = grown.freedom > _AMPLE_FREEDOM and grown.is_clean(noise)
        if is_clean and gain > _PLAINLY_THERE * grown.cost:
            return not _is_faint(grown).any() or count > 2
        # Each of the sources still to come may explain as much, or else this one stands out.
        share = max(2 * (self._question.most - count), grown.freedom / self._threshold)
        if gain * share < grown.cost and not self._question.are_all_there:
            return False
        if not self._shows_in_the_rank(grown):
            return False
        if count > 2:
            return True
        unknowns, freedom = self.fit.unknowns, 2 * self._fitter.elements - 3
        bends = self.leftover.freeing(np.append(unknowns.gains, unknowns.phases), freedom)
        is_bent = self.fit.form.uneven or bends.sigmas > _FREEING_SIGMAS
        return not (_is_faint(grown).any() or self._question.is_one_wavefront(grown, is_bent))

    def _shows_in_the_rank(self, fit: Fit) -> bool:
        """Plane waves can mimic a bent one in part, but then claim a rank that the data lack."""
        others = self._fitter.elements - fit.form.sources
        both = np.linalg.eigvalsh(correlation_of(fit.model.mean)), self._fitter.eigenvalues
        claimed, seen = (values[others] - values[:others].mean() for values in both)
        return bool(seen > _SHOWN_SHARE * claimed)

    def _prune(self, noise: float) -> None:
        while (faint := _is_faint(self.fit)).any():
            self._take(moves.without_source(self._fitter, self.fit, int(faint.argmax())))
        allowed = self._threshold * noise / self.leftover.noise
        while self.fit.form.sources > 1:
            source, surety = self.leftover.least_sure()
            if surety > 4 * self._threshold * noise:
                return
            if not self._try(moves.without_source(self._fitter, self.fit, source), allowed):
                return


def _is_faint(fit: Fit) -> Array:
    powers = fit.powers
    total = float(powers.sum())
    strength = (total / (1 + total)) ** 2 * fit.form.shaped
    return powers < total * max(_FAINTEST, _FAINTEST_BESIDE_STRONG * strength)
