"""Refuses a flag or a keyword that would do nothing, and names the one that may have been meant.

A settings file is never judged so, since one file serves every command.
"""

from collections.abc import Collection, Iterable, Mapping
from pathlib import Path
from typing import NamedTuple

from blocks.core.errors import InputError
from pipeline.settings import chosen, flag_of, groups
from pipeline.sources.opening import is_live
from replay_data.detect import kind_of_capture

_ALIKE = (
    ("snr_db", "true_snr_db", "known_snr_db", "min_snr_db"),
    ("bearing", "true_bearing", "pilot_bearing"),
    ("elevation", "true_elevation", "pilot_elevation"),
    ("window", "samples", "duration"),
    ("response", "true_response"),
    ("signal", "waveform"),
    ("sources", "second_bearing"),
    ("survey", "scan", "channel_offset"),
    ("channel_bandwidth", "bandwidth"),
    ("channel_map", "channels"),
    ("sector", "azimuth"),
    ("band", "frequency"),
    ("start", "from_"),
    ("output", "record"),
    ("history", "log_dir"),
    ("span", "hop"),
)
"""Settings that are taken for each other."""

_SIGNS = {"raw file", "array file", "pipe", "memory"}
_CAPTURES = {*_SIGNS, "SigMF file", "WAV file", "recording"}
_SOURCES_OF: dict[str, tuple[set[str], str]] = {
    **dict.fromkeys(chosen(groups.SyntheticScene), ({"synthetic"}, "the synthetic source")),
    **dict.fromkeys(chosen(groups.Radio), ({"soapy"}, "a SoapySDR radio")),
    "gain": ({"soapy", "kraken", "kraken2"}, "a SoapySDR radio or a KrakenSDR"),
    **dict.fromkeys(
        chosen(groups.Scanning),
        ({"soapy", "kraken", "kraken2", "synthetic", "bits"}, "a source that can be tuned"),
    ),
    **dict.fromkeys(chosen(groups.Replaying), (_CAPTURES, "a capture")),
    "realtime": ({*_CAPTURES, "synthetic"}, "a capture or the synthetic source"),
    "variable": ({"array file", "SigMF file"}, "a file of several arrays or recordings"),
    "sample_type": ({*_SIGNS, "SigMF file"}, "a file or a pipe that may not state its type"),
    "channel_layout": ({"raw file", "pipe"}, "a headerless file"),
    "bit_order": (_SIGNS, "packed bits"),
    "bit_layout": ({*_SIGNS, "WAV file"}, "packed bits, a real matrix or a WAV"),
    "curve_server": ({"bits", "address"}, "a source on another host"),
}
"""By setting: the kinds of source that use it, and those in words."""

_NEEDS = {
    "dwell": ("scan", "control"),
    "second_db": ("second_bearing",),
    "second_elevation": ("second_bearing",),
    "echo_db": ("echo_bearing",),
    "fading_db": ("fading",),
    "fading_spread": ("fading",),
    "http_host": ("http",),
    "tiles": ("http",),
    "tiles_credit": ("tiles",),
    "control_token": ("control",),
    "curve_clients": ("publish", "publish_bits"),
    "allow_insecure": ("publish", "publish_bits"),
    "log_size": ("log_dir", "history"),
    "plot_quantity": ("plot",),
}
"""By setting: it does nothing without one of these."""

_RADIOS = {"synthetic", "soapy", "kraken", "kraken2", "gnuradio", "pipe"}
_NEEDS_OF_A_RADIO = {"heading_error": ("heading", "gpsd")}
"""A capture or another host may bring these itself."""

_IDLE_BESIDE = {
    "busy_band": (
        "true_bearing",
        "true_elevation",
        "waveform",
        "sweep_rate",
        "on_off",
        "echo_bearing",
        "fading",
    ),
    "radius": ("element_order",),
    "label": (*chosen(groups.Period, groups.Questions).keys() - {"emitter", "label"}, "min_snr_db"),
}
"""By setting: those that do nothing beside it."""


class Use(NamedTuple):
    """What one call of a command or a function can use."""

    name: str
    takes: Collection[str]
    source_kinds: Collection[str] = ()
    """As `kinds_of` gives them. Empty if that is not known."""

    def check_taken(self, given: Iterable[str]) -> None:
        for setting in given:
            if setting not in self.takes:
                raise self._refusal(setting, f"has no effect on `{self.name}`")

    def check(self, given: Collection[str], present: Mapping[str, object]) -> None:
        """`present` holds the settings file's values too."""
        self.check_taken(given)
        is_on = {name for name, value in present.items() if str(value).lower() != "false"}
        is_a_radio = bool(self.source_kinds) and set(self.source_kinds) <= _RADIOS
        needs = _NEEDS | _NEEDS_OF_A_RADIO if is_a_radio else _NEEDS
        for setting in (name for name in given if name in is_on):
            if not self._suits_the_source(setting):
                raise self._refusal(setting, f"is for {_SOURCES_OF[setting][1]}")
            if (needed := needs.get(setting)) and is_on.isdisjoint(needed):
                remedy = next((each for each in needed if each in self.takes), needed[0])
                raise InputError(
                    f"{flag_of(setting)} has no effect without {flag_of(remedy)}: add that, or "
                    "drop it"
                )
            for other, idle in _IDLE_BESIDE.items():
                if other in is_on and other in self.takes and setting in idle:
                    raise InputError(
                        f"{flag_of(setting)} has no effect beside {flag_of(other)}: drop one"
                    )

    def _suits_the_source(self, setting: str) -> bool:
        if setting not in _SOURCES_OF or not self.source_kinds:
            return True
        return not _SOURCES_OF[setting][0].isdisjoint(self.source_kinds)

    def _refusal(self, setting: str, cause: str) -> InputError:
        alike = (each for names in _ALIKE if setting in names for each in names if each != setting)
        meant = next((n for n in alike if n in self.takes and self._suits_the_source(n)), None)
        remedy = f"did you mean {flag_of(meant)}?" if meant else "drop it"
        return InputError(f"{flag_of(setting)} {cause}: {remedy}")


def kinds_of(sources: Iterable[object], present: Mapping[str, object]) -> set[str]:
    """Returns the kinds of these named sources, or none if one is not recognised.

    Whatever opens that one has a better message.
    """
    kinds = set()
    sample_type = str(present.get("sample_type", "")) or None
    for name in map(str, sources):
        if is_live(name):
            kinds.add(name.partition(":")[0])
        elif "://" in name:
            kinds.add("address")
        elif kind := kind_of_capture(Path(name), sample_type):
            kinds.add(kind)
        else:
            return set()
    return kinds
