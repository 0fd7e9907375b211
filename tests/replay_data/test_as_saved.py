"""Files as people really save them: read rightly, or warned of, or refused."""

import json
import os
import signal
import struct
import subprocess
import sys

import h5py
import numpy as np
import pytest
import scipy.io

import onebit_doa
from onebit_doa import InputError
from tests import scenes
from tests.replay_data.test_formats import bearings, replay, starts
from tests.replay_data.writers import INTERLEAVED, SAMPLES, WRITERS, sigmf_pair, typed, vdif
from tests.support import Running, command, refusal, require, words

EXPECTED = pytest.approx([20] * 4, abs=1.5)
TONE = scenes.receive(scenes.line(4, 20), 5, 4096, kind="tone")
META_SINK = """
import sys, numpy, pmt
from gnuradio import blocks, gr
def tag(offset, key, value):
    return gr.tag_utils.python_to_tag((offset, pmt.intern(key), value, pmt.PMT_F))
def time(s):
    return pmt.make_tuple(pmt.from_uint64(1700000000 + int(s)), pmt.from_double(s % 1))
tags = [tag(0, "rx_time", time(0)), tag(0, "rx_freq", pmt.from_double(433e6))]
tags += [tag(900, "note", pmt.intern("no gap")), tag(2048, "rx_time", time(3.5))]
rate_hz, relative = 1024 / float(sys.argv[4]), float(sys.argv[4])
tags = eval(sys.argv[5])
source = blocks.vector_source_c(numpy.fromfile(sys.argv[1], "c8"), False, 4, tags)
items = blocks.GR_FILE_FLOAT, True, 700, pmt.make_dict()
sink = blocks.file_meta_sink(32, sys.argv[2], rate_hz, relative, *items, sys.argv[3] == "True")
graph = gr.top_block()
graph.connect(source, sink)
graph.run()
sink.close()
"""


@pytest.mark.parametrize("name", WRITERS)
def test_an_ordinary_file_draws_no_warning(name, tmp_path, caplog):
    write, settings = WRITERS[name]
    write(tmp_path / name)
    replay(tmp_path / name, **settings)
    assert [record.message for record in caplog.records if record.name == "onebit_doa"] == []


@pytest.mark.parametrize(
    ("stored", "label", "kind"),
    [
        ("f4", "cf64_le", "cf32"),
        ("f8", "cf32_le", "cf64"),
        ("i2", "cf32_le", "cs16"),
        ("f4", "ci16_le", "cf32"),
        ("u1", "ci8", "cu8"),
        ("i1", "cu8", "cs8"),
    ],
)
def test_a_mislabelled_type_is_named_and_can_be_overridden(stored, label, kind, tmp_path, caplog):
    pairs = np.ascontiguousarray(TONE.T).view(np.float32) * 1.0001
    data = typed(np.round(pairs * 9), stored) if stored[0] != "f" else pairs.astype(stored) * np.pi
    path = sigmf_pair(tmp_path / "x", data.tobytes(), label)
    onebit_doa.stream(path)
    assert f"look like {kind}," in caplog.text
    assert bearings(replay(path, sample_type=kind)) == EXPECTED


@pytest.mark.parametrize("samples", [SAMPLES, TONE])
def test_the_wrong_channel_layout_is_named(samples, tmp_path, caplog):
    samples.tofile(tmp_path / "apart.cf32")
    samples.T.tofile(tmp_path / "mixed.cf32")
    assert (
        bearings(replay(tmp_path / "apart.cf32", elements=4, channel_layout="sequential"))
        == EXPECTED
    )
    assert bearings(replay(tmp_path / "mixed.cf32", elements=4)) == EXPECTED
    assert not caplog.text
    with pytest.raises(InputError, match='add `channel_layout="sequential"`'):
        replay(tmp_path / "apart.cf32", elements=4)
    replay(tmp_path / "apart.cf32", elements=4, channel_layout="interleaved")
    assert "look like one stream" in caplog.text
    replay(tmp_path / "mixed.cf32", elements=4, channel_layout="sequential")
    assert "look interleaved" in caplog.text


