import numpy as np
import pytest
from hypothesis import given
from scipy import signal

import onebit_doa
from blocks import cmle
from blocks.channeliser import Channeliser
from blocks.core.band import Band
from blocks.core.chunks import Samples
from blocks.estimation.weights.table import table_of
from blocks.filters import response
from blocks.filters.turns import turns_of
from blocks.kernels.bank import LongTransform, fill_spectra
from blocks.kernels.fourier import Plan, transform
from blocks.kernels.lanes import LANES, as_rows, new_rows
from tests import scenes
from tests.blocks.test_kernels import CUTS, pieces
from tests.scenes import random
from tests.streams import stream_of

RATE_HZ = 240e3
CHANNEL = {
    "sample_rate": RATE_HZ,
    "channel_offset": -40e3,
    "channel_bandwidth": 12.5e3,
    "window": 2048,
}


def emitter(bearing, offset_hz, level_db, kind, spacing=0.5, count=2_000_000):
    baseband = scenes.waveform(random(abs(bearing)), kind, count, 32) if kind else 1.4
    shifted = baseband * np.exp(2j * np.pi * offset_hz / RATE_HZ * np.arange(count))
    return 10 ** (level_db / 20) * scenes.line(4, bearing, spacing)[:, None] * shifted


def convolved(samples, band, channel):
    """The plain filter: every output of the full convolution, from input 0 on."""
    taps = response.low_pass(band.width_hz(channel) / RATE_HZ)
    lags = np.arange(len(taps)) - len(taps) // 2
    taps = taps * np.exp(2j * np.pi * band.sampled_cycles[channel] * lags)
    return signal.convolve(samples, taps[None], "same")[:, :: band.decimation]


def cut(samples, band, cuts=(), start=0, **stream):
    buffers = [samples.T[..., None]] if np.isrealobj(samples) else scenes.buffers_of(samples)
    whole = Samples(stream_of(0, len(samples), RATE_HZ, due_band=band, **stream), start, buffers)
    outputs = scenes.run_blocks([Channeliser()], pieces(whole, cuts))
    found = np.vstack([output.values() for output in outputs]).T
    return found, range(outputs[0].start, outputs[0].start + found.shape[1]), outputs


@given(CUTS)
def test_it_equals_a_direct_convolution_however_it_is_chunked(cuts):
    samples, band = scenes.noise(random(0), (2, 3000)), Band(RATE_HZ, 12.5e3, (1e3,))
    found, indices, _ = cut(samples, band, cuts)
    assert found == pytest.approx(convolved(samples, band, 0)[:, indices], abs=1e-5)
    assert indices == range(8, 193)  # those of the released filter
    assert (found == cut(samples, band)[0]).all()


@pytest.mark.parametrize(
    "band",
    [
        Band(RATE_HZ, 1466.0, (-51_234.5,)),  # 131 to 1, a prime
        Band(RATE_HZ, 200e3, (9e3,)),  # 1 to 1
        Band(RATE_HZ, 30e3, (-70e3,)),
        Band(RATE_HZ, 10e3, (-7e3,), real_at_hz=-60e3),
        Band(RATE_HZ, 12.5e3, (-113e3, 20e3, 77_777.0)),
        Band(RATE_HZ, 20e3, (-50e3, 31e3), listed_widths_hz=(20e3, 1.5e3)),
        Band(RATE_HZ, 9e3, raster_from_hz=12e3, raster_count=12),
        Band(RATE_HZ, 2850, (-113e3, 20e3)),  # its decimation is the prime 67
        Band(RATE_HZ, 10e3, (-7e3, 30e3), real_at_hz=-60e3),
    ],
    ids=str,
)
def test_every_channel_of_a_bank_is_that_filter_with_its_level(band):
    samples = scenes.noise(random(0), (3, 40_000))
    samples = samples if band.real_at_hz is None else samples.real.copy()
    found, indices, outputs = cut(samples, band, (777, 9000))
    found = found.reshape(band.count, 3, -1) * np.exp(-2j * np.pi * turns_of(band, indices))
    plain = np.array([convolved(samples, band, c)[:, indices] for c in range(band.count)])
    assert np.abs(found - plain).max() < 2e-5
    if band.is_bank:
        levels = np.hstack([output.levels for output in outputs])
        cell = np.abs(plain[..., 64 - indices.start % 64 :][..., :64]) ** 2
        assert levels[:, 1] == pytest.approx(cell.mean(axis=(1, 2)), rel=1e-3)


@pytest.mark.parametrize("offsets_hz", [(-100e3,), (-100e3, 20e3)])
def test_fractions_of_a_sample_are_removed_across_the_channel(offsets_hz):
    times = np.arange(20_000) - np.array([[0.9], [0], [-0.35]])  # late by these
    tones = sum(np.exp(2j * np.pi * hz / RATE_HZ * times) for hz in (-104e3, -99e3, -95e3))
    found, *_ = cut(
        tones.astype(np.complex64),
        Band(RATE_HZ, 12.5e3, offsets_hz),
        channel_map=(1, 2, 0),
        delays_samples=(0, -0.35, 0.9),
    )
    assert np.abs(found[1]).max() > 2
    assert np.abs(found[:3] - found[1]).max() < 1e-3


