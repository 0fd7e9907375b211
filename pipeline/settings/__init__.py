"""Every setting, once. Its flag, TOML key and Python keyword all follow from its group's field."""

import dataclasses
from functools import cache
from typing import Any, TypeVar

import msgspec

from pipeline.settings import groups
from pipeline.settings.option import Group, Option

T = TypeVar("T", bound=msgspec.Struct)


class Settings(
    groups.ArrayShape,
    groups.Tuning,
    groups.Estimation,
    groups.Input,
    groups.Output,
    groups.Recording,
    groups.Replaying,
    groups.CaptureFiles,
    groups.SoapyRadio,
    groups.SyntheticScene,
    groups.Network,
    groups.Station,
    groups.Service,
    groups.OneCommand,
):
    """None means "not given": a capture's own value, or the default in the help, then holds."""

    append: bool = False
    """Not an option: the daemon adds to a recording or output that exists."""

    def section(self, kind: type[T], **others: Any) -> T:
        """A lower layer's struct, filled from the given settings of the same names."""
        values = {name: getattr(self, name, None) for name in kind.__struct_fields__} | others
        return kind(**{name: value for name, value in values.items() if value is not None})


@cache
def options() -> dict[str, Option]:
    return {
        field.name: Option(group, **field.metadata)
        for group in Settings.__bases__
        if issubclass(group, Group)
        for field in dataclasses.fields(group)
    }


def chosen(*wanted: str | type[Group]) -> dict[str, Option]:
    """The options of these groups and of these names, in that order."""
    return {
        name: option
        for one in wanted
        for name, option in options().items()
        if one in (name, option.group)
    }


def flag_of(name: str) -> str:
    return "--" + name.replace("_", "-")