@pytest.mark.parametrize("spoil", [np.conj, lambda x: x.imag + 1j * x.real])
def test_conjugate(spoil, tmp_path):
    turning = np.exp(0.4j * np.pi * np.arange(65536))
    samples = spoil(scenes.keyed(scenes.circle(5, 70, 0.35), 5, turning))
    np.save(tmp_path / "x.npy", samples)
    command("convert x.npy before.1bit --radius 0.35", cwd=tmp_path)
    command("convert x.npy after.1bit --radius 0.35 --conjugate", cwd=tmp_path)
    channel = {"sample_rate": 1e5, "channel_offset": 21e3, "channel_bandwidth": 5e3}
    for name, more in (("x.npy", {}), ("x.npy", channel), ("before.1bit", {}), ("after.1bit", {})):
        (record,) = replay(tmp_path / name, "all", radius=0.35, conjugate=True, **more)
        assert (record.bearing_deg, record.flags) == (pytest.approx(70, abs=0.5), [])


def test_microphones_are_not_taken_for_i_and_q(tmp_path):
    sound = scenes.noise(scenes.random(0), 9000, 4).real
    tracks = (
        np.array([sound[k : k + 8192] for k in range(4)]).T
        + 0.3 * scenes.noise(scenes.random(1), (8192, 4)).real
    )
    scipy.io.wavfile.write(tmp_path / "x.wav", 48000, (3000 * tracks).astype("i2"))
    assert "add --real" in refusal("replay", tmp_path / "x.wav")


def test_bpsk_at_0_hz_in_a_wav_is_read_once_it_is_said_to_be_i_and_q(tmp_path):
    symbols = scenes.random(0).choice([-1.0, 1.0], 8192)
    samples = np.outer(symbols, scenes.line(4, 20)) + scenes.noise(scenes.random(1), (8192, 4)) / 2
    scipy.io.wavfile.write(tmp_path / "x.wav", 48000, samples.astype("c8").view("f4"))
    (record,) = command("replay --bit-layout iq --window all", tmp_path / "x.wav").records
    assert record["bearing_deg"] == pytest.approx(20, abs=1)


def spatial(tmp_path, samples, points, **capture):
    geometry = {
        "core:frequency": 299_792_458,
        "spatial:element_geometry": [{"point": point} for point in points],
    }
    return sigmf_pair(
        tmp_path / "x", samples.T.tobytes(), "cf32_le", [geometry | capture], len(samples)
    )


def test_sigmf_rotation_about_boresight(tmp_path):
    across, upright = ([[0, k / 2, 0] for k in range(4)], [[0, 0, -k / 2] for k in range(4)])
    for points, rotation, bearing in (
        (across, 0, 20),
        (across, 180, -20),
        (upright, 90, 20),
        ([], 180, -20),
    ):
        path = spatial(tmp_path, SAMPLES, points, **{"spatial:aperture_rotation": rotation})
        assert bearings(replay(path, 4096)) == pytest.approx([bearing], abs=0.7)


def test_sigmf_with_some_channels_of_a_whole_array(tmp_path):
    path = spatial(tmp_path, SAMPLES[1:], [[1, 1, 0], [0, 9, 0], [0, 0, 0], [0, 0.5, 0], [0, 1, 0]])
    document = json.loads(path.read_text())
    document["global"]["spatial:channel_index"] = 2
    path.write_text(json.dumps(document))
    assert bearings(replay(path)) == EXPECTED


def test_sigmf_gives_the_pilots_bearing(tmp_path):
    errors = np.exp(1j * np.radians([0, 40, -100, 170]))
    pilot = {"spatial:calibration": {"caltype": "ref", "bearing": {"azimuth": 25}}}
    path = spatial(tmp_path, scenes.receive(errors * scenes.line(4, 25), 5, 50_000), [], **pilot)
    found = onebit_doa.calibrate(path)
    assert (found.pilot_bearing_deg, found.phases_deg) == (
        25,
        pytest.approx([0, 40, -100, 170], abs=1.5),
    )


