"""Elements that are late: measured by `calibrate`, found by `--align`, and taken out."""

import json

import numpy as np
import pytest
from hypothesis import given
from scipy import fft, signal

import onebit_doa
from blocks.aligner import Aligner
from blocks.core.chunks import Samples
from blocks.limiter import Limiter
from tests import bands, scenes
from tests.blocks.test_kernels import CUTS, pieces
from tests.scenes import random
from tests.streams import stream_of
from tests.support import SHARED, command

DELAYS = np.array([0, 0.3, -17.45, 5000.2])
PHASES = np.exp(1j * np.radians([0, 40, -100, 170]))


def late(samples, delays):
    turns = np.outer(delays, fft.fftfreq(samples.shape[1]))
    return fft.ifft(fft.fft(samples) * np.exp(-2j * np.pi * turns)).astype(np.complex64)


def heard(bearing_deg, source, snr_db, delays=DELAYS, seed=1):
    steering = PHASES * (1 if bearing_deg is None else scenes.line(4, bearing_deg))
    arrived = late(10 ** (snr_db / 20) * steering[:, None] * source, delays)
    return arrived + scenes.noise(random(seed), arrived.shape)


def shifted(kind, cycles, count=1 << 18, oversampling=1):
    source = scenes.waveform(random(7), kind, count, oversampling)
    return source * np.exp(2j * np.pi * cycles * np.arange(count))


def as_signs(samples):
    return np.sign(samples.real) + 1j * np.sign(samples.imag)


@pytest.fixture(scope="module")
def calibration():
    return onebit_doa.calibrate(heard(None, scenes.noise(random(0), 1 << 19), 10))


@pytest.mark.parametrize(("snr_db", "oversampling"), [(10, 1), (-5, 1), (25, 1), (10, 4)])
def test_delays_and_phases_are_measured(snr_db, oversampling):
    delays = [0, 0.3, -17.45, 99_999.2]
    found = onebit_doa.calibrate(
        heard(None, scenes.noise(random(0), 1 << 19, oversampling), snr_db, delays)
    )
    assert (
        np.abs(np.subtract(found.delays_samples, delays)) <= 2 * np.array(found.delays_ci95_samples)
    ).all()
    assert max(found.delays_ci95_samples) < 0.05
    assert np.abs(np.angle(np.exp(1j * np.radians(found.phases_deg)) / PHASES, deg=True)).max() < 2
    assert found.version == 3


@pytest.mark.parametrize("signs", [False, True])
@pytest.mark.parametrize(
    ("kind", "cycles", "oversampling", "snr_db"),
    [("tone", 0.2379, 1, 5), ("fm", -0.31, 1, 20), ("gaussian", 0, 1, 5), ("gaussian", 0.3, 4, 0)],
)
def test_one_calibration_holds_across_the_band(
    calibration, kind, cycles, oversampling, snr_db, signs
):
    samples = heard(20, shifted(kind, cycles, oversampling=oversampling), snr_db)
    records = onebit_doa.estimate(
        as_signs(samples) if signs else samples, calibration=calibration, window=8192
    )
    assert scenes.coverage(records, 20) > 0.85
    assert np.median([record.ci95_deg for record in records]) < 0.8
    assert scenes.share(records, "poor_fit") < 0.15


@pytest.mark.parametrize("signs", [False, True])
def test_it_holds_in_every_channel_and_is_not_applied_twice(calibration, signs, tmp_path):
    samples = heard(20, shifted("tone", 0.3876), -12) + heard(
        -35, shifted("tone", -0.2624), -12, seed=2
    )
    settings = {"sample_rate": 1e6, "survey": True, "channel_bandwidth": 25e3, "window": 1024}
    records = onebit_doa.estimate(
        as_signs(samples) if signs else samples,
        calibration=calibration,
        record=tmp_path / "x.1bit",
        **settings,
    )
    for offset_hz, bearing_deg in ((400e3, 20), (-250e3, -35)):
        own = [record for record in records if record.offset_hz == offset_hz]
        assert len(own) == 7
        assert np.abs(scenes.errors_deg(own, bearing_deg)).max() < 1.5
    assert list(onebit_doa.stream(tmp_path / "x.1bit", calibration=calibration)) == records


