"""Real-valued samples: microphones, and radios that sample an intermediate frequency."""

import json

import h5py
import numpy as np
import pytest
import scipy.io
import soundfile

import onebit_doa
from tests import scenes
from tests.scenes import random
from tests.support import SHARED, command, refusal

RATE_HZ, COUNT, BEARING_DEG = 100e3, 1 << 16, 24
AT_21_KHZ = {"real": True, "sample_rate": RATE_HZ, "channel_offset": 21e3, "channel_bandwidth": 4e3}


def at_intermediate(frequency_hz, snr_db=-6):
    carrier = np.exp(2j * np.pi * frequency_hz / RATE_HZ * np.arange(COUNT))
    source = 10 ** (snr_db / 20) * scenes.waveform(random(0), "gaussian", COUNT, 64) * carrier
    heard = scenes.line(4, BEARING_DEG)[:, None] * source
    return (heard + scenes.noise(random(1), heard.shape)).real.astype(np.float32)


SAMPLES = at_intermediate(21e3)
SIGNS = SAMPLES >= 0
PACKED = np.packbits(SIGNS, axis=1, bitorder="little")
INTEGERS = (2000 * SAMPLES).astype("<i2")
BITS = {"sample_type": "bits"}


def _hdf5(values):
    def write(path):
        with h5py.File(path, "w") as file:
            file["data"], file["gains"] = values, np.ones(4)

    return write


def _sigmf(path):
    about = {"core:datatype": "ri16_le", "core:version": "1.2.0", "core:num_channels": 4}
    path.write_text(json.dumps({"global": about, "captures": []}))
    INTEGERS.T.tofile(path.with_suffix(".sigmf-data"))


FILES = {
    "a.npy": (lambda path: np.save(path, SAMPLES), {}),
    "a.mat": (lambda path: scipy.io.savemat(path, {f"mic{k}": SAMPLES[k] for k in range(4)}), {}),
    "a.h5": (_hdf5(SAMPLES.T), {}),
    "a.wav": (lambda path: soundfile.write(path, INTEGERS.T, int(RATE_HZ)), {}),
    "a.csv": (lambda path: np.savetxt(path, INTEGERS.T, "%d", ","), {}),
    "a.sigmf-meta": (_sigmf, {"real": None}),
    "a.cf32": (SAMPLES.T.tofile, {"elements": 4}),
    "a.dat": (
        INTEGERS.tofile,
        {"elements": 4, "sample_type": "cs16", "channel_layout": "sequential"},
    ),
    "a.bits": (np.packbits(SIGNS.T, bitorder="little").tofile, {"elements": 4}),
    "rows.npy": (lambda path: np.save(path, PACKED), BITS),
    "words.npy": (lambda path: np.save(path, PACKED.view("<u4").T), BITS),
    "rows.mat": (lambda path: scipy.io.savemat(path, {"z": PACKED}), BITS),
    "rows.h5": (_hdf5(np.packbits(SIGNS, axis=1)), BITS | {"bit_order": "msb"}),
}


@pytest.mark.parametrize("name", FILES)
def test_every_format_gives_the_records_of_the_samples_in_memory(name, tmp_path, caplog):
    write, settings = FILES[name]
    write(tmp_path / name)
    records = list(onebit_doa.stream(tmp_path / name, window="all", **AT_21_KHZ | settings))
    packed = name.endswith("bits") or settings.get("sample_type") == "bits"
    held = SIGNS if packed else SAMPLES if name[-3:] in ("npy", "mat", ".h5", "f32") else INTEGERS
    assert records == onebit_doa.estimate(held, window="all", **AT_21_KHZ)
    assert abs(records[0].bearing_deg - BEARING_DEG) < 2 * records[0].ci95_deg < 3
    assert records[0].frequency_hz == 21e3
    assert "WARNING" not in caplog.text


