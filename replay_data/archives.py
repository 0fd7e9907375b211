"""The members of zip and tar files, read in place and never extracted."""

import lzma
import struct
import tarfile
import zipfile
import zlib
from collections.abc import Callable
from functools import partial
from pathlib import Path

from blocks.core.errors import InputError
from replay_data.blob import Blob
from replay_data.capture import MAX_UNPACKED_BYTES

Members = dict[str, Callable[[], Blob]]

MAX_MEMBERS = 10_000
_DAMAGE = (tarfile.TarError, zipfile.BadZipFile, zlib.error, lzma.LZMAError, struct.error)
_DAMAGE_OR_WORSE = (*_DAMAGE, EOFError, OSError, RuntimeError, OverflowError, ValueError)


def check_unpacked_size(size: int) -> None:
    if size > MAX_UNPACKED_BYTES:
        raise InputError(
            f"it would unpack to {size / 2**30:.3g} GiB, and compressed data is limited to "
            f"{MAX_UNPACKED_BYTES >> 30} GiB: store it uncompressed"
        )


def _guarded(read: Callable[[], Blob]) -> Blob:
    try:
        return read()
    except InputError:
        raise
    except _DAMAGE_OR_WORSE as error:
        raise _damaged(error) from None


def _damaged(error: Exception) -> InputError:
    return InputError(f"the archive is damaged or cut ({error}): copy it again")


def zip_members(path: Path) -> Members:
    def load(entry: zipfile.ZipInfo) -> Blob:
        if entry.compress_type == zipfile.ZIP_STORED:
            local = Blob.of(path).part(entry.header_offset)
            return local.part(30 + sum(struct.unpack("<26xHH", local.head(30))), entry.file_size)
        check_unpacked_size(entry.file_size)
        with zipfile.ZipFile(path) as archive, archive.open(entry) as member:
            return Blob.unpacked(member.read, entry.file_size)

    try:
        with zipfile.ZipFile(path) as archive:
            entries = archive.infolist()[:MAX_MEMBERS]
    except _DAMAGE_OR_WORSE as error:
        raise _damaged(error) from None
    return {entry.filename: partial(_guarded, partial(load, entry)) for entry in entries}


def tar_members(path: Path) -> Members:
    in_place = Blob.of(path).part(257).head(5) == b"ustar"

    def load(entry: tarfile.TarInfo) -> Blob:
        if in_place and not entry.issparse():
            return Blob.of(path).part(entry.offset_data, entry.size)
        check_unpacked_size(entry.size)
        with tarfile.open(path) as archive:
            member = archive.extractfile(entry)
            return Blob.unpacked(member.read, entry.size) if member else Blob.of(b"")

    members: Members = {}
    try:
        with tarfile.open(path, "r:" if in_place else "r:*") as archive:
            for _, entry in zip(range(MAX_MEMBERS), archive, strict=False):
                if not in_place:
                    check_unpacked_size(entry.offset_data + entry.size)
                if entry.isfile():
                    members[entry.name] = partial(_guarded, partial(load, entry))
    except InputError:
        raise
    except (*_DAMAGE_OR_WORSE, MemoryError) as error:
        if not members:  # otherwise it is cut, and what came before may still be whole
            raise _damaged(error) from None
    return members
