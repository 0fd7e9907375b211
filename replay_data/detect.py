"""Works out a capture's format, by content where the format has a signature."""

import contextlib
from collections.abc import Callable, Sequence
from pathlib import Path

import msgspec

from blocks.core.errors import InputError
from hardware.protocols import heimdall
from replay_data import gnuradio_meta, hdf5, numpy_files, onebit, raw, sigmf_reader
from replay_data.archives import tar_members, zip_members
from replay_data.blob import Blob
from replay_data.capture import Capture, Hints, side_by_side
from replay_data.kraken_iqf import open_iqf
from replay_data.mapping import noting_files
from replay_data.matlab import open_mat
from replay_data.names import natural_order
from replay_data.packed import open_packed
from replay_data.pipe import is_pipe, open_pipe
from replay_data.text import unreadable
from replay_data.text_samples import looks_like_text, open_text
from replay_data.vdif import looks_like_vdif, open_vdif
from replay_data.wav import WAVE64_MAGIC, open_wav

_Opener = Callable[[Path, Hints], Capture]


def open_capture(names: Sequence[Path], hints: Hints) -> Capture:
    """One capture: a file, a series of `.1bit` or `.iqf` files, or one file for each element."""
    with noting_files() as files:
        capture = _open(names, hints)
    capture.files = files
    return capture


def files_behind(name: Path, hints: Hints) -> list[Path]:
    """Those that its reader opens, as far as it gets."""
    with noting_files() as files, contextlib.suppress(InputError):
        _open([name], hints)
    return [name, *(file.path for file in files)]


def kind_of_capture(name: Path, sample_type: str | None) -> str | None:
    """Returns how much it says of itself, which decides the options that it has a use for."""
    try:
        opener = _recognise(_expand(name)[0], Hints(sample_type=sample_type))
    except (InputError, OSError):
        return None
    return _KINDS.get(opener, "array file")


def _open(names: Sequence[Path], hints: Hints) -> Capture:
    paths = list(dict.fromkeys(path for name in names for path in _expand(name)))
    if len(set(names)) < len(names):
        raise InputError("a file is named twice: give each once")
    if not paths:
        raise InputError("no capture was named: give a file")
    if paths == sorted(paths):  # as a shell lists them, with 10 before 2
        paths.sort(key=natural_order)
    current = paths[0]
    try:
        openers = [_recognise(current := path, hints) for path in paths]
        current = paths[0]
        if all(opener is _open_iqf for opener in openers):
            return open_iqf(sorted(paths, key=natural_order))
        if all(opener is _open_onebit for opener in openers):
            return onebit.open_onebit(sorted(paths, key=natural_order))
        if len(paths) == 1:
            return openers[0](current, hints)
        single = msgspec.structs.replace(hints, channels=None)
        captures = []
        for opener, current in zip(openers, paths, strict=True):
            captures.append(capture := opener(current, single))
            if capture.stream.format.inputs > 1 or not capture.segments:
                raise InputError(
                    "only single-channel files join into one array: replay these apart, as "
                    "`replay --each` does"
                )
        return side_by_side(f"{captures[0].format}, one file per element", captures)
    except InputError as error:
        raise InputError(f"{current}: {error}") from None
    except OSError as error:
        raise unreadable(current, error) from None


def _expand(path: Path) -> list[Path]:
    """Stems and folders become files. Both files of a SigMF pair name the same recording."""
    if path.suffix == sigmf_reader.DATA:
        if path.is_file() and not path.with_suffix(sigmf_reader.META).is_file():
            raise InputError(
                f"{path}: its {sigmf_reader.META} file is missing: keep the SigMF files together"
            )
        return [path.with_suffix(sigmf_reader.META)]
    if path.is_dir():
        for suffix in (".iqf", sigmf_reader.COLLECTION, ".1bit"):
            if found := sorted(path.glob(f"[!.]*{suffix}")):
                return found
        raise InputError(
            f"{path} is a folder with no .1bit or .iqf series, nor a SigMF collection: name the "
            "files"
        )
    if is_pipe(path):
        return [path]
    if path.suffix == ".hdr" and gnuradio_meta.detached_header(path.with_suffix("")):
        return [path.with_suffix("")]
    if not path.exists():
        for suffix in (sigmf_reader.META, sigmf_reader.COLLECTION, ".sigmf"):
            if (whole := Path(str(path).rstrip(".") + suffix)).exists():
                return [whole]
    elif not path.is_file():
        raise InputError(f"{path} is a device, which cannot be replayed: pipe it to `replay -`")
    return [path]


