"""A setting is used or refused, and a file's name says what it holds."""

import numpy as np
import pytest

import onebit_doa
from tests.support import ROOT, command, refusal

SWEEP = ROOT / "replay_data/samples/sweep.1bit"


@pytest.mark.parametrize(
    ("keyword", "remedy"),
    [
        ("comparator_offset", "drop it"),
        ("phase_error", "drop it"),
        ("true_snr_db", "did you mean `snr_db`"),
        ("true_bearing", "did you mean `bearing`"),
        ("samples", "did you mean `window`"),
    ],
)
def test_the_bound_refuses_what_it_would_ignore(keyword, remedy):
    with pytest.raises(onebit_doa.InputError, match=f"`{keyword}` has no effect.*{remedy}"):
        onebit_doa.bound(elements=4, **{keyword: 3})
    with pytest.raises(onebit_doa.InputError, match=f"`{keyword}` has no effect"):
        onebit_doa.model(elements=4, **{keyword: 3})


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("calibrate synthetic --survey --channel-bandwidth 25k", "did you mean --channel-offset?"),
        ("bound --true-snr-db 3", "did you mean --snr-db?"),
        ("run synthetic --snr-db 3", "did you mean --true-snr-db?"),
        ("run synthetic --gain 30", "is for a SoapySDR radio or a KrakenSDR"),
        ("run kraken:127.0.0.1 --antenna RX2", "is for a SoapySDR radio"),
        ("run synthetic --echo-db -3", "no effect without --echo-bearing"),
        ("demo --survey --true-bearing 30", "no effect beside --busy-band"),
        ("run synthetic --heading-error 3", "no effect without --heading"),
        ("run synthetic --record-size 1GB", "add --record"),
        (f"replay {SWEEP} --bit-order msb", "is for packed bits"),
    ],
)
def test_a_command_names_the_option_that_was_meant(line, words):
    assert words in refusal(line)


@pytest.mark.parametrize(
    "option",
    [
        "--bit-layout qi",
        "--bit-layout planar",
        "--bit-order msb",
        "--sample-type bits",
        "--sample-type cs16",
    ],
)
def test_complex_samples_refuse_another_way_to_read_them(option, tmp_path):
    np.save(capture := tmp_path / "a.npy", onebit_doa.simulate(samples=100))
    assert f"drop {option.split()[0]}" in refusal(f"replay {option}", capture)


def test_one_settings_file_still_serves_every_command(tmp_path):
    (config := tmp_path / "a.toml").write_text("elements = 4\ntrue_snr_db = 3\ngain = 30\n")
    assert command("bound --config", config).records == command("bound --elements 4").records


def test_no_seed_gives_new_samples_each_time():
    def twice(**settings):
        return [onebit_doa.simulate(samples=100, **settings) for _ in range(2)]

    assert np.array_equal(*twice())
    assert not np.array_equal(*twice(seed=None))
    assert not np.array_equal(*twice(seed=np.random.default_rng(0)))


@pytest.mark.parametrize(
    ("line", "remedy"),
    [
        (f"replay {SWEEP} --output report.pdf", "--plot"),
        (f"replay {SWEEP} --output clip.WAV", "end the name in"),
        (f"replay {SWEEP} --record clip.wav", ".1bit"),
        (f"replay {SWEEP} --record clip.mp3", ".1bit"),
        ("run synthetic --output bits.1bit", "--record"),
        ("bound --output bound.xlsx", "end the name in"),
        ("calibrate synthetic --output cal.png", "--plot"),
        ("locate synthetic --output fixes.gpx", "end the name in"),
    ],
)
def test_no_file_is_named_as_what_it_is_not(line, remedy, tmp_path):
    assert remedy in refusal(line, cwd=tmp_path)
    assert not list(tmp_path.iterdir())
