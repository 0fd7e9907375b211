"""The error budget: every cause of error in a bearing, and the flags that those causes raise."""

import math
from typing import Self

import msgspec
from msgspec.structs import replace

WIDEST_DEG = 180.0
"""The half-width of an interval that holds every direction."""
NO_DIRECTION_DEG = 90.0
"""An interval this wide holds half of all directions, so nothing may act on its bearing."""
CONSTANT_TERMS = frozenset({"calibration", "response", "site"})
"""The terms that are alike in every window and channel of one emitter."""
DISTORTION_TERMS = frozenset({"wavefront", "residual", "multipath"})
"""The terms that measure how far the data are from the model."""
UNAVERAGED_ECHO_SHARE = 0.1
"""The share of echoes' variance that stays in any mean, since they never lie quite evenly."""
# The share of a distortion's half-width that is taken to change from one window to the next. It is
# a compromise: a distortion may be a passing one, or as steady as the antennas.
_CHANGING_SHARE = 0.27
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
"""What each term means, for users. The last is no term of a bearing, but what an azimuth adds."""


class Term(msgspec.Struct, frozen=True, gc=False):
    """One cause of error in a bearing."""

    name: str
    half_width_deg: float = 0.0
    """At 95%. It is 0 for a cause that is worth a flag, but whose size nothing shows."""
    flag: str | None = None
    """The flag that it puts on the record."""
    pattern: tuple[float, ...] = ()
    """For a distorted wavefront, the elements' phase errors as a unit vector."""


def flagged(flag: str) -> Term:
    """Returns a term that only raises this flag."""
    return Term(flag, 0.0, flag)


def widths_by_name(terms: tuple[Term, ...]) -> dict[str, float]:
    """Returns the half-width in degrees for each name that has one. Namesakes add in quadrature."""
    widths_deg: dict[str, float] = {}
    for term in terms:
        if term.half_width_deg:
            widths_deg[term.name] = math.hypot(widths_deg.get(term.name, 0), term.half_width_deg)
    return widths_deg


class ErrorBudget(msgspec.Struct, frozen=True, gc=False):
    """Every cause of error in one record. The terms add in quadrature."""

    terms: tuple[Term, ...] = ()
    elevation_ci95_deg: float | None = None
    """What the same causes come to in elevation, if that is estimated."""

    @property
    def ci95_deg(self) -> float:
        """The half-width of the bearing's 95% interval."""
        return min(WIDEST_DEG, math.hypot(*[term.half_width_deg for term in self.terms]))

    @property
    def sampling_deg(self) -> float:
        """The half-width from noise alone: directly, and through the signal's unknown envelope."""
        from_noise = [term for term in self.terms if term.name in ("sampling", "envelope")]
        return math.hypot(*[term.half_width_deg for term in from_noise])

    @property
    def noise_deg(self) -> float:
        """The half-width by which it may differ from the next window or channel, fading apart."""
        square = 0.0
        for term in self.terms:
            if term.name in DISTORTION_TERMS:
                square += (_CHANGING_SHARE * term.half_width_deg) ** 2
            elif term.name not in CONSTANT_TERMS:
                square += term.half_width_deg**2
        return math.sqrt(square)

    @property
    def flags(self) -> list[str]:
        """The terms' flags, each once, in the terms' order."""
        flags = []
        for term in self.terms:
            if term.flag and term.flag not in flags:
                flags.append(term.flag)
        return flags

    def adding(self, *terms: Term) -> Self:
        """Returns the budget with these terms after its own."""
        return self.with_terms_around((), terms)

    def without(self, name: str) -> Self:
        """Returns the budget with no term of that name."""
        return replace(self, terms=tuple(term for term in self.terms if term.name != name))

    def with_terms_around(self, before: tuple[Term, ...], after: tuple[Term, ...]) -> Self:
        """Returns the budget with some terms before its own, and some after."""
        if not before and not after:
            return self
        return replace(self, terms=before + self.terms + after)

    def reaching(self, reach_deg: float, name: str, flag: str | None) -> Self:
        """Returns the budget with one more term, which makes its half-width `reach_deg` or more."""
        lacking_deg2 = min(WIDEST_DEG, reach_deg) ** 2 - self.ci95_deg**2
        return self.adding(Term(name, math.sqrt(max(0.0, lacking_deg2)), flag))

    def with_last_term_in_elevation(self) -> Self:
        """Returns the budget with its last term added to any interval in elevation too."""
        if self.elevation_ci95_deg is None:
            return self
        widened_deg = math.hypot(self.elevation_ci95_deg, self.terms[-1].half_width_deg)
        return replace(self, elevation_ci95_deg=min(WIDEST_DEG, widened_deg))
