"""Checks on files that are about to be written."""

import os
from collections.abc import Sequence
from pathlib import Path

from blocks.errors import InputError


def check_writable(path: Path, force: bool, inputs: Sequence[Path] = ()) -> None:
    if path.is_dir():
        raise InputError(f"{path} is a folder: name a file")
    if path.is_file() and any(other.exists() and path.samefile(other) for other in inputs):
        raise InputError(f"{path} is also the input: write to another file")
    if path.is_file() and path.stat().st_size and not force:
        raise InputError(f"{path} exists: choose another name, or add --force to overwrite it")
    if not path.parent.is_dir():
        raise InputError(f"cannot write {path}: create the folder {path.parent} first")
    if not os.access(path if path.exists() else path.parent, os.W_OK):
        raise InputError(f"cannot write {path} (no permission): choose another folder")
