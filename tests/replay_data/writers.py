"""One set of signs, written in every format by other people's code where there is any."""

import json
import struct
import tarfile
import wave

import h5py
import numpy as np
import scipy.io
import sigmf
import soundfile

from tests import scenes
from tests.hardware.imitations import kraken_frame

COUNT = 4096
_RAW = scenes.receive(scenes.line(4, 20), 5, COUNT).view(np.float32).reshape(4, COUNT, 2)
PAIRS = (np.sign(_RAW) * np.ceil(np.abs(_RAW) * 8)).astype(np.int8)  # [element, time, I/Q], never 0
SAMPLES = PAIRS.astype(np.float32).view(np.complex64)[..., 0]
INTERLEAVED = np.ascontiguousarray(PAIRS.swapaxes(0, 1))


def typed(pairs, dtype):
    dtype = np.dtype(dtype)
    middle = 2 ** (8 * dtype.itemsize - 1) * (dtype.kind == "u")
    return (pairs.astype(np.int64) + middle).astype(dtype)


def sigmf_pair(stem, data=None, datatype="ci8", captures=({},), channels=4, **about):
    stem.with_suffix(".sigmf-data").write_bytes(INTERLEAVED.tobytes() if data is None else data)
    about |= {"core:datatype": datatype, "core:version": "1.2.0", "core:num_channels": channels}
    captures = [{"core:sample_start": 0} | capture for capture in captures]
    stem.with_suffix(".sigmf-meta").write_text(
        json.dumps({"global": about, "captures": captures, "annotations": []})
    )
    return stem.with_suffix(".sigmf-meta")


def sigmf_collection(folder, order=range(4)):
    names = [
        sigmf_pair(
            folder / f"e{k}", PAIRS[k].tobytes(), channels=1, **{"spatial:channel_index": k}
        ).name
        for k in order
    ]
    sigmf.SigMFCollection(names, base_path=folder).tofile(folder / "array")
    return folder / "array.sigmf-collection"


def vdif(path, samples, threads):
    import astropy.units as u
    from astropy.time import Time
    from astropy.utils import iers
    from baseband import vdif as baseband_vdif

    iers.conf.auto_download = False
    channels = len(samples) // threads
    header = {"edv": 0, "bps": 1, "complex_data": True, "samples_per_frame": 256, "nchan": channels}
    with baseband_vdif.open(
        str(path),
        "ws",
        sample_rate=2048 * u.Hz,
        nthread=threads,
        squeeze=False,
        time=Time("2020-03-04T05:06:07"),
        **header,
    ) as file:
        file.write(samples.T.reshape(-1, threads, channels))


def _mat73(path):
    with h5py.File(path, "w", userblock_size=512) as file:
        stored = SAMPLES.astype(complex).view([("real", "f8"), ("imag", "f8")])
        file.create_dataset("X", data=stored, compression="gzip")
        file["fs"] = [[1e6]]
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


def _wav24(path):
    with wave.open(str(path), "wb") as file:
        file.setparams((8, 3, 48000, 0, "NONE", ""))
        file.writeframes(b"".join(struct.pack("<i", value)[:3] for value in INTERLEAVED.ravel()))


def _tar(path, mode):
    (path.parent / "in").mkdir()
    sigmf_collection(path.parent / "in")
    with tarfile.open(path, mode) as archive:
        archive.add(path.parent / "in", "array")


def _bits(order, bit_order):
    return lambda path: np.packbits(order(INTERLEAVED > 0).ravel(), bitorder=bit_order).tofile(path)


def _rifx24(path):
    data = b"".join(struct.pack(">i", value)[1:] for value in INTERLEAVED.ravel())
    body = b"WAVEfmt " + struct.pack(">IHHIIHH", 16, 1, 8, 48000, 1152000, 24, 24)
    body += b"data" + struct.pack(">I", len(data)) + data
    path.write_bytes(b"RIFX" + struct.pack(">I", len(body)) + body)