@pytest.mark.parametrize("place", [[0.9, -0.4, 0.5], {"point": [0, 0, 0.3]}])
def test_sigmf_gives_the_place_of_a_pilot_beside_the_array(place, tmp_path):
    points = np.array([[0.2, 0, 0], [0, -0.3, 0], [-0.25, 0, 0], [0, 0.2, 0]])
    paths_m = np.linalg.norm(points - (place if len(place) == 3 else place["point"]), axis=1)
    response = np.exp(1j * np.radians([0, 40, -100, 170]) - 2j * np.pi * paths_m)  # λ is 1 m
    pilot = {"spatial:calibration": {"caltype": "tone", "cal_geometry": place}}
    path = spatial(tmp_path, scenes.receive(response, 5, 50_000), points.tolist(), **pilot)
    assert onebit_doa.calibrate(path).phases_deg == pytest.approx([0, 40, -100, 170], abs=1.5)


def write_with_gnu_radio(folder, detached=False, relative_rate=1, tags="tags"):
    SAMPLES.T.tofile(folder / "in")
    arguments = ["in", "x.dat", str(detached), str(relative_rate), tags]
    made = subprocess.run(
        ["/usr/bin/python3", "-c", META_SINK, *arguments], cwd=folder, capture_output=True
    )
    require(b"No module named" not in made.stderr, "needs Debian's gnuradio")
    assert made.returncode == 0, made.stderr


@pytest.mark.parametrize(
    ("relative_rate", "tags"),
    [
        (0.25, "[]"),
        (4, "tags[:1]"),
        (0.25, "[*tags[:2], tag(0, 'rx_rate', pmt.from_double(rate_hz))]"),
    ],
)
def test_a_meta_sinks_relative_rate_makes_no_gaps_and_no_wrong_rate(relative_rate, tags, tmp_path):
    write_with_gnu_radio(tmp_path, relative_rate=relative_rate, tags=tags)
    assert starts(replay(tmp_path / "x.dat")) == [(0,), (1024,), (2048,), (3072,)]
    assert command("info x.dat", cwd=tmp_path).records[0]["sample_rate_hz"] == 1024


def test_a_meta_file_that_may_hold_bursts_is_read_so_unless_told(tmp_path, caplog):
    write_with_gnu_radio(tmp_path, relative_rate=0.25, tags="[tag(0, 'rx_time', time(0))]")
    assert "gap" in replay(tmp_path / "x.dat", 512)[1].flags
    assert "times run at 1024 S/s: it is read as bursts" in caplog.text
    told = replay(tmp_path / "x.dat", sample_rate=1024)
    assert starts(told) == [(0,), (1024,), (2048,), (3072,)]


@pytest.mark.parametrize("detached", [False, True])
def test_gnu_radios_own_file_meta_sink(detached, tmp_path):
    write_with_gnu_radio(tmp_path, detached)
    records = replay(tmp_path / "x.dat")
    assert (bearings(records), starts(records)) == (
        EXPECTED,
        [(0,), (1024,), (3584, "gap"), (4608,)],
    )
    assert records[2].time == "2023-11-14T22:13:24.000000Z"
    assert command("info x.dat", cwd=tmp_path).records[0]["frequency_hz"] == 433e6


def test_meta_files_of_one_element_each_are_aligned_by_their_times(tmp_path):
    for k, row in enumerate(TONE):
        fields = {
            "rx_rate": struct.pack(">Bd", 4, 1e6),
            "rx_time": struct.pack(">BIBQBd", 12, 2, 11, 5, 4, 10e-6 * k),
            "size": struct.pack(">Bi", 3, 8),
            "type": struct.pack(">Bi", 3, 5),
            "cplx": b"\0",
            "strt": struct.pack(">BQ", 11, 150),
            "bytes": struct.pack(">BQ", 11, 0),
            "version": struct.pack(">Bi", 3, 0),
        }
        header = b"".join(
            b"\x09\x07\x02\0" + bytes([len(key)]) + key.encode() + value
            for key, value in fields.items()
        )
        (tmp_path / f"{k}.dat").write_bytes(header + b"\x06\x06" + row[10 * k :].tobytes())
    assert bearings(replay(sorted(tmp_path.iterdir()), 1000)) == EXPECTED


