"""Settings as Python keywords: which function takes which, and how they are named to the user.

`make keywords` writes `typed.py` from these lists, since a type checker reads only source.
"""

import contextlib
import dataclasses
import inspect
import logging
import re
import textwrap
from collections.abc import Callable, Container, Iterator, Mapping
from typing import Any, TypeVar

from blocks.core.errors import InputError, RunError
from pipeline.console import in_a_command
from pipeline.settings import Settings, chosen, groups, options
from pipeline.settings.load import load_settings
from pipeline.settings.option import Option

F = TypeVar("F", bound=Callable[..., Any])

_ARRAY = chosen(groups.ArrayShape, groups.Tuning)
BOUND = {name: option for name, option in _ARRAY.items() if name != "elements"}
ESTIMATE = _ARRAY | chosen(
    groups.Channels,
    groups.Estimation,
    groups.Input,
    groups.Replaying,
    groups.CaptureFiles,
    groups.Recording,
    *("force", "station_id", "latitude", "longitude", "heading", "heading_error"),
)
STREAM = ESTIMATE | chosen(
    groups.Scanning, groups.Radio, groups.SyntheticScene, "gpsd", "curve_key", "curve_server"
)
CALIBRATE = STREAM | chosen(
    "pilot_bearing", "pilot_elevation", "pilots", "pilot_rate", "pilot_position", "output"
)

SIMULATE = _ARRAY | chosen(groups.SyntheticScene, "samples", "duration")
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

_ONLY_FOR_COMMANDS = (
    chosen(
        groups.Output,
        groups.Http,
        groups.Control,
        groups.Service,
        groups.Network,
        groups.Period,
        groups.Questions,
        "plot",
        "each",
        "span",
        "scheduler",
    ).keys()
    - STREAM.keys()
)
# Not within a path, quotes or a command
_FLAG = re.compile(r"(?<![^\s(])--([a-z][a-z-]*)(?![\w`/-]|\.\w)(?: ([\w-]+(?:[.:]\w+)?))?")


def settings_from(specified: Mapping[str, object], only: Container[str] | None = None) -> Settings:
    """A keyword that is not among `only` would have no effect, and is refused."""
    if idle := [name for name in specified if only and name in options() and name not in only]:
        raise InputError(f"{idle[0]!r} has no effect here: drop it")
    if misplaced := _ONLY_FOR_COMMANDS & specified.keys():
        raise InputError(f"{min(misplaced)!r} is a setting of the commands only: drop it")
    settings = load_settings(specified)
    return dataclasses.replace(settings, history=None) if settings.history else settings


def listing(keywords: Mapping[str, Option]) -> Callable[[F], F]:
    """Adds the keywords to what `help` shows."""

    def add(function: F) -> F:
        lines, title = ["config: A TOML file of these keywords."], ""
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
        name, word = found[1].replace("-", "_"), found[2] or ""
        if name not in options() and name not in ("help", "config"):
            return found[0]
        if word.isdecimal():
            return f"`{name}={word}`"
        is_choice = name in options() and word in options()[name].kind.choices
        if is_choice or re.fullmatch(r"-?\d+:\d+", word):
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
        record.msg, record.args = in_keywords(record.getMessage()), None
    return True


logging.getLogger("onebit_doa").addFilter(_warn_in_keywords)