@pytest.mark.parametrize("widths", [0.75, 0.8, 0.9, 1.3, 7.01])
def test_the_stopband_is_88_db_down(widths):
    tone = np.exp(2j * np.pi * (20e3 + widths * 5e3) / RATE_HZ * np.arange(30_000))
    found, *_ = cut(np.tile(tone.astype(np.complex64), (2, 1)), Band(RATE_HZ, 5e3, (20e3,)))
    assert 20 * np.log10(np.abs(found).max()) < -88


def test_no_output_hears_across_a_gap():
    samples = scenes.receive(scenes.line(4, 10), 0, 400_000)
    samples[2, 150_000:150_010] = np.nan
    records = onebit_doa.estimate(samples, **CHANNEL | {"channel_offset": [-40e3, 30e3]})
    after = [record for record in records if "gap" in record.flags]
    assert [record.offset_hz for record in after] == [-40e3, 30e3]
    assert after[0].sample == -(-(150_010 + 110) // 15)


def test_a_neighbour_40_db_stronger_does_not_move_the_bearing():
    alone = emitter(25, -40e3, -5, "gaussian") + scenes.noise(random(9), (4, 2_000_000))
    quiet = onebit_doa.estimate(alone, **CHANNEL)
    crowded = onebit_doa.estimate(alone + emitter(-50, 10e3, 35, "gaussian"), **CHANNEL)
    assert all(
        abs(a.bearing_deg - b.bearing_deg) < a.ci95_deg for a, b in zip(quiet, crowded, strict=True)
    )
    assert abs(scenes.errors_deg(crowded, 25).mean()) < 0.1


def test_a_carrier_at_the_channels_centre_is_steered_at_its_own_frequency():
    # At a centre of 200 kHz, half a wavelength there is 0.4 at the channel's 160 kHz.
    samples = emitter(25, -40e3, -5, None, spacing=0.4) + scenes.noise(random(9), (4, 2_000_000))
    records = onebit_doa.estimate(samples, frequency=200e3, spacing="749.48m", **CHANNEL)
    assert abs(scenes.errors_deg(records, 25).mean()) < 0.1


def test_each_listed_channel_steers_at_its_own_frequency_with_one_table(monkeypatch):
    # Half a wavelength at 200 kHz is 0.25 at 100 kHz and 0.45 at 180 kHz.
    samples = emitter(25, -100e3, 0, None, spacing=0.25) + emitter(
        -50, -20e3, 0, None, spacing=0.45
    )
    asked = set()
    monkeypatch.setattr(cmle, "table_of", lambda each, _: asked.add(each) or table_of(each))
    records = onebit_doa.estimate(
        samples + scenes.noise(random(9), samples.shape),
        frequency=200e3,
        spacing="749.48m",
        **CHANNEL | {"channel_offset": "-100k,-20k,50k"},
    )
    low, high, silent = (records[n::3] for n in range(3))
    assert abs(scenes.errors_deg(low, 25).mean()) < 0.1
    assert abs(scenes.errors_deg(high, -50).mean()) < 0.1
    assert {(r.frequency_hz, r.bandwidth_hz, r.emitter) for r in low} == {(100e3, 12.5e3, 0)}
    assert sum(record.detected for record in silent) <= 1
    assert len(asked) == 1
    plain = onebit_doa.bound(4, 25, np.mean([r.snr_db for r in low]), 2048, spacing=0.25)
    assert np.mean([r.pcrlb_deg for r in low]) == pytest.approx(plain.pcrlb_deg, rel=0.1)


def test_a_channel_is_cut_from_signs():
    samples = emitter(25, -40e3, -15, "gaussian") + emitter(-50, 10e3, -5, "gaussian")
    samples += scenes.noise(random(9), samples.shape)
    records = onebit_doa.estimate(np.sign(samples.real) + 1j * np.sign(samples.imag), **CHANNEL)
    assert scenes.coverage(records, 25) > 0.85
    assert max(record.ci95_deg for record in records) < 2
    assert {(r.offset_hz, r.frequency_hz, r.emitter) for r in records} == {(-40e3, None, 0)}


@pytest.mark.parametrize("length", [1, 2, 3, 8, 45, 64, 80, 97, 153, 101, 2 * 307, 1531])
def test_the_transform_of_each_lane_is_numpys(length):
    values = scenes.noise(random(length), (length, LANES))
    found = new_rows(length)
    transform(Plan.of(length), as_rows(values), found)
    expected = as_rows(np.fft.fft(values.astype(complex), axis=0))
    assert found == pytest.approx(expected, abs=3e-6 * length**0.5)


@pytest.mark.parametrize("length", [7, 80, 17 * 17, 80 * 153, 80 * 307, 100 * 1531])
def test_a_long_transform_is_numpys(length):
    samples = scenes.noise(random(length), (2, 5 + length + LANES)).astype(np.complex64)
    long, spectra = LongTransform.of(length), np.empty((2, length + LANES), np.complex64)
    for _ in range(30):  # whatever gathers in the spare lanes must stay there
        fill_spectra(long, samples, 5, spectra)
    expected = np.fft.fft(samples[:, 5 : 5 + length].astype(complex))
    assert np.abs(spectra[:, :length] - expected).max() < 5e-6 * length**0.5
