"""Samples that a user is given lie at the frequency that is stated for them."""

import json

import numpy as np
import pytest
import sigmf

import onebit_doa
from tests import scenes
from tests.support import ROOT, command, refusal

RELEASED = ROOT / "tests/replay_data/fixtures/e118035"
RATE_HZ, CENTRE_HZ, CHANNEL_RATE_HZ = 120e3, 446.1e6, 120e3 / 7
TONES = {25_700: 40, -38_700: 200, 2_900: 310}  # the bearing of each offset
ARRAY = "--array uca --radius 0.37"


@pytest.fixture(scope="module")
def wide(tmp_path_factory):
    times_s = np.arange(48_000) / RATE_HZ
    samples = scenes.noise(scenes.random(0), (5, len(times_s)))
    for offset_hz, bearing_deg in TONES.items():
        tone = 0.3 * np.exp(2j * np.pi * offset_hz * times_s)
        samples = samples + np.outer(scenes.circle(5, bearing_deg, 0.37), tone)
    np.save(path := tmp_path_factory.mktemp("wide") / "wide.npy", samples.astype(np.complex64))
    return f"{path} --sample-rate {RATE_HZ} --frequency {CENTRE_HZ} {ARRAY} --window 100ms"


def peak_hz(samples, rate_hz):
    """Of [element, time]."""
    powers = (np.abs(np.fft.fft(samples, 1 << 16)) ** 2).sum(axis=0)
    return np.fft.fftfreq(1 << 16, 1 / rate_hz)[powers.argmax()]


def tone_by_sigmf(path):
    """Its offset from the radio's centre, as another program would find it."""
    recording = sigmf.fromfile(path)
    from_centre_hz = recording.get_captures()[0]["core:frequency"] - CENTRE_HZ
    return from_centre_hz + peak_hz(recording.read_samples().T, recording.sample_rate)


@pytest.mark.parametrize(
    ("channel_hz", "tone_hz"), [(25e3, 25_700), (-37.5e3, -38_700), (2e3, 2900)]
)
def test_a_lone_channel(wide, tmp_path, channel_hz, tone_hz):
    cut = f"convert {wide} --channel-offset {channel_hz} --channel-bandwidth 12.5k"
    pair, signs = tmp_path / "a.sigmf-meta", tmp_path / "a.1bit"
    command(cut, pair)
    command(cut, signs)
    assert tone_by_sigmf(pair) == pytest.approx(tone_hz, abs=2)
    assert channel_hz + peak_hz(onebit_doa.read(signs), CHANNEL_RATE_HZ) == pytest.approx(
        tone_hz, abs=2
    )
    assert onebit_doa.read(pair) == pytest.approx(onebit_doa.read(signs), abs=1e-4)
    from_pair, from_signs = ([r.bearing_deg for r in onebit_doa.stream(p)] for p in (pair, signs))
    assert from_pair == pytest.approx(from_signs, abs=1e-6)


@pytest.mark.parametrize("channels", ["--survey", "--channel-offset 25k,-37.5k"])
def test_one_channel_of_a_bank(wide, tmp_path, channels):
    bank, pair = tmp_path / "bank.1bit", tmp_path / "a.sigmf-meta"
    command(f"convert {wide} {channels} --channel-bandwidth 12.5k", bank)
    command("convert --channel-offset -38k", bank, pair)
    assert tone_by_sigmf(pair) == pytest.approx(-38_700, abs=2)
    samples = onebit_doa.read(bank, channel_offset="25k", start_sample=1001)
    assert peak_hz(samples, CHANNEL_RATE_HZ) == pytest.approx(700, abs=2)
    records = list(onebit_doa.stream(pair))
    assert {r.frequency_hz for r in records} == {CENTRE_HZ - 37.5e3}
    assert [r.bearing_deg for r in records] == pytest.approx([200] * 3, abs=2)
    assert "choose one with --channel-offset" in refusal("convert --force", bank, pair)
    with pytest.raises(onebit_doa.InputError, match="that channel was not recorded"):
        onebit_doa.read(bank, channel_offset="300k")


def test_what_a_release_recorded(tmp_path):
    for name in ("version4-tone.1bit", "tone.sigmf-meta", "version2-tones.1bit"):
        samples = onebit_doa.read(RELEASED / name, channel_offset=25e3)
        assert peak_hz(samples, CHANNEL_RATE_HZ) == pytest.approx(700, abs=2)
        command("convert --force --channel-offset 25k", RELEASED / name, tmp_path / "a.sigmf-meta")
        assert tone_by_sigmf(tmp_path / "a.sigmf-meta") == pytest.approx(25_700, abs=2)


def test_a_narrower_channel_is_cut_from_a_recorded_one_where_it_is_asked_for(tmp_path):
    line = "convert --channel-offset 500 --channel-bandwidth 1k"
    command(line, RELEASED / "version4-tone.1bit", tmp_path / "a.sigmf-meta")
    assert tone_by_sigmf(tmp_path / "a.sigmf-meta") == pytest.approx(25_700, abs=5)


def test_conjugating_a_recorded_channel_mirrors_it_about_its_centre(tmp_path):
    samples = onebit_doa.read(path := RELEASED / "version4-tone.1bit", conjugate=True)
    assert peak_hz(samples, CHANNEL_RATE_HZ) == pytest.approx(-700, abs=2)
    for name in ("a.1bit", "a.sigmf-meta"):
        assert "too late" in refusal("convert --conjugate", path, tmp_path / name)


def test_a_whole_band_stays_signs(wide, tmp_path):
    command(f"convert {wide}", pair := tmp_path / "a.sigmf-meta")
    assert json.loads(pair.read_text())["global"]["core:datatype"] == "ci8"
    assert set(np.fromfile(tmp_path / "a.sigmf-data", np.int8)) == {-1, 1}
