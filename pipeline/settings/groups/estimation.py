"""How bearings are estimated."""

from typing import Literal, get_args

from blocks.core.analysis import DEFAULT_WINDOW, MAX_SOURCES, SURVEY_WINDOW_S, Signal
from pipeline.settings import units
from pipeline.settings.option import ANGLE, ELEVATION, SWITCH, Group, Kind, number, one_of, option
from pipeline.settings.units import Span


def _window(text: str) -> Span | Literal["all"]:
    return "all" if text.strip().lower() == "all" else units.span(text)


def _pulse(text: str) -> Span | Literal["none"]:
    return "none" if text.strip().lower() == "none" else units.span(text)


def _sources(text: str) -> int | Literal["auto"]:
    if text.strip().lower() == "auto":
        return "auto"
    try:
        return units.whole(1, MAX_SOURCES)(text)
    except ValueError as error:
        raise ValueError(f"auto, or {error}") from None


def _elevations(text: str) -> tuple[float, float] | Literal["none"]:
    if text.strip().lower() == "none":
        return "none"
    form = "FROM:TO in degrees, rising within -90 to 90, such as 0:90"
    low, high = units.pair(ELEVATION.parse, form)(text)
    if low >= high:
        raise ValueError(form)
    return low, high


class Estimation(Group):
    title = "Estimation"

    window: Span | Literal["all"] | None = option(
        Kind("N", _window, choices=("all",)),
        f"Snapshots, a duration such as 50ms, or all. The default is {DEFAULT_WINDOW}, or "
        f"{1000 * SURVEY_WINDOW_S:g}ms in a survey.",
    )
    hop: Span | None = option(
        Kind("N", units.span), "From one window to the next; one window by default."
    )
    signal: Signal | None = option(
        one_of(*get_args(Signal), metavar="MODEL"),
        "auto (the default), gaussian or constant-envelope.",
    )
    known_snr_db: float | None = option(
        number("DB", -40, 40), "Take the SNR as known: the paper's exact case."
    )
    false_alarm: float | None = option(
        number("RATE", 1e-15, 1),
        "The share of noise windows detected: 1e-3 by default, 1 for all.",
    )
    pulse: Span | Literal["none"] | None = option(
        Kind("N", _pulse, choices=("none",)),
        "Also look for weak tone pulses this long, such as a tag's 20ms.",
    )
    min_snr_db: float | None = option(
        number("DB", -100, 40), "Leave out weaker sources: they count as not detected."
    )
    sector: tuple[float, float] | None = option(
        Kind("FROM:TO", units.pair(ANGLE.parse, "FROM:TO in degrees, such as -30:45"), "Pair"),
        "Search only these bearings, clockwise.",
    )
    sources: int | Literal["auto"] | None = option(
        Kind("N|auto", _sources, choices=("auto",)),
        "Emitters in one channel, as many as the array's baselines allow. By default, auto counts "
        "them.",
    )
    elevation: tuple[float, float] | Literal["none"] | None = option(
        Kind("FROM:TO", _elevations, "Pair", ("none",)),
        "Estimate elevation too, within these degrees above the x-y plane, such as 0:90.",
    )
    explain: bool = option(
        SWITCH, "Add each record's error budget, which says why it is as wide as it is.", False
    )
