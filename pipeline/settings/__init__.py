"""Every setting, once. Its flag, TOML key and Python keyword all follow from its group's field."""

import dataclasses
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import msgspec

from pipeline.settings import groups
from pipeline.settings.alerts import FILE_KEYS
from pipeline.settings.option import Group, Option

T = TypeVar("T", bound=msgspec.Struct)


class Settings(
    groups.ArrayShape,
    groups.RateAndFrequency,
    groups.Channels,
    groups.Scanning,
    groups.Estimation,
    groups.Input,
    groups.Output,
    groups.Recording,
    groups.Replaying,
    groups.CaptureFiles,
    groups.Radio,
    groups.SyntheticScene,
    groups.Network,
    groups.Station,
    groups.Http,
    groups.Control,
    groups.Service,
    groups.Period,
    groups.Questions,
    groups.OneCommand,
):
    """None means "not given": a capture's own value, or the default in the help, then holds."""

    append: bool = False
    """Not an option: the daemon adds to a recording or output that exists."""

    config: str | None = None
    """The file that the others came from."""

    @property
    def files_read(self) -> list[Path]:
        array = self.array if self.lists_positions else None
        names = (
            self.config,
            array,
            self.calibration,
            self.response,
            self.true_response,
            self.pilots,
            self.curve_key,
            *self.curve_servers,
            self.curve_clients,
            self.control_token,
            *(getattr(rule, key) for rule in self.alert for key in FILE_KEYS),
        )
        paths = [Path(name) for name in names if isinstance(name, str)]
        return paths + [key for path in paths if path.is_dir() for key in path.glob("*.key")]

    def section(self, kind: type[T], **others: Any) -> T:
        """Returns a lower layer's struct, filled from the given settings of the same names."""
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
    """Returns the options of these groups and of these names, in that order."""
    return {
        name: option
        for one in wanted
        for name, option in options().items()
        if one in (name, option.group)
    }


def flag_of(name: str) -> str:
    """Returns a setting's flag. Python keeps `from` for itself, so that field is `from_`."""
    return "--" + name.rstrip("_").replace("_", "-")
