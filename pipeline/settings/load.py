"""Flags, the TOML file and the Python API's keywords all become Settings here."""

import dataclasses
import difflib
import os
import re
import reprlib
import tomllib
from collections.abc import Mapping
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from blocks.core.errors import InputError
from pipeline.settings import Settings, flag_of, options
from pipeline.settings.alerts import FILE_KEYS
from replay_data.text import read_text

_MAY_BE_SECRET = re.compile("://|hook|mqtt|secret|token|pass", re.IGNORECASE)


def gather(specified: Mapping[str, object]) -> dict[str, object]:
    """Settings, not yet parsed: those of the file that `config` names, under the others given."""
    values = {
        (key := _known(name, "")): _unparsed(key, value)
        for name, value in specified.items()
        if name != "config" and value is not None
    }
    config = specified.get("config")
    return values if config is None else _read_config(Path(str(config))) | values


def load_settings(specified: Mapping[str, object]) -> Settings:
    values = tuple(gather(specified).items())
    all_text = all(isinstance(value, str) for _, value in values)
    settings = (_remembered if all_text else _parse_all)(values)
    if (config := specified.get("config")) is not None:
        settings = dataclasses.replace(settings, config=str(config))
    names = settings.record, settings.output, settings.plot, settings.history
    written = [Path(name).resolve() for name in names if name]
    if len(set(written)) < len(written):
        raise InputError(
            "two of --record, --output, --plot and --history name the same file: give each its own"
        )
    check_period(settings.from_, settings.to)
    return settings


def check_period(from_us: int | None, to_us: int | None, dashes: str = "--") -> None:
    if from_us is not None and to_us is not None and from_us >= to_us:
        raise InputError(
            f"{dashes}from is not before {dashes}to: exchange them, or add a time, since a date "
            "alone is its midnight"
        )


def _parse_all(values: tuple[tuple[str, object], ...]) -> Settings:
    parsed = {name: _parse(name, value) for name, value in values}
    return Settings(**parsed | _implied_by(parsed))


def _implied_by(parsed: Mapping[str, Any]) -> dict[str, Any]:
    return {"survey": True} if parsed.get("scan") else {}


_remembered = lru_cache(maxsize=64)(_parse_all)  # a Monte-Carlo loop gives the same ones each time


def _parse(name: str, value: object) -> Any:
    kind = options()[name].kind
    try:
        if kind.adopt and not isinstance(value, str):
            return kind.adopt(value)
        if not value or "\0" in str(value):
            raise ValueError("a value")
        return kind.parse(str(value))
    except InputError:
        raise
    except ValueError as error:
        shown = repr(value) if isinstance(value, str) else " ".join(reprlib.repr(value).split())
        where = flag_of(name) if kind.has_flag else name
        raise InputError(f"{where} is {shown}: give {error}") from None


def _unparsed(name: str, value: object) -> object:
    adopted = options()[name].kind.adopt and not isinstance(value, str | os.PathLike)
    return value if adopted else as_text(value)


def as_text(value: object) -> str:
    if isinstance(value, np.ndarray):
        return as_text(value.tolist())
    if isinstance(value, list | tuple | range):
        # The space keeps [25, 500] from reading as one number with grouped digits.
        are_numbers = any(isinstance(each, int | float | np.number) for each in value)
        return (", " if are_numbers else ",").join(map(as_text, value))
    return str(value)


def _known(name: str, where: str) -> str:
    key = name.lower().replace("-", "_")
    if (key := "from_" if key == "from" else key) in options():
        return key
    nearest = difflib.get_close_matches(key, options(), 1, 0.5)
    remedy = f"did you mean {nearest[0]!r}?" if nearest else "--help lists the settings"
    raise InputError(f"unknown setting {name!r}{where}: {remedy}")


def _read_config(path: Path) -> dict[str, object]:
    text = read_text(path)
    try:
        table = tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        place = re.search(r"line (\d+)", str(error))
        line = (
            f" {text.splitlines()[int(place[1]) - 1].strip()[:60]!r}"
            if place and int(place[1]) <= len(text.splitlines())
            else ""
        )
        line = "" if _MAY_BE_SECRET.search(line) else line
        raise InputError(
            f"{path} is not valid TOML ({error}){line}: write key = value, with text and units in "
            "straight quotes and a point for decimals"
        ) from None
    values = {}
    for name, value in table.items():
        if name.lower() == "alert":
            values["alert"] = _with_secrets_beside(path, value)
            continue
        if isinstance(value, dict):
            raise InputError(
                f"{path} has a section [{name}]: remove that line, as all keys are top-level"
            )
        key = _known(name, f" in {path}")
        values[key] = specified = _unparsed(key, value)
        names_a_path = options()[key].kind.metavar.endswith(("FILE", "FOLDER", "PATH"))
        if (
            names_a_path
            and isinstance(specified, str)
            and specified.lower() not in ("", "ula", "uca", "none")
        ):
            names = map(str, value) if isinstance(value, list) else [specified]
            values[key] = ",".join(str(_beside(path, name)) for name in names)
    return values


def _with_secrets_beside(config: Path, tables: object) -> object:
    for table in tables if isinstance(tables, list) else ():
        for key in table if isinstance(table, dict) else ():
            if key.lower().replace("-", "_") in FILE_KEYS:
                table[key] = str(_beside(config, str(table[key])))
    return tables


def _beside(config: Path, name: str) -> Path:
    """Returns the path of a file that the settings file names.

    Under systemd, the credential `secrets_a` stands in for the file `secrets/a`.
    """
    path = config.parent / Path(name).expanduser()
    credentials = os.environ.get("CREDENTIALS_DIRECTORY")
    if credentials and path.is_relative_to(config.parent):
        credential = Path(credentials, "_".join(path.relative_to(config.parent).parts))
        if os.path.isfile(credential):
            return credential
    return path


def changed(settings: Settings, changes: Mapping[str, object]) -> Settings:
    """Returns the settings with these keys of a TOML file given anew. None restores a default."""
    defaults = Settings()
    parsed = {
        name: getattr(defaults, name)
        if value in (None, [])
        else _parse(name, _unparsed(name, value))
        for name, value in changes.items()
    }
    return dataclasses.replace(settings, **parsed | _implied_by(parsed))