def _by_libsndfile(**form):
    return lambda path: soundfile.write(
        path, typed(INTERLEAVED, "i2").reshape(-1, 8), 48000, **form
    )


def _compound(*names, block=0):
    def write(path):
        stored = np.empty(SAMPLES.shape, [(name, "f4") for name in names])
        stored[names[0]], stored[names[1]] = SAMPLES.imag, SAMPLES.real
        with h5py.File(path, "w", userblock_size=block) as file:
            file["x"] = stored

    return write


def _text(cell, delimiter, header="", encoding="utf-8"):
    rows = (delimiter.join(map(cell, row)) for row in SAMPLES.T / 8)
    text = header + "\r\n".join(rows)
    return lambda path: path.write_text(text, encoding)


def _named_columns(path):
    columns = np.c_[np.arange(COUNT) / 1e3, SAMPLES.T.imag, SAMPLES.T.real]
    names = ["time (s)", *(f"ch{k}_{arm}" for arm in ("imag", "real") for k in range(4))]
    rows = (",".join(map(str, ["label", *row[::-1]])) for row in [names, *columns])
    path.write_text("Bench run, day 2\n" + "\n".join(rows))


def _variables(names, arrays):
    return lambda path: scipy.io.savemat(
        path, {"fs": 1.0} | dict(zip(names.split(), arrays, strict=True))
    )


