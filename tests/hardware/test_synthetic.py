import numpy as np
import pytest
from scipy import stats

import onebit_doa
from blocks.core.layout import Layout
from hardware.busy_band import BusyBand
from hardware.scene import Renderer, Scene
from tests import scenes
from tests.streams import stream_of


def render(count=200_000, **scene):
    return np.array(Renderer(Scene(**scene), stream_of(0, 4).geometry, 1e6).render(0, count))


@pytest.mark.parametrize("waveform", ["gaussian", "tone", "fm", "qpsk"])
@pytest.mark.parametrize("oversampling", [1, 3])
def test_the_covariance_is_the_papers(waveform, oversampling):
    samples, steering = (
        render(true_snr_db=3, waveform=waveform, oversampling=oversampling),
        scenes.line(4, 20),
    )
    expected = 10**0.3 * np.outer(steering, steering.conj()) + np.eye(4)
    assert samples @ samples.conj().T / (2 * samples.shape[1]) == pytest.approx(expected, abs=0.04)


def test_the_noise_is_white_normal_and_seeded():
    values = render(true_snr_db=-100).view(np.float32).ravel()
    assert stats.kstest(values, "norm").pvalue > 0.01
    assert max(abs(np.mean(values[lag:] * values[:-lag])) for lag in range(1, 9)) < 0.003
    assert np.array_equal(render(9, seed=1), render(9, seed=1))
    assert not np.array_equal(render(9, seed=1), render(9, seed=2))


@pytest.mark.parametrize("waveform", ["gaussian", "qpsk"])
def test_chunking_changes_no_sign(waveform):
    scene = Scene(
        waveform=waveform,
        sweep_rate=900,
        on_off=(1e-3, 1e-3),
        oversampling=3,
        echo_bearing=5,
        second_bearing=-9,
        comparator_hysteresis=0.5,
    )
    whole, pieces = (Renderer(scene, stream_of(0, 4).geometry, 1e6) for _ in range(2))
    parts = [pieces.render(start, count) for start, count in [(0, 1), (1, 700), (701, 4299)]]
    assert np.array_equal(np.hstack(parts), whole.render(0, 5000))


def test_comparator_and_element_errors():
    assert 0.1 < np.abs(render(comparator_offset=0.5).mean(axis=1).view(np.float32)).max() < 0.51
    signs = render(true_snr_db=-100, comparator_hysteresis=1).real
    assert np.mean(signs[:, 1:] != signs[:, :-1]) == pytest.approx(stats.norm.sf(0.5), abs=0.005)
    gains = (
        render(99, true_snr_db=90, gain_error_db=3, phase_error=20)[:, 0]
        / render(99, true_snr_db=90)[:, 0]
    )
    assert 0.5 < np.abs(20 * np.log10(np.abs(gains))).max() < 3.01
    assert 3 < np.abs(np.angle(gains, deg=True)).max() < 20.1


def test_a_moving_source_that_switches_is_tracked_through_north():
    scene = {
        "array": "uca",
        "elements": 5,
        "true_bearing": 340,
        "sweep_rate": 5,
        "on_off": "2s:500ms",
        "true_snr_db": -5,
    }
    records = list(
        onebit_doa.stream(
            "synthetic", realtime=False, sample_rate=102_400, window="50ms", duration=10, **scene
        )
    )
    times = 0.05 * np.arange(200) + 0.025
    assert [record.detected for record in records] == list(times % 2.5 < 2)
    heard = [
        (record, 340 + 5 * time)
        for record, time in zip(records, times, strict=True)
        if record.detected
    ]
    raw, tracked = np.array([(r.bearing_deg - truth, r.track_deg - truth) for r, truth in heard]).T
    assert scenes.rms((tracked + 180) % 360 - 180) < 0.7 * scenes.rms((raw + 180) % 360 - 180) < 0.7


def test_a_busy_band_is_the_same_however_it_is_cut_and_its_truth_is_what_a_survey_finds():
    band = BusyBand(12, 0, stream_of(0, 5, 600e3, layout=Layout("uca", 0.4)))
    whole = band.render(0, 400_000)
    assert band.render(12_345, 777) == pytest.approx(whole[:, 12_345:][:, :777], abs=1e-5)
    noisy = whole + scenes.noise(scenes.random(0), whole.shape)
    survey = {"survey": True, "channel_bandwidth": 3125, "window": "all"}
    records = onebit_doa.estimate(noisy, radius=0.4, sample_rate=600e3, **survey)
    assert len(records) >= 8
    for record in records:
        assert abs(scenes.errors_deg([record], band.bearing_of(record))[0]) < 2 * record.ci95_deg


def test_the_busy_bands_talkers_share_channels_and_stay_put_through_a_retune():
    stream = stream_of(0, 5, 2.4e6, 433e6, layout=Layout("uca", 0.4))
    before, after = (BusyBand(20, 0, stream, hz)._emitters for hz in (0, 100e3))
    centres = [each.centre_bin for each in before]
    assert len(centres) - len(set(centres)) == 2
    moves_hz = [
        (one.centre_bin - other.centre_bin) % 12288 / 12288 * 2.4e6
        for one, other in zip(before, after, strict=True)
    ]
    assert moves_hz == pytest.approx([100e3] * 20, abs=400)
    assert [each.bearing_deg for each in before] == [each.bearing_deg for each in after]