def _open_pipe(path: Path, hints: Hints) -> Capture:
    return open_pipe(path, hints, lambda head: _by_signature(head) is not None)


def _open_iqf(path: Path, hints: Hints) -> Capture:
    return open_iqf([path])


def _open_onebit(path: Path, hints: Hints) -> Capture:
    return onebit.open_onebit([path])


def _open_tar(path: Path, hints: Hints) -> Capture:
    if path.suffix in (".gz", ".xz") and not path.stem.endswith((".sigmf", ".tar")):
        raise InputError("it is compressed, and not a SigMF archive: unpack it first")
    return sigmf_reader.open_archive(tar_members(path), hints)


def _open_zip(path: Path, hints: Hints) -> Capture:
    members = zip_members(path)
    if any(name.endswith(sigmf_reader.META) for name in members):
        return sigmf_reader.open_archive(members, hints)
    return numpy_files.open_npz(path, hints)


_SIGNATURES: list[tuple[int, bytes, _Opener]] = [
    (0, onebit.MAGIC, _open_onebit),
    (0, numpy_files.MAGIC, numpy_files.open_npy),
    (0, heimdall.SYNC, _open_iqf),
    (0, b"PK\x03\x04", _open_zip),
    (0, b"MATLAB", open_mat),
    (8, b"WAVE", open_wav),
    (0, WAVE64_MAGIC, open_wav),
    (257, b"ustar", _open_tar),
]
_SUFFIXES: dict[str, _Opener] = {
    sigmf_reader.META: sigmf_reader.open_sigmf,
    sigmf_reader.COLLECTION: sigmf_reader.open_sigmf,
    ".sigmf": _open_tar,
    ".gz": _open_tar,
    ".xz": _open_tar,
    ".1bit": _open_onebit,
    ".iqf": _open_iqf,
    ".npy": numpy_files.open_npy,
    ".npz": _open_zip,
    ".mat": open_mat,
    ".wav": open_wav,
    ".w64": open_wav,
    **dict.fromkeys((".h5", ".hdf", ".hdf5"), hdf5.open_hdf5),
    **dict.fromkeys((".csv", ".tsv"), open_text),
    ".vdif": open_vdif,
    ".bits": open_packed,
    **{f".{name}": raw.open_raw for name in raw.EXTENSIONS},
}


_KINDS: dict[_Opener, str] = {
    _open_pipe: "pipe",
    **dict.fromkeys((raw.open_raw, open_packed, gnuradio_meta.open_meta), "raw file"),
    **dict.fromkeys((sigmf_reader.open_sigmf, _open_tar), "SigMF file"),
    **dict.fromkeys((_open_onebit, _open_iqf, open_vdif), "recording"),
    open_wav: "WAV file",
}


def _by_signature(head: bytes) -> _Opener | None:
    if gnuradio_meta.looks_like_header(head):
        return gnuradio_meta.open_meta
    return next(
        (opener for at, signature, opener in _SIGNATURES if head.startswith(signature, at)), None
    )


def _recognise(path: Path, hints: Hints) -> _Opener:
    if is_pipe(path):
        return _open_pipe
    blob = Blob.of(path)
    head = blob.head(1024)
    by_suffix = _SUFFIXES.get(path.suffix.lower())
    if hdf5.looks_like_hdf5(blob):
        return hdf5.open_hdf5
    if opener := _by_signature(head):
        return opener
    if not head and by_suffix not in (_open_iqf, _open_onebit):  # the last of a series may be empty
        raise InputError("it is empty: there are no samples to replay")
    if gnuradio_meta.detached_header(path):
        return gnuradio_meta.open_meta
    if by_suffix in (None, raw.open_raw) and looks_like_text(head):
        return open_text
    if hints.sample_type and by_suffix not in (sigmf_reader.open_sigmf, _open_tar, open_text):
        return open_packed if hints.sample_type == "bits" else raw.open_raw
    if by_suffix:
        return by_suffix
    if looks_like_vdif(blob):
        return open_vdif
    raise InputError(
        "its format is not recognised; if it is raw samples, say which with --sample-type "
        f"({', '.join(raw.SAMPLE_TYPES)} or bits)"
    )
