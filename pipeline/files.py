"""Checks on files that are about to be written."""

import os
from collections.abc import Sequence
from pathlib import Path

from blocks.core.errors import InputError


def check_writable(path: Path, force: bool, inputs: Sequence[Path] = ()) -> None:
    if path.is_dir():
        raise InputError(f"{path} is a folder: name a file")
    if path.is_file() and any(_belongs_to(path, other) for other in inputs):
        raise InputError(f"{path} is also the input: write to another file")
    if path.is_file() and path.stat().st_size and not force:
        raise InputError(f"{path} exists: choose another name, or add --force to overwrite it")
    if not path.parent.is_dir():
        raise InputError(f"cannot write {path}: create the folder {path.parent} first")
    if not os.access(path if path.exists() else path.parent, os.W_OK):
        raise InputError(f"cannot write {path} (no permission): choose another folder")


def _belongs_to(path: Path, capture: Path) -> bool:
    """A folder, a collection or a SigMF stem stands for files that were not named."""
    if capture.is_dir():
        return path.suffix == ".iqf" and path.parent.samefile(capture)
    if (
        path.suffix.startswith(".sigmf")
        and capture.parent.is_dir()
        and path.parent.samefile(capture.parent)
    ):
        return (
            capture.suffix == ".sigmf-collection"
            or path.stem == capture.name
            or (capture.suffix.startswith(".sigmf-") and path.stem == capture.stem)
        )
    return capture.exists() and path.samefile(capture)