def test_real_samples_in_a_pipe():
    line = "run - --real --sample-type cs16 --elements 4 --sample-rate 100k --window 1000"
    done = command(
        line + " --channel-offset 21k --channel-bandwidth 4k",
        input=INTEGERS.T.tobytes().decode("latin-1"),
        encoding="latin-1",
    )
    assert [round(record["bearing_deg"] / 4) for record in done.records] == [6] * 3


def test_packed_rows_of_i_and_q():
    samples = scenes.receive(scenes.line(4, 30), 0, 20_000)
    rows = np.packbits(samples.view(np.float32) >= 0, axis=1, bitorder="little")
    assert onebit_doa.estimate(rows, **BITS) == onebit_doa.estimate(samples)


@pytest.mark.parametrize("intermediate_hz", [25e3, -25e3, 125e3, 75e3])
def test_an_intermediate_frequency_upright_inverted_or_undersampled(intermediate_hz):
    (record,) = onebit_doa.estimate(
        at_intermediate(intermediate_hz + 8e3),
        **AT_21_KHZ | {"channel_offset": None, "survey": True, "window": "all"},
        frequency="1G",
        intermediate_frequency=intermediate_hz,
    )
    assert (record.offset_hz, record.frequency_hz) == (8e3, 1e9 + 8e3)
    assert abs(record.bearing_deg - BEARING_DEG) < 2 * record.ci95_deg < 3


def test_microphones_hear_each_tone_at_its_own_wavelength(tmp_path):
    # No tone is at its channel's centre, and 1,090 Hz taken for 1,000 would read 57° for 50°.
    truth, times_s = {1090: 50, 2430: -20, 3770: 35}, np.arange(96_000) / 16e3
    delays_s = 0.04 * np.arange(4)[:, None] / 343
    sound = 0.02 * random(0).standard_normal((4, len(times_s)))
    for tone_hz, bearing_deg in truth.items():
        sound += 0.02 * np.cos(
            2 * np.pi * tone_hz * (times_s - delays_s * np.sin(np.radians(bearing_deg)))
        )
    soundfile.write(path := tmp_path / "room.wav", sound.T, 16_000)
    settings = {
        "real": True,
        "wave_speed": 343,
        "spacing": "4cm",
        "channel_bandwidth": 250,
        "window": "1s",
    }
    records = list(onebit_doa.stream(path, survey=True, record=tmp_path / "a.1bit", **settings))
    alone = list(onebit_doa.stream(path, channel_offset=1000, **settings))
    assert [len(records), len(alone)] == [15, 5]
    for own, bearing_deg in zip(
        [*(records[n::3] for n in range(3)), alone], [*truth.values(), 50], strict=True
    ):
        assert scenes.coverage(own, bearing_deg) >= 0.8
        assert abs(scenes.errors_deg(own, bearing_deg).mean()) < 1.5
        assert np.median([record.ci95_deg for record in own]) < 5
    assert list(onebit_doa.stream(tmp_path / "a.1bit")) == records


@pytest.mark.parametrize(
    ("options", "remedy"),
    [
        ("", "add --real and a channel"),
        ("--real", "add --channel-bandwidth"),
        ("--real --channel-bandwidth 4k", "counts from 0 Hz"),
        ("--real --channel-bandwidth 4k --survey", "needs a unit"),
        (
            "--real --channel-bandwidth 4k --channel-offset 9k --conjugate",
            "negative --intermediate",
        ),
        ("--real --channel-bandwidth 4k --sample-type bits", "save it as uint8"),
    ],
)
def test_refusals(options, remedy, tmp_path):
    np.save(tmp_path / "a.npy", SAMPLES)
    assert remedy in refusal(f"replay --sample-rate 100k {options}", tmp_path / "a.npy")


@pytest.mark.skipif(not SHARED.exists(), reason="needs the shared recordings")
def test_the_uncorrelated_vdif_sample_opens_and_holds_no_source():
    (record,) = onebit_doa.stream(
        SHARED / "data/formats/sample_bps1.vdif",
        sample_rate="8M",
        channel_offset="2M",
        channel_bandwidth="2M",
        window="all",
    )
    assert not record.detected
    assert record.snapshots > 2600
