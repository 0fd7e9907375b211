"""Flags, the TOML file and the Python API's keywords all become Settings here."""

import difflib
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from blocks.core.errors import InputError
from pipeline.settings import Settings, flag_of, options
from replay_data.text import read_text


def gather(given: Mapping[str, object]) -> dict[str, str]:
    """Settings as text: those of the file that `config` names, under the others given."""
    texts = {
        _known(name, ""): _as_text(value)
        for name, value in given.items()
        if name != "config" and value is not None
    }
    config = given.get("config")
    return texts if config is None else _read_config(Path(str(config))) | texts


def load_settings(given: Mapping[str, object]) -> Settings:
    settings = Settings(
        **{name: _parse(name, text, flag_of(name)) for name, text in gather(given).items()}
    )
    written = [
        Path(name).absolute() for name in (settings.record, settings.output, settings.plot) if name
    ]
    if len(set(written)) < len(written):
        raise InputError(
            "two of --record, --output and --plot name the same file: give each its own"
        )
    return settings


def _parse(name: str, text: str, where: str) -> Any:
    try:
        if not text or "\0" in text:
            raise ValueError("a value")
        return options()[name].kind.parse(text)
    except ValueError as error:
        raise InputError(f"{where} is {text!r}: give {error}") from None


def _as_text(value: object) -> str:
    if isinstance(value, np.ndarray):
        return _as_text(value.tolist())
    if isinstance(value, list | tuple | range):
        return ",".join(map(_as_text, value))
    return str(value)


def _known(name: str, where: str) -> str:
    key = name.lower().replace("-", "_")
    if key in options():
        return key
    nearest = difflib.get_close_matches(key, options(), 1, 0.5)
    remedy = f"did you mean {nearest[0]!r}?" if nearest else "--help lists the settings"
    raise InputError(f"unknown setting {name!r}{where}: {remedy}")


def _read_config(path: Path) -> dict[str, str]:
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
        raise InputError(
            f"{path} is not valid TOML ({error}){line}: write key = value, with text and units in "
            "straight quotes and a point for decimals"
        ) from None
    texts = {}
    for name, value in table.items():
        if isinstance(value, dict):
            raise InputError(
                f"{path} has a section [{name}]: remove that line, as all keys are top-level"
            )
        key = _known(name, f" in {path}")
        texts[key] = _as_text(value)
        names_a_path = options()[key].kind.metavar.endswith(("FILE", "FOLDER", "PATH"))
        if names_a_path and value and texts[key].lower() not in ("ula", "uca", "none"):
            texts[key] = str(path.parent / Path(texts[key]).expanduser())
    return texts