FOUR = {"elements": 4}
WRITERS = {  # file name: how to write it, and the settings that it needs
    "rows.npy": (lambda path: np.save(path, SAMPLES), {}),
    "columns.npy": (lambda path: np.save(path, SAMPLES.T.astype(">c16", order="C")), {}),
    "fortran.npy": (lambda path: np.save(path, SAMPLES.T), {}),
    "pairs.npy": (lambda path: np.save(path, INTERLEAVED), {}),
    "fortran-pairs.npy": (lambda path: np.save(path, np.asfortranarray(PAIRS)), {}),
    "plain.npz": (lambda path: np.savez(path, iq=SAMPLES, rate=1e6, t=np.arange(COUNT)), {}),
    "small.npz": (
        lambda path: np.savez_compressed(path, a=SAMPLES, b=-SAMPLES[::-1]),
        {"variable": "a"},
    ),
    "plain.mat": (lambda path: scipy.io.savemat(path, {"note": "x", "X": SAMPLES, "fs": 1.0}), {}),
    "nested.mat": (
        lambda path: scipy.io.savemat(
            path, {"run": {"iq": SAMPLES.T, "k": 4}}, do_compression=True
        ),
        {},
    ),
    "v73.mat": (_mat73, {}),
    "pcm16.wav": (
        lambda path: scipy.io.wavfile.write(path, 48000, typed(INTERLEAVED, "i2").reshape(-1, 8)),
        {},
    ),
    "pcm8.wav": (
        lambda path: scipy.io.wavfile.write(path, 48000, typed(INTERLEAVED, "u1").reshape(-1, 8)),
        {},
    ),
    "float.wav": (
        lambda path: scipy.io.wavfile.write(path, 48000, typed(INTERLEAVED, "f4").reshape(-1, 8)),
        {},
    ),
    "pcm24.wav": (_wav24, {}),
    "rifx24.wav": (_rifx24, {}),
    "rifx.wav": (_by_libsndfile(endian="BIG"), {}),
    "a.w64": (_by_libsndfile(), {}),
    "reversed.h5": (_compound("imag", "real"), {}),
    "user-block.unnamed": (_compound("Q", "I", block=4096), {}),
    "i-then-r.h5": (_compound("i", "r"), {}),
    "arms.mat": (_variables("Q I", [SAMPLES.imag, SAMPLES.real]), {}),
    "named-arms.mat": (_variables("a b", [SAMPLES.T.real, SAMPLES.T.imag]), {"variable": "a,b"}),
    "elements.mat": (_variables("rx11 rx10 rx9 rx8", SAMPLES[::-1]), {}),
    "listed.npz": (
        lambda path: np.savez(path, **dict(zip("dcba", PAIRS, strict=True))),
        {"variable": ["d", "c", "b", "a"]},
    ),
    "numpy.txt": (lambda path: np.savetxt(path, SAMPLES, "%g"), {}),
    "numpy.csv": (lambda path: np.savetxt(path, SAMPLES.T, delimiter=","), {}),
    "pairs.dat": (
        lambda path: np.savetxt(path, INTERLEAVED.reshape(-1, 8), "%d"),
        {"bit_layout": "iq"},
    ),
    "signs.txt": (
        lambda path: np.savetxt(path, np.sign(np.vstack([SAMPLES.real, SAMPLES.imag])), "%d"),
        {"bit_layout": "planar"},
    ),
    "letters.csv": (
        lambda path: np.savetxt(
            path, INTERLEAVED[..., ::-1].reshape(-1, 8), "%d", ",", header="QA,IA,QB,IB,QC,IC,QD,ID"
        ),
        {},
    ),
    "timed.txt": (
        lambda path: np.savetxt(path, np.vstack([np.arange(COUNT) // 9, SAMPLES]), "%g"),
        {},
    ),
    "parts.h5": (_compound("imagpart", "realpart"), {}),
    "numbered.npz": (lambda path: np.savez(path, **{f"rx{k}": PAIRS[k] for k in range(4)}), {}),
    "run-together.mat": (_variables("Qdata Idata", [SAMPLES.imag, SAMPLES.real]), {}),
    "matlab.csv": (_text(lambda z: f"{z.real:g}{z.imag:+g}i", ","), {}),
    "spaced.txt": (
        _text(lambda z: f"{z.real:g} {'+-'[int(z.imag < 0)]} {abs(z.imag):g}i", "  "),
        {},
    ),
    "sheet.csv": (
        _text(
            lambda z: f"{z.real:g};{z.imag:g}".replace(".", ","), ";", "I;Q;" * 4 + "\n", "utf-16"
        ),
        {},
    ),
    "pandas.csv": (
        lambda path: path.write_text(
            ",0,1,2,3\n"
            + "\n".join(",".join(map(str, [n, *row])) for n, row in enumerate(SAMPLES.T))
        ),
        {},
    ),
    "named.csv": (_named_columns, {}),
    "apart.cs8": (PAIRS.tofile, FOUR | {"channel_layout": "sequential"}),
    "a.cfile": (typed(INTERLEAVED, "f4").tofile, FOUR),
    "a.sc16": (typed(INTERLEAVED, "i2").tofile, FOUR),
    "a.CS8": (INTERLEAVED.tofile, FOUR),
    "a.dat": (typed(INTERLEAVED, "u1").tofile, FOUR | {"sample_type": "cu8"}),
    "lsb.bits": (_bits(lambda signs: signs, "little"), FOUR),
    "qi.bits": (
        _bits(lambda signs: signs[..., ::-1], "big"),
        FOUR | {"bit_order": "msb", "bit_layout": "qi"},
    ),
    "planar.bin": (
        _bits(lambda signs: signs.swapaxes(1, 2), "little"),
        FOUR | {"sample_type": "bits", "bit_layout": "planar"},
    ),
    "threads.vdif": (lambda path: vdif(path, SAMPLES, 4), {}),
    "channels.vdif": (lambda path: vdif(path, SAMPLES, 1), {}),
    "mixed.unnamed": (lambda path: vdif(path, SAMPLES, 2), {}),
    "a_0.iqf": (
        lambda path: path.write_bytes(kraken_frame(SAMPLES, 0) + bytes(262144)),
        {"element_order": "right-to-left"},
    ),
    "pair.sigmf-meta": (sigmf_pair, {}),
    "array.sigmf-collection": (lambda path: sigmf_collection(path.parent, [2, 0, 3, 1]), {}),
    "one.sigmf": (lambda path: sigmf.fromfile(sigmf_pair(path.with_name("in"))).archive(path), {}),
    "array.sigmf": (lambda path: _tar(path, "w"), {}),
    "array.sigmf.gz": (lambda path: _tar(path, "w:gz"), {}),
}
