import numpy as np
import pytest
from hypothesis import given
from scipy import signal

import onebit_doa
from blocks.channel_filter import ChannelFilter, design_taps
from blocks.core.messages import Samples
from blocks.core.stream import Channel, Stream
from tests import scenes
from tests.blocks.test_kernels import CUTS, pieces
from tests.scenes import random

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


@given(CUTS)
def test_it_equals_a_direct_convolution_however_it_is_chunked(cuts):
    samples = scenes.noise(random(0), (2, 3000))
    stream = Stream(0, 2, RATE_HZ, channel=Channel(1e3, 12.5e3))
    outputs = scenes.run_blocks(
        [ChannelFilter()], pieces(Samples(stream, 0, scenes.lanes_of(samples)), cuts)
    )
    found = np.hstack([output.to_complex() for output in outputs])
    direct = signal.convolve(samples, design_taps(RATE_HZ, 1e3, 12.5e3)[None, ::-1], "same")
    assert found == pytest.approx(
        direct[:, 15 * outputs[0].start :: 15][:, : found.shape[1]], abs=1e-5
    )
    assert found.shape[1] > 180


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


def test_signs_are_refused():
    samples = scenes.noise(random(0), (4, 9000))
    with pytest.raises(onebit_doa.InputError, match="already 1-bit"):
        onebit_doa.estimate(np.sign(samples.real) + 1j * np.sign(samples.imag), **CHANNEL)
