"""The files of a recording: their names, and how much of the disk they may take."""

import contextlib
import errno
import logging
import os
import re
import shutil
from collections.abc import Sequence
from functools import cache
from pathlib import Path

from blocks.core.errors import InputError
from pipeline.files import check_writable, claimed
from pipeline.settings import Settings
from pipeline.suffixes import check_recording_suffix
from replay_data.onebit import VERSION, version_of

log = logging.getLogger("onebit_doa")

_RESERVE_BYTES = 100_000_000
_LARGEST_RESERVE_SHARE = 0.25
_FILES_IN_RECORD_SIZE = 8
_FEWEST_FILES = 2


def is_rotated(settings: Settings) -> bool:
    return bool(settings.rotate_size or settings.rotate_time or settings.record_size)


def check_recording(settings: Settings, inputs: Sequence[Path]) -> None:
    if settings.record is None:
        if is_rotated(settings):
            raise InputError("there is no recording to rotate or limit: add --record FILE.1bit")
        return
    check_recording_suffix(Path(settings.record))
    path = next_path(settings)
    resumable = settings.append and path.is_file() and 1 <= (version_of(path) or 0) <= VERSION
    check_writable(path, settings.force or resumable, inputs)
    if settings.record_size:
        read = {each.resolve() for each in inputs}
        if shared := [each for each in _series(settings).values() if each.resolve() in read]:
            raise InputError(
                f"--record-size could delete {shared[0]}, which is also the input: record under "
                "another name"
            )


def claim_recording(settings: Settings) -> contextlib.AbstractContextManager[None]:
    """Claims the recording against other runs.

    A rotating one has no one file, so a hidden one stands for the series.
    """
    if settings.record is None:
        return contextlib.nullcontext()
    path = Path(settings.record)
    return claimed(path.with_name(f".{path.name}.lock") if is_rotated(settings) else path, path)


def next_path(settings: Settings) -> Path:
    """Returns the file that is to be written next.

    Rotated files are numbered on from any that exist, so none is ever overwritten.
    """
    path = Path(settings.record or "")
    if not is_rotated(settings) or not path.parent.is_dir():
        return path
    return _numbered(path, max(_series(settings), default=0) + 1)


def most_bytes_in_a_file(settings: Settings) -> int | None:
    """Returns the size at which a file is rotated, if there is one.

    Only whole files are deleted, so --record-size must hold several.
    """
    if not settings.record_size:
        return settings.rotate_size
    files = _FEWEST_FILES if settings.rotate_size or settings.rotate_time else _FILES_IN_RECORD_SIZE
    return min(settings.rotate_size or settings.record_size, settings.record_size // files)


def delete_the_oldest(settings: Settings, newest: Path, room_bytes: int) -> int:
    """Leaves the files before `newest` within that room. Returns how much they then take."""
    sizes = {}
    for path in _series(settings).values():
        with contextlib.suppress(OSError, InputError):  # it has just been moved away
            if path != newest and version_of(path):
                sizes[path] = path.stat().st_size
    total_bytes = sum(sizes.values())
    for path, size in sizes.items():
        if total_bytes <= room_bytes:
            break
        _say_once(f"deleting the oldest of {settings.record}'s files, as --record-size asks")
        path.unlink(missing_ok=True)
        total_bytes -= size
    return total_bytes


def check_reserve(settings: Settings, path: Path) -> None:
    """Raises as a full disk would, while there is still room for the history and the system."""
    if path.exists() and not path.is_file():
        return
    folder = path.resolve().parent
    reserve_bytes = _RESERVE_BYTES
    kept = [Path(each) for each in (settings.log_dir, settings.history) if each]
    if any(each.exists() and each.stat().st_dev == folder.stat().st_dev for each in kept):
        reserve_bytes += settings.log_size
    disk = shutil.disk_usage(folder)
    reserve_bytes = min(reserve_bytes, int(_LARGEST_RESERVE_SHARE * disk.total))
    if disk.free < reserve_bytes:
        reason = f"the last {reserve_bytes / 1e6:,.0f} MB of its disk are kept free"
        raise OSError(errno.ENOSPC, reason, str(path))


def _series(settings: Settings) -> dict[int, Path]:
    """Returns the rotated files by number, oldest first. A longer number is a date or a time that
    someone chose."""
    path = Path(settings.record or "")
    pattern = re.compile(re.escape(path.stem) + r"-(\d{1,7})" + re.escape(path.suffix))
    numbers = (int(m[1]) for name in os.listdir(path.parent) if (m := pattern.fullmatch(name)))
    return {number: _numbered(path, number) for number in sorted(numbers)}


def _numbered(path: Path, number: int) -> Path:
    return path.with_stem(f"{path.stem}-{number:04d}")


@cache
def _say_once(text: str) -> None:
    log.info("%s", text)