def test_a_calibration_given_after_the_channels_were_cut(tmp_path):
    delays = [0, 0.3, -0.4, 1.2]
    calibration = onebit_doa.calibrate(heard(None, scenes.noise(random(0), 1 << 18), 10, delays))
    settings = {
        "sample_rate": 1e6,
        "channel_offset": 400e3,
        "channel_bandwidth": 10e3,
        "window": 512,
    }
    onebit_doa.estimate(
        heard(20, shifted("tone", 0.3876), -12, delays), record=tmp_path / "x.1bit", **settings
    )
    records = list(onebit_doa.stream(tmp_path / "x.1bit", calibration=calibration))
    assert np.abs(scenes.errors_deg(records, 20)).max() < 1.5


def test_a_narrow_signal_is_said_to_tell_no_delay(tmp_path):
    np.save(tmp_path / "x.npy", heard(None, shifted("tone", 0.1), 10, [0, 0.3, 0, 0]))
    done = command("calibrate x.npy --output c.json", cwd=tmp_path)
    assert "too narrow" in done.stderr
    stored = json.loads((tmp_path / "c.json").read_text())
    assert (stored["version"], stored["delays_samples"]) == (3, [])


@given(CUTS)
def test_the_aligner_is_the_same_however_it_is_chunked_and_on_bits(cuts):
    samples = scenes.noise(random(0), (3, 3000))
    stream = stream_of(0, 3, delays_samples=(0, 70, -5))
    chunks = pieces(Samples(stream, 0, scenes.buffers_of(samples)), cuts)
    expected = np.array([samples[0, 5:-70], samples[1, 75:], samples[2, :-75]])
    for blocks in ([Aligner(), Limiter()], [Limiter(), Aligner()]):
        outputs = scenes.run_blocks(blocks, [chunk.cut(0, chunk.count) for chunk in chunks])
        assert outputs[0].start == 5
        assert (as_signs(expected) == np.vstack([each.values() for each in outputs]).T).all()


def test_the_fractional_filter_delays_a_band_limited_signal():
    samples = np.tile(shifted("gaussian", 0.2, 8192, 4), (2, 1)).astype(np.complex64)
    chunk = Samples(
        stream_of(0, 2, delays_samples=(0, 3.4)), 0, scenes.buffers_of(late(samples, [0, 3.4]))
    )
    (out,) = Aligner().process(chunk)
    assert out.values().T[1, 500:-500] == pytest.approx(
        samples[1, out.start :][: out.count][500:-500], abs=0.01
    )


def apart(lags, count=900_000, snr_db=5, oversampling=1, cycles=0.0):
    source = shifted("gaussian", cycles, count + max(lags), oversampling)
    whole = 10 ** (snr_db / 20) * scenes.line(4, 20)[:, None] * source
    rows = np.array([whole[k, max(lags) - lag :][:count] for k, lag in enumerate(lags)])
    return (rows + scenes.noise(random(3), rows.shape)).astype(np.complex64)


@pytest.mark.parametrize("lags", [(0, 3001, 7013, 4507), (90_000, 0, 90_001, 170_000)])
def test_receivers_that_start_apart_are_hinted_at_and_aligned(lags, tmp_path):
    np.save(tmp_path / "x.npy", apart(lags))
    assert (
        f"{lags[1] - lags[0]}, "
        in command("replay x.npy", cwd=tmp_path).stderr.partition("add --align")[0]
    )
    command("convert x.npy x.1bit", cwd=tmp_path)
    live = command("replay x.npy --align --record y.1bit", cwd=tmp_path)
    assert len(live.records) >= 40
    assert {(round(record["bearing_deg"]), *record["flags"]) for record in live.records} == {(20,)}
    assert command("replay x.1bit --align", cwd=tmp_path).stdout == live.stdout
    assert command("replay y.1bit", cwd=tmp_path).stdout == live.stdout


