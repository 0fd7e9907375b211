import contextlib
import json
import struct
import zlib

import msgspec
import numpy as np
import pytest
import scipy.io

import onebit_doa
from onebit_doa import InputError
from replay_data.capture import Hints
from replay_data.detect import open_capture
from tests import scenes
from tests.hardware.imitations import kraken_frame, kraken_samples
from tests.replay_data.writers import (
    COUNT,
    INTERLEAVED,
    PAIRS,
    SAMPLES,
    WRITERS,
    sigmf_collection,
    sigmf_pair,
    typed,
    vdif,
)
from tests.scenes import random
from tests.support import SHARED, command

SAMPLES_FOLDER = SHARED / "data" / "formats"


def replay(path, window=1024, **settings):
    return list(onebit_doa.stream(path, window=window, **settings))


def bearings(records):
    return [record.bearing_deg for record in records]


def starts(records):
    return [(record.sample, *record.flags) for record in records]


@pytest.fixture(scope="module")
def expected():
    return bearings(scenes.bearings(SAMPLES, 1024))


@pytest.mark.parametrize("name", WRITERS)
def test_the_same_signs_give_the_same_bearings(name, expected, tmp_path):
    write, settings = WRITERS[name]
    write(tmp_path / name)
    before = set(tmp_path.rglob("*"))
    assert bearings(replay(tmp_path / name, **settings)) == expected
    assert bearings(replay(tmp_path / name, start_sample=2048, **settings)) == expected[2:]
    assert set(tmp_path.rglob("*")) == before


@pytest.mark.parametrize("name", [*WRITERS, "made.1bit"])
def test_damage_gives_a_refusal_or_samples(name, tmp_path):
    path, rng = tmp_path / name, random(zlib.crc32(name.encode()))
    write, settings = WRITERS.get(
        name, (lambda path: command("convert", sigmf_pair(tmp_path / "x"), path), {})
    )
    write(path)
    whole, hints = (
        path.read_bytes(),
        Hints(4, **{k: v for k, v in settings.items() if k in Hints.__struct_fields__}),
    )
    hints = msgspec.structs.replace(
        hints, variable=",".join(np.atleast_1d(hints.variable or "")) or None
    )
    for trial in range(150):
        damaged = bytearray(whole[: rng.integers(len(whole))] if trial % 5 == 0 else whole)
        for _ in range(rng.integers(1, 4) if damaged else 0):
            at = int(rng.integers(min(len(damaged), rng.choice([64, 400, 3000, 10**9])))) * int(
                rng.choice([1, 1, 1, -1])
            )
            damaged[at] = rng.choice([0, 255, 127, ord("9"), ord("-"), rng.integers(256)])
        path.unlink()
        path.write_bytes(damaged)
        with contextlib.suppress(InputError):
            assert (
                sum(chunk.count for chunk in open_capture([path], hints).chunks(0, False))
                <= 100 * COUNT
            )


@pytest.mark.parametrize("kind", ["f32", "f64", "i32", "i16", "u32", "u16", "i8", "u8"])
@pytest.mark.parametrize("order", ["le", "be"])
def test_every_sigmf_datatype_by_any_name(kind, order, expected, tmp_path):
    dtype = f"{'<' if order == 'le' else '>'}{kind[0]}{int(kind[1:]) // 8}"
    sigmf_pair(
        tmp_path / "x",
        typed(INTERLEAVED, dtype).tobytes(),
        f"c{kind}" + f"_{order}" * (kind[1:] != "8"),
    )
    for name in ("x", "x.sigmf-data", ["x.sigmf-data", "x.sigmf-meta"]):
        assert bearings(replay([tmp_path / each for each in np.atleast_1d(name)])) == expected


def test_sigmf_gaps_headers_and_time(expected, tmp_path):
    data = b"abc" + INTERLEAVED[:2048].tobytes() + b"defgh" + INTERLEAVED[2048:].tobytes() + b"end"
    captures = [
        {"core:header_bytes": 3, "core:datetime": "2024-01-02T03:04:05Z"},
        {"core:sample_start": 2048, "core:header_bytes": 5, "core:global_index": 5120},
    ]
    records = replay(
        sigmf_pair(
            tmp_path / "x",
            data,
            captures=captures,
            **{"core:sample_rate": 1024, "core:trailing_bytes": 3},
        )
    )
    assert (bearings(records), starts(records)) == (
        expected,
        [(0,), (1024,), (5120, "gap"), (6144,)],
    )
    assert records[2].time == "2024-01-02T03:04:10.500000Z"


