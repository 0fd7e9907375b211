"""Settings as Python keywords: which function takes which, and how they are named to the user.

`make keywords` writes `typed.py` from these lists, since a type checker reads only source.
"""

import contextlib
import dataclasses
import inspect
import logging
import os
import re
import textwrap
from collections.abc import Callable, Collection, Iterator, Mapping
from typing import Any, TypeVar

import numpy as np

from blocks.core.errors import InputError, RunError
from onebit_doa.unused import Use, kinds_of
from pipeline.calibrating.runs import NOT_FOR_CALIBRATING
from pipeline.console import in_a_command
from pipeline.settings import Settings, chosen, groups, options
from pipeline.settings.load import gather, load_settings
from pipeline.settings.option import Option

F = TypeVar("F", bound=Callable[..., Any])


def _but(keywords: dict[str, Option], *unused: str) -> dict[str, Option]:
    return {name: option for name, option in keywords.items() if name not in unused}


_ARRAY = chosen(groups.ArrayShape, groups.RateAndFrequency)
_SITE = ("station_id", "latitude", "longitude", "heading", "heading_error", "site_error")
_INPUT = _ARRAY | chosen(groups.Channels, groups.Input, groups.Replaying, groups.CaptureFiles)
_LIVE = chosen(groups.Radio, groups.SyntheticScene, "gpsd", "curve_key", "curve_server")
_ESTIMATING = _INPUT | chosen(groups.Estimation, groups.Recording, "force", *_SITE)
_PILOTS = ("pilot_bearing", "pilot_elevation", "pilots", "pilot_rate", "pilot_position")

BOUND = _but(_ARRAY, "elements", "conjugate")
MODEL = _but(BOUND, "sample_rate")
ESTIMATE = _but(_ESTIMATING, "variable", "channel_layout", "transport", "processes")
STREAM = _ESTIMATING | chosen(groups.Scanning) | _LIVE
CALIBRATE = _but(
    _INPUT | _LIVE | chosen(*_SITE, *_PILOTS, "signal", "output", "force"), *NOT_FOR_CALIBRATING
)
SIMULATE = _but(_ARRAY, "channel_map", "conjugate", "calibration", "response") | chosen(
    groups.SyntheticScene, "samples", "duration"
)
COVARIANCE = chosen(
    "elements", "channel_map", "conjugate", "sample_type", "bit_order", "bit_layout"
)
READ = COVARIANCE | chosen(
    groups.CaptureFiles,
    groups.Replaying,
    "samples",
    "duration",
    "sample_rate",
    "real",
    "channel_offset",
    "channel_bandwidth",
)
# Not within a path, quotes or a command
_FLAG = re.compile(
    r"(?<![^\s(])--([a-z][a-z-]*)(?![\w`/-]|\.\w)(?: ([\w-]+(?:[.:]\w+|(?:,\d+)+)?))?"
)


def check_keywords(
    function: str, keywords: Collection[str], specified: Mapping[str, object], source: object = None
) -> None:
    """Refuses those that the function would not use on this source."""
    present = gather(specified)
    given = gather({name: value for name, value in specified.items() if name != "config"})
    names = [source] if isinstance(source, str | os.PathLike) else source
    if isinstance(names, list | tuple) and all(isinstance(n, str | os.PathLike) for n in names):
        kinds = kinds_of(names, present)
    else:
        kinds = set() if source is None else {"memory"}
    Use(function, keywords, kinds).check(given, present)


def settings_from(specified: Mapping[str, object]) -> Settings:
    """A seed of None draws a fresh one, as in NumPy."""
    if "seed" in specified and specified["seed"] is None:
        specified = {**specified, "seed": np.random.default_rng()}
    settings = load_settings(specified)
    return dataclasses.replace(settings, history=None) if settings.history else settings


def listing(keywords: Mapping[str, Option]) -> Callable[[F], F]:
    """Adds the keywords to what `help` shows."""

    def add(function: F) -> F:
        lines = ["config: A TOML file of these keywords."]
        title = ""
        for name, option in keywords.items():
            if title != (title := option.group.title):
                lines += ["", title]
            text = f"{name}: {in_keywords(option.help)}"
            lines += textwrap.wrap(text, 88, initial_indent="  ", subsequent_indent="      ")
        function.__doc__ = "\n".join([inspect.getdoc(function) or "", "", *lines])
        return function

    return add


def in_keywords(message: str) -> str:
    """A message that was written for the command line, for a caller in Python."""

    def reword(found: re.Match[str]) -> str:
        name = found[1].replace("-", "_")
        word = found[2] or ""
        if name not in options() and name not in ("help", "config"):
            return found[0]
        if word.isdecimal():
            return f"`{name}={word}`"
        is_choice = name in options() and word in options()[name].kind.choices
        if is_choice or re.fullmatch(r"-?\d+(:\d+|(,\d+)+)", word):
            return f'`{name}="{word}"`'
        rest = f" {word}" if word and not word[:2].isupper() else ""  # FILE only shows the form
        return ("help()" if name == "help" else f"`{name}`") + rest

    return _FLAG.sub(reword, message)


@contextlib.contextmanager
def errors_in_keywords() -> Iterator[None]:
    try:
        yield
    except (InputError, RunError) as error:
        error.args = (in_keywords(str(error)),)
        raise


def _warn_in_keywords(record: logging.LogRecord) -> bool:
    if not in_a_command():
        record.for_commands = record.getMessage()  # a cluster's worker passes it on to one
        record.msg = in_keywords(record.getMessage())
        record.args = None
    return True


logging.getLogger("onebit_doa").addFilter(_warn_in_keywords)
