"""Writing files so that nothing is lost: not an input, not another writer's, not half a line."""

import contextlib
import fcntl
import logging
import os
import time
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import BinaryIO

from blocks.core.errors import InputError

log = logging.getLogger("onebit_doa")

_DRAFT = ".part"
_ONE_SPELL_S = 60.0  # between two failures


class ClaimedError(InputError):
    """Another run is writing the file."""


def check_writable(path: Path, force: bool, inputs: Iterable[Path] = ()) -> None:
    """`inputs` is gone through only if there is something to overwrite."""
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


def _is_special(path: Path) -> bool:
    return path.exists() and not path.is_file() and not path.is_dir()


def is_at(descriptor: int, path: Path) -> bool:
    try:
        return os.path.samestat(os.fstat(descriptor), path.stat())
    except OSError:
        return False


@contextlib.contextmanager
def claimed(path: Path, shown: Path | None = None) -> Iterator[None]:
    """Keeps other writers from a file or a folder. A file that is left empty is removed."""
    if _is_special(path):
        yield
        return
    flags = os.O_RDONLY if path.is_dir() else os.O_WRONLY | os.O_CREAT
    while True:
        descriptor = os.open(path, flags, 0o666)
        try:
            _lock(descriptor)
        except BlockingIOError:
            os.close(descriptor)
            raise ClaimedError(
                f"another run is writing {shown or path}: stop it, or choose another name"
            ) from None
        except OSError:  # this file system has no locks
            break
        if is_at(descriptor, path):  # its last holder may have removed it meanwhile
            break
        os.close(descriptor)
    try:
        yield
    finally:
        if is_at(descriptor, path) and path.is_file() and not path.stat().st_size:
            with contextlib.suppress(OSError):
                path.resolve().unlink()
        os.close(descriptor)


def is_claimed(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except OSError as error:
        return isinstance(error, BlockingIOError)
    return False


def _lock(descriptor: int) -> None:
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:  # `is_claimed` may have held it for a moment
        time.sleep(0.05)
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)


@contextlib.contextmanager
def naming(path: Path | str) -> Iterator[None]:
    """Names the file in any error within the block. A failed write does not know its file."""
    try:
        yield
    except OSError as error:
        if error.filename is None or str(error.filename).endswith(_DRAFT):
            error.filename = str(path)
        raise


@contextlib.contextmanager
def replacing(path: Path, mode: int = 0o666) -> Iterator[BinaryIO]:
    """Yields a file that takes the place of `path` only once it is whole."""
    target = path.resolve()
    in_place = _is_special(path) or not os.access(target.parent, os.W_OK)
    draft = path if in_place else target.with_name(f".{target.name[:200]}{_DRAFT}")
    mode &= target.stat().st_mode if target.is_file() else mode  # no wider than it was
    with claimed(path), naming(path):
        try:
            with open(draft, "wb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
                yield file
            if not in_place:
                draft.replace(target)
        finally:
            if not in_place:
                draft.unlink(missing_ok=True)


class Outage:
    """Lets a writer outlive a full disk. It warns once for each spell, and spaces the attempts."""

    def __init__(
        self, consequence: str, retry_after_s: float = 2.0, fatal: tuple[type[OSError], ...] = ()
    ) -> None:
        self._consequence = consequence
        self._retry_after_s = retry_after_s
        self._retry_at_s = 0.0
        self._fatal = fatal
        self._quiet_until_s = 0.0

    @property
    def is_on(self) -> bool:
        return time.monotonic() < self._retry_at_s

    @contextlib.contextmanager
    def survived(self, tidy: Callable[[], None], path: Path | None = None) -> Iterator[None]:
        """Survives an error of the disk within the block.

        `path` is named if the error has no file of its own.
        """
        try:
            yield
        except self._fatal:
            raise
        except (OSError, ClaimedError) as error:
            if (now_s := time.monotonic()) > self._quiet_until_s:
                name = getattr(error, "filename", None) or path
                reason = getattr(error, "strerror", None) or error
                log.warning("cannot write %s (%s): %s", name, reason, self._consequence)
            self._retry_at_s = now_s + self._retry_after_s
            self._quiet_until_s = now_s + _ONE_SPELL_S
            tidy()


class LineFile:
    """A file that is added to in whole lines."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._cleanup = contextlib.ExitStack()
        self._descriptor: int | None = None

    def open(self) -> int:
        """Claims the file, or a new one if it has been moved away. Returns its size."""
        if self._descriptor is not None and not is_at(self._descriptor, self.path):
            self.close()
        if self._descriptor is None:
            self._cleanup.enter_context(claimed(self.path))
            self._descriptor = os.open(self.path, os.O_WRONLY | os.O_APPEND)
            self._cleanup.callback(os.close, self._descriptor)
            self._unfinished = self.path.is_file() and _last_byte(self.path) not in b"\n"
        return os.fstat(self._descriptor).st_size

    def clear(self) -> None:
        if self.open():
            assert self._descriptor is not None
            os.ftruncate(self._descriptor, 0)
        self._unfinished = False

    def append(self, lines: bytes) -> None:
        """All of them, or none."""
        assert self._descriptor is not None
        if self._unfinished:  # a power cut leaves half a line
            lines = b"\n" + lines
        rest = memoryview(lines)
        size = os.fstat(self._descriptor).st_size
        with naming(self.path):
            try:
                while rest:
                    rest = rest[os.write(self._descriptor, rest) :]
            except OSError:
                with contextlib.suppress(OSError):
                    os.ftruncate(self._descriptor, size)
                raise
        self._unfinished = False

    def close(self) -> None:
        self._cleanup.close()
        self._descriptor = None


def _last_byte(path: Path) -> bytes:
    with path.open("rb") as file:
        file.seek(max(0, path.stat().st_size - 1))
        return file.read(1)