def test_sigmf_spatial_geometry_phases_and_calibration_captures(tmp_path):
    offsets = [0, 40, -100, 170, 15]
    turned = np.exp(1j * np.radians(offsets))
    samples = np.hstack(
        [
            scenes.receive(turned, 5, 40_000),
            scenes.receive(scenes.circle(5, 200, 0.4) * turned, 5, 8192),
        ]
    )
    for k, offset in enumerate(offsets):
        point = [0.2 * np.cos(0.4 * np.pi * k), -0.2 * np.sin(0.4 * np.pi * k), 0]
        spatial = {
            "core:frequency": 599_584_916,
            "spatial:phase_offset": offset,
            "spatial:element_geometry": [{"point": point}],
        }
        captures = [
            spatial | {"spatial:calibration": {"caltype": "xcorr"}},
            spatial | {"core:sample_start": 40_000},
        ]
        sigmf_pair(tmp_path / f"e{k}", samples[k].tobytes(), "cf32_le", captures, channels=1)
    (path := tmp_path / "a.sigmf-collection").write_text(
        json.dumps({"collection": {"core:streams": [[f"e{k}", ""] for k in range(5)]}})
    )
    (record,) = replay(path, 8192)
    assert (record.sample, record.flags, record.bearing_deg) == (
        40_000,
        [],
        pytest.approx(200, abs=0.6),
    )
    measured = command("calibrate", path, "--output", tmp_path / "cal.json").records
    assert [row["phase_deg"] for row in measured] == pytest.approx(offsets, abs=1.5)


def test_vdif_invalid_and_missing_frames_are_gaps(tmp_path):
    vdif(path := tmp_path / "x.vdif", scenes.receive(scenes.line(5, 20), 5, 4096), 5)
    frames = np.fromfile(path, np.uint8).reshape(16, 5, -1)
    frames[3, 2, 3] |= 0x80
    np.delete(frames.reshape(80, -1), [7 * 5 + 4], axis=0).tofile(path)
    records = replay(path, 768)
    assert starts(records) == [(0,), (1024, "gap"), (2048, "gap"), (2816,)]
    assert records[0].time == "2020-03-04T05:06:07.187500Z"
    assert bearings(records) == pytest.approx([20] * 4, abs=1.5)


def test_an_iqf_series_is_read_in_numeric_order(tmp_path):
    for number in (8, 9, 10, 11, 13):
        frame = kraken_frame(
            kraken_samples(number, 4096), number, kind=3 * (number == 10), overdriven=number == 9
        )
        (tmp_path / f"run_{number}.iqf").write_bytes(frame + bytes(262144))
    for named in (tmp_path, sorted(tmp_path.iterdir())):
        records = replay(named, 4096)
        assert np.round(bearings(records)).tolist() == [8, 9, 11, 13]
        assert starts(records) == [(0,), (4096, "clipped"), (3 * 4096, "gap"), (5 * 4096, "gap")]


def test_files_of_unequal_length_replay_what_is_whole(expected, tmp_path, caplog):
    for k in range(4):
        (tmp_path / f"{k}.cs8").write_bytes(PAIRS[k].tobytes()[: 2 * 3100 + 1 if k == 2 else None])
    assert bearings(replay(sorted(tmp_path.iterdir()))) == expected[:3]
    assert "3100 to 4096 samples" in caplog.text


@pytest.mark.parametrize(
    "name", ["columns.npy", "rows.npy", "pcm16.wav", "a.sc16", "threads.vdif", "plain.mat"]
)
def test_a_cut_file_replays_what_is_whole(name, expected, tmp_path, caplog):
    write, settings = WRITERS[name]
    write(path := tmp_path / name)
    path.write_bytes(path.read_bytes()[:-201])
    assert bearings(replay(path, **settings)) == expected[:3]
    assert " cut" in caplog.text


def absurd_npy(path):
    with path.open("wb") as file:
        np.lib.format.write_array_header_1_0(
            file, {"descr": "<c8", "fortran_order": False, "shape": (10**6, 10**12)}
        )