def test_arrays_that_are_passed_over_are_named(tmp_path, caplog):
    np.savez(tmp_path / "x.npz", xr=SAMPLES.real, xi=SAMPLES.imag)
    with pytest.raises(InputError, match=r"xi \(4×4096, real\), xr .* if they are I and Q"):
        replay(tmp_path / "x.npz")
    np.savez(tmp_path / "x.npz", frames=SAMPLES.reshape(4, 32, 128), pilot=SAMPLES[:, :1024])
    replay(tmp_path / "x.npz")
    assert "also has frames (4×32×128)" in caplog.text


def test_unnamed_real_columns_are_paired_with_a_warning(tmp_path, caplog):
    np.savetxt(tmp_path / "x.csv", INTERLEAVED.reshape(-1, 8), "%d", ",")
    assert bearings(replay(tmp_path / "x.csv")) == EXPECTED
    assert "taken as I0 Q0 I1 Q1" in caplog.text


def test_a_file_on_standard_input_is_checked_and_never_overwritten(tmp_path):
    TONE.tofile(path := tmp_path / "x")
    line = "replay - --elements 4 --sample-type cf32"
    with path.open("rb") as file:
        assert "also the input" in refusal(line, "--force", "--output", path, stdin=file)
        assert "look like one stream" in command(line, stdin=file).stderr


def test_vdif_times_allow_for_leap_seconds(tmp_path):
    from astropy.time import Time

    vdif(tmp_path / "x.vdif", SAMPLES, 1)
    headers = np.fromfile(tmp_path / "x.vdif", "<u4").reshape(16, -1)
    headers[:, 0] += round((Time("2020-01-01") - Time("2000-01-01")).sec)
    headers[:, 1] &= 0xFFFFFF
    headers.tofile(tmp_path / "x.vdif")
    assert replay(tmp_path / "x.vdif")[0].time == "2020-03-04T05:06:07.250000Z"


@pytest.mark.parametrize("name", ["x.mat", "x.npz", "x.npy", "x.h5"])
def test_three_dimensions_are_listed_with_their_shape(name, tmp_path):
    frames, path = SAMPLES.reshape(4, 32, 128), tmp_path / name
    if name == "x.h5":
        with h5py.File(path, "w") as file:
            file.update(frames=frames, label=[20.0])
    elif name == "x.npy":
        np.save(path, frames)
    else:
        (scipy.io.savemat if name == "x.mat" else lambda path, given: np.savez(path, **given))(
            path, {"frames": frames, "label": 20.0}
        )
    for settings in ({}, {"variable": "frames"}):
        with pytest.raises(InputError, match="is 4×32×128, and samples have two dimensions: join"):
            replay(path, **settings)


@pytest.mark.parametrize(
    ("write", "cause"),
    [
        (lambda path: path.write_text('{"a": [1, 2],\n "b": "text"}\n'), "text, but no table"),
        (
            lambda path: path.write_text("1+1j,2j\n1j,#REF!\n1j,2j\n1j,2j\n"),
            "line 2 .* not 2 numbers",
        ),
        (lambda path: path.write_text("1j,2j\n1j,2j\n#N/A,2j\n1j,2j\n"), "line 3 .* not 2 numbers"),
        (lambda path: path.write_text("1j,2j\n1j,2j\nx,2j\n1j,2j\n"), "line 3 .* not 2 numbers"),
        (lambda path: path.write_text("I,Q\nn/a,1\n1,2\n3,4\n5,6\n"), "line 2 .* not 2 numbers"),
        (lambda path: np.savetxt(path, np.c_[TONE.T.real, TONE.T.imag]), 'bit_layout="planar"'),
    ],
)
def test_text_that_is_not_clear(write, cause, tmp_path):
    write(tmp_path / "x.dat")
    for settings in ({}, {"sample_type": "cf32", "elements": 4}):
        with pytest.raises(InputError, match=cause) as refused:
            replay(tmp_path / "x.dat", **settings)
        assert "sample_type" not in str(refused.value)


