"""What a setting is, and the kinds of value that several share."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, dataclass_transform

from pipeline.settings import units


@dataclass_transform(frozen_default=True, kw_only_default=True)
class Group:
    """Settings that belong together, under one title in the help."""

    title: ClassVar[str]
    __dataclass_fields__: ClassVar[dict[str, Any]]

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(frozen=True, kw_only=True)(cls)


class Kind(NamedTuple):
    metavar: str
    """Empty for a switch."""
    parse: Callable[[str], Any]
    keyword_type: str = "Number"
    """What the Python keyword takes, as source text."""
    choices: tuple[str, ...] = ()
    """The words that it knows."""
    adopt: Callable[[Any], Any] | None = None
    """Takes a value that is not text, from Python or TOML. Otherwise it is spelt out."""
    has_flag: bool = True


class Option(NamedTuple):
    group: type[Group]
    kind: Kind
    help: str


def option(kind: Kind, text: str, default: object = None) -> Any:
    return dataclasses.field(default=default, metadata={"kind": kind, "help": text})


def one_of(*names: str, metavar: str | None = None) -> Kind:
    listed = ", ".join(f'"{name}"' for name in names)
    return Kind(metavar or "|".join(names), units.choice(*names), f"Literal[{listed}]", names)


def number(metavar: str, low: float, high: float) -> Kind:
    return Kind(metavar, units.number(low, high))


def whole(low: int, high: int, metavar: str = "N") -> Kind:
    return Kind(metavar, units.whole(low, high))


def text(metavar: str) -> Kind:
    return Kind(metavar, str, "str")


def path(metavar: str = "FILE") -> Kind:
    return Kind(metavar, str, "FilePath")


SWITCH = Kind("", units.switch, "bool")
HERTZ = Kind("HZ", units.hertz)
ANGLE = number("DEG", -360, 360)
ELEVATION = number("DEG", -90, 90)
LEVEL = number("DB", -100, 100)
DURATION = Kind("TIME", units.positive_seconds)
SIZE = Kind("SIZE", units.byte_size)
INDICES = Kind("LIST", units.index_list, "ArrayLike")