def absurd_mat(path):
    scipy.io.savemat(path, {})
    body = zlib.compress(struct.pack("<II", 14, 2**32 - 8))
    path.write_bytes(path.read_bytes() + struct.pack("<II", 15, len(body)) + body)


@pytest.mark.parametrize(
    ("name", "write", "cause"),
    [
        ("absent.npy", lambda path: None, "No such file"),
        ("empty.cf32", lambda path: path.touch(), "empty"),
        ("none.npy", lambda path: np.save(path, SAMPLES[:, :0]), "empty"),
        ("real.npy", lambda path: np.save(path, SAMPLES.real), "real-valued"),
        ("real.mat", lambda path: scipy.io.savemat(path, {"X": SAMPLES.real}), "real-valued"),
        ("one.npy", lambda path: np.save(path, SAMPLES[0]), "one channel"),
        ("nan.npy", lambda path: np.save(path, SAMPLES * np.nan), "no usable samples"),
        ("pickle.npy", lambda path: np.save(path, np.array([{}, 1])), "never loaded"),
        (
            "two.npz",
            lambda path: np.savez(path, a=SAMPLES, b=SAMPLES),
            r"a \(4×4096\), b .*`variable`",
        ),
        ("absurd.npy", absurd_npy, "limit is 1 to 256"),
        ("absurd.mat", absurd_mat, "limited to 2 GiB"),
        ("what.dat", lambda path: path.write_bytes(bytes(range(256))), "`sample_type`"),
        (
            "new.1bit",
            lambda path: path.write_bytes(b"\x891BIT\r\n\x1a\x05" + bytes(99)),
            "version 5.*upgrade",
        ),
        (
            "lone.sigmf-meta",
            lambda path: sigmf_pair(path).with_suffix(".sigmf-data").unlink(),
            "data file lone.sigmf-data is missing",
        ),
        (
            "new.sigmf-meta",
            lambda path: path.write_text(sigmf_pair(path).read_text().replace("1.2.0", "2.0.0")),
            "version 2.0.0",
        ),
    ],
)
def test_bad_captures_name_their_cause(name, write, cause, tmp_path):
    write(tmp_path / name)
    with pytest.raises(InputError, match=cause):
        replay(tmp_path / name)


@pytest.mark.skipif(not SAMPLES_FOLDER.exists(), reason="no outside data")
def test_info_describes_real_valued_samples_from_outside():
    from baseband import vdif as baseband_vdif

    (logo,) = command("info", SAMPLES_FOLDER / "sigmf_logo").records
    assert (logo["complex"], logo["channels"], logo["duration_s"]) == (False, 2, 6.0)
    with baseband_vdif.open(str(SAMPLES_FOLDER / "sample_bps1.vdif"), "rb") as file:
        decoded = np.vstack([file.read_frame().data for _ in range(2)])
    (facts,) = command("info", SAMPLES_FOLDER / "sample_bps1.vdif").records
    assert np.ravel(facts["sign_bias"]) == pytest.approx(decoded.mean(axis=0), abs=1e-6)


@pytest.mark.parametrize("first_frame", ["invalid", "fill"])
def test_vdif_that_begins_badly_keeps_its_times(first_frame, expected, tmp_path):
    vdif(path := tmp_path / "x.vdif", SAMPLES, 1)
    words = np.fromfile(path, "<u4").reshape(16, -1)
    words[:4, : 1 if first_frame == "invalid" else None] = (
        1 << 31 if first_frame == "invalid" else 0x11223344
    )
    words.tofile(path)
    records = replay(path)
    assert (bearings(records), records[0].time) == (expected[1:], "2020-03-04T05:06:07.750000Z")


def test_sigmf_times_to_the_second_make_no_gap(expected, tmp_path):
    captures = [
        {"core:sample_start": n, "core:datetime": f"2024-01-01T00:00:0{n // 1000}Z"}
        for n in range(0, 4096, 700)
    ]
    assert (
        bearings(
            replay(sigmf_pair(tmp_path / "x", captures=captures, **{"core:sample_rate": 1000}))
        )
        == expected
    )


def test_element_files_that_know_their_place_may_come_in_any_order(expected, tmp_path):
    sigmf_collection(tmp_path)
    assert bearings(replay([tmp_path / f"e{k}" for k in (1, 0, 3, 2)])) == expected