@pytest.mark.parametrize(
    ("element", "slip", "oversampling", "at"),
    [(2, 1, 1, 400_000), (0, 512, 1, 409_500), (3, 1, 3, 404_000), (1, 20_000, 1, 30_000)],
)
def test_a_slip_is_a_gap_and_no_bearing_comes_from_across_it(element, slip, oversampling, at):
    samples = apart((0, 30, 700, 45), oversampling=oversampling, cycles=0.2)
    samples[element, at:-slip] = samples[element, at + slip :].copy()
    records = onebit_doa.estimate(samples[:, :-slip], align=True, window=4096)
    found = [record for record in records if not set(record.flags) - {"gap"}]
    assert np.abs(scenes.errors_deg(found, 20)).max() < 1
    assert len(found) > 190
    assert at < 100_000 or sum("gap" in record.flags for record in records) == 1
    chunks = np.array_split(samples[:, :-slip], 37, axis=1)
    assert list(onebit_doa.stream(chunks, align=True, window=4096)) == records


def test_a_keyed_source_makes_no_gap_and_a_carrier_is_not_trusted(caplog):
    samples = apart((0, 30, 700, 45))
    quiet = np.arange(samples.shape[1]) // 100_000 % 2 == 1
    samples[:, quiet] = scenes.noise(random(4), (4, quiet.sum()))
    assert scenes.share(onebit_doa.estimate(samples, align=True), "gap") == 0
    records = onebit_doa.estimate(
        scenes.receive(scenes.line(4, 20), 5, 100_000, kind="tone"), align=True
    )
    assert scenes.share(records, "uncalibrated") == 1
    assert "wide enough" in caplog.text


@pytest.mark.parametrize("seed", range(3))
def test_a_busy_band_is_not_taken_for_lags(seed, caplog):
    samples = bands.receive(bands.scattered(np.linspace(10, 30, 20), seed=seed), 0.12, seed=seed)
    channel = {"sample_rate": 2.4e6, "channel_bandwidth": 12.5e3, "channel_offset": 1.17e6}
    with caplog.at_level("INFO"):
        for align in (False, True):
            onebit_doa.estimate(samples, radius=0.4, window="20ms", align=align, **channel)
    assert "at a lag" not in caplog.text
    assert "aligned the channels" not in caplog.text


@pytest.mark.parametrize("seed", range(2))
def test_the_limiters_regrowth_beside_a_strong_signal_does_not_blur_its_lags(seed):
    symbols = signal.resample_poly(scenes.waveform(random(seed), "qpsk", 1 << 16), 2, 1)
    delays = [0, 288.2, -0.4, 682.3]
    found = onebit_doa.calibrate(heard(20, symbols, 25, delays), pilot_bearing=20)
    assert found.delays_samples == pytest.approx(delays, abs=0.15)


def test_a_long_lag_is_taken_out_though_its_last_sample_is_not_known():
    found = onebit_doa.calibrate(apart((0, 3000, 0, 0), 1 << 18, oversampling=64))
    assert found.delays_samples == pytest.approx([0, 3000, 0, 0], abs=8)


@pytest.mark.skipif(not SHARED.exists(), reason="needs the shared recordings")
@pytest.mark.parametrize("name", ["signal7", "signal20"])
def test_the_real_recordings_whose_channels_are_out_of_step(name):
    path, truth = SHARED / f"data/nflopnet/{name}.mat", [0, 288, 413, 0, 682, 0, 0, 0, 0]
    assert "channels 1, 2, 4 agree with channel 0's only at a lag" in command("replay", path).stderr
    done = command("replay --align", path)
    lags = done.stderr.partition("late by ")[2].partition(" samples")[0].split(", ")
    assert [abs(int(lag)) for lag in lags] == truth
    assert not any({"bad_channel", "uncalibrated"} & {*record["flags"]} for record in done.records)
    assert np.abs(onebit_doa.calibrate(path).delays_samples) == pytest.approx(truth, abs=0.6)