@pytest.mark.parametrize(("verb", "kind"), [("run", "cs8"), ("replay", "bits")])
def test_raw_samples_on_standard_input(verb, kind):
    data = INTERLEAVED if kind == "cs8" else np.packbits(INTERLEAVED.ravel() > 0, bitorder="little")
    line = f"{verb} - --sample-type {kind} --elements 4 --window 1024"
    done = subprocess.run(words(line), input=data.tobytes(), capture_output=True, check=True)
    assert [json.loads(row)["bearing_deg"] for row in done.stdout.splitlines()] == bearings(
        scenes.bearings(SAMPLES, 1024)
    )
    assert "add --sample-type and --elements" in refusal(f"{verb} -", input="")


def test_a_fifo_gives_records_as_samples_come_and_can_be_left(tmp_path):
    os.mkfifo(tmp_path / "x.cs8")
    with (
        Running("run x.cs8 --elements 4 --window 1024", cwd=tmp_path) as running,
        open(tmp_path / "x.cs8", "wb", 0) as fifo,
    ):
        for piece in np.array_split(INTERLEAVED[:1100].ravel(), 7):
            fifo.write(piece.tobytes())
        assert running.record()["bearing_deg"] == pytest.approx(20, abs=1.5)
        assert running.stop(signal.SIGINT) == 130


def test_a_capture_cut_during_replay_is_an_error_and_gives_no_false_record(tmp_path):
    np.save(tmp_path / "x.npy", np.tile(SAMPLES, 100))
    with Running(
        "replay x.npy --realtime --sample-rate 40k --window 1024", cwd=tmp_path
    ) as running:
        running.record()
        os.truncate(tmp_path / "x.npy", 100)
        assert running.wait() == 1
        assert running.errors.endswith(
            "x.npy was cut short while it was read: replay it once it is whole\n"
        )
        assert all(abs(record["bearing_deg"] - 20) < 2 for record in running.rest())


def test_that_spares_the_users_interpreter_and_their_own_faults_still_end_it(tmp_path):
    script = """if True:
        import os, numpy, onebit_doa
        records = onebit_doa.stream("x.npy", realtime=True, sample_rate="40k", window=1024)
        next(records)
        own = numpy.load("x.npy", mmap_mode="r")
        os.truncate("x.npy", 100)
        try:
            list(records)
        except onebit_doa.RunError as error:
            print(error, flush=True)
        own.sum()
    """
    np.save(tmp_path / "x.npy", np.tile(SAMPLES, 100))
    done = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True, timeout=100
    )
    assert ("was cut short" in done.stdout, done.returncode) == (True, -signal.SIGBUS)


@pytest.mark.parametrize("name", ["x.npz", "x.mat"])
def test_a_compressed_array_takes_about_its_own_size(name, tmp_path):
    import tracemalloc

    samples = np.zeros((4, 1 << 20), np.complex64)
    if name == "x.npz":
        np.savez_compressed(tmp_path / name, x=samples)
    else:
        scipy.io.savemat(tmp_path / name, {"x": samples}, do_compression=True)
    tracemalloc.start()
    onebit_doa.stream(tmp_path / name)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert 1 < peak / samples.nbytes < 1.2


def test_element_files_in_a_shells_order_are_taken_by_their_numbers(tmp_path):
    for number, row in enumerate(scenes.receive(scenes.line(12, 25), 5, 4096)):
        row.astype(np.complex64).tofile(tmp_path / f"ch{number}.cf32")
    (record,) = command("replay --window all", *sorted(tmp_path.iterdir())).records
    assert (record["bearing_deg"], record["flags"]) == (pytest.approx(25, abs=0.3), [])
