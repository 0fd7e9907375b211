"""The error budget, from which alone a record's intervals and flags are read."""

import math
from operator import attrgetter
from typing import Self

import msgspec
from msgspec.structs import replace

WIDEST_DEG = 180.0
NO_DIRECTION_DEG = 90.0
"""An interval this wide holds half of all directions, so nothing may act on its bearing."""
CONSTANTS = frozenset({"calibration", "response", "site"})
"""The terms that are alike in every window and channel of one emitter."""
DISTORTIONS = frozenset({"wavefront", "residual"})
LOPSIDED_SHARE = 0.1
"""Of the variance that echoes give: they never lie quite evenly, so this much stays in any mean."""
_PASSING_SHARE = 0.33  # a distortion may be a passing one, or as steady as the antennas
TERM_MEANINGS = {
    "sampling": "Noise. A longer window or a stronger signal would lessen it.",
    "envelope": "Another kind of signal, at a slightly different bearing, would look the same.",
    "wavefront": "The wave is not flat across the array, as with an echo or a poor calibration.",
    "residual": "Something else is in the channel, such as an echo or a second emitter.",
    "beat": "Two strong emitters in the channel may disturb each other's phases.",
    "calibration": "The calibration was measured only this finely.",
    "uncalibrated": "The receivers' phases are not known, so the bearing may be anything.",
    "site": "Echoes that stand still at this site, by its pilots or its stated error.",
    "response": "The antennas' response is known only this finely, at this bearing and frequency.",
    "wavelength": "The emitter's exact frequency within its channel is not known.",
    "interference": "A strong neighbour leaks into the channel.",
    "rounding": "The signal is locked to the sample clock. Move it or the tuning a little.",
    "ambiguity": "Another direction fits about as well.",
    "unresolved": "This may be two emitters that are too close to tell apart.",
    "multipath": "The signal arrives by more than one path.",
    "fading": "Moving echoes scatter the bearings. The track averages over them.",
    "out_of_range": "The best direction lies outside the sector that is searched.",
    "known_snr": "The SNR that was stated does not fit the signal.",
    "heading": "The array's own heading is known only this finely.",
}
"""The last is no term of a bearing, but what an azimuth adds."""
_HALF_WIDTH = attrgetter("half_width_deg")


class Term(msgspec.Struct, frozen=True, gc=False):
    """One cause of error in a bearing."""

    name: str
    half_width_deg: float = 0.0
    """At 95%. It is 0 for a cause that is worth a flag, but whose size nothing shows."""
    flag: str | None = None
    pattern: tuple[float, ...] = ()
    """For a distorted wavefront, the elements' phase errors as a unit vector."""


def flagged(flag: str) -> Term:
    return Term(flag, 0.0, flag)


def widths_by_name(terms: tuple[Term, ...]) -> dict[str, float]:
    widths: dict[str, float] = {}
    for term in terms:
        if term.half_width_deg:
            widths[term.name] = math.hypot(widths.get(term.name, 0), term.half_width_deg)
    return widths


class ErrorBudget(msgspec.Struct, frozen=True, gc=False):
    """Every cause of error in one record. The terms add in quadrature."""

    terms: tuple[Term, ...] = ()
    elevation_ci95_deg: float | None = None
    """What the same causes come to in elevation, if that is estimated."""

    @property
    def ci95_deg(self) -> float:
        return min(WIDEST_DEG, math.hypot(*map(_HALF_WIDTH, self.terms)))

    @property
    def sampling_deg(self) -> float:
        return math.hypot(
            *[t.half_width_deg for t in self.terms if t.name in ("sampling", "envelope")]
        )

    @property
    def noise_deg(self) -> float:
        """The half-width by which it may differ from the next window or channel, fading apart."""
        square = 0.0
        for term in self.terms:
            if term.name not in CONSTANTS:
                share = _PASSING_SHARE if term.name in DISTORTIONS else 1.0
                square += (share * term.half_width_deg) ** 2
        return math.sqrt(square)

    @property
    def flags(self) -> list[str]:
        flags = []
        for term in self.terms:
            if term.flag and term.flag not in flags:
                flags.append(term.flag)
        return flags

    def adding(self, *terms: Term) -> Self:
        return self.between((), terms)

    def without(self, name: str) -> Self:
        return replace(self, terms=tuple(term for term in self.terms if term.name != name))

    def between(self, before: tuple[Term, ...], after: tuple[Term, ...]) -> Self:
        return replace(self, terms=before + self.terms + after) if before or after else self

    def reaching(self, reach_deg: float, name: str, flag: str | None) -> Self:
        """Adds the term that makes the interval reach that far."""
        lacking = min(WIDEST_DEG, reach_deg) ** 2 - self.ci95_deg**2
        return self.adding(Term(name, math.sqrt(max(0.0, lacking)), flag))

    def also_upwards(self) -> Self:
        """Adds the last term to the elevation's interval too, if there is one."""
        if self.elevation_ci95_deg is None:
            return self
        up_deg = math.hypot(self.elevation_ci95_deg, self.terms[-1].half_width_deg)
        return replace(self, elevation_ci95_deg=min(WIDEST_DEG, up_deg))
