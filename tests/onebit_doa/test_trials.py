"""Independent trials, as [trial, element, snapshot]."""

import numpy as np
import pytest
from msgspec.structs import replace

import onebit_doa
from onebit_doa import InputError
from tests import scenes


def wandering(trials, count=1000, kind="gaussian"):
    truths_deg = scenes.random(0).uniform(-3, 3, trials)
    samples = [
        scenes.receive(scenes.line(4, truth), 5, count, seed, kind)
        for seed, truth in enumerate(truths_deg)
    ]
    return np.array(samples), truths_deg


def test_bearings_that_differ_a_little_are_no_fading():
    samples, truths_deg = wandering(200)
    records = onebit_doa.estimate(samples, window=1000)
    assert [record.sample for record in records] == list(range(0, 200_000, 1000))
    assert scenes.share(records, "fading") == 0
    errors_deg = np.array([record.bearing_deg for record in records]) - truths_deg
    widths_deg = np.array([record.ci95_deg for record in records])
    assert np.mean(np.abs(errors_deg) < widths_deg) > 0.9
    assert np.median(widths_deg) < 3 * scenes.rms(errors_deg)


@pytest.mark.parametrize(
    ("settings", "length"),
    [
        ({}, 6000),
        ({"window": 2500, "sources": "auto"}, 6000),
        (
            {"sample_rate": 1e5, "channel_offset": 1e3, "channel_bandwidth": 4e4, "window": 999},
            3000,
        ),
    ],
)
def test_each_trial_is_estimated_as_if_alone(settings, length):
    samples, _ = wandering(4, 6000, "fm")
    alone = [
        replace(record, sample=record.sample + number * length)
        for number, trial in enumerate(samples)
        for record in onebit_doa.estimate(trial, **settings)
    ]
    assert onebit_doa.estimate(samples, **settings) == alone
    assert onebit_doa.estimate(list(samples), **settings) == alone


def test_a_matrix_with_a_third_axis_is_still_one_stream():
    samples = scenes.receive(scenes.line(4, 20), 5, 2000)
    expected = onebit_doa.estimate(samples, window=1000)
    pairs = np.stack([samples.real, samples.imag], axis=-1)
    for same in (pairs, samples[None], samples[:, None], samples[..., None]):
        assert onebit_doa.estimate(same, window=1000) == expected


def test_advice_is_given_once(caplog):
    samples, _ = wandering(5)
    samples[:, 2] = 1 + 1j
    for _ in range(2):
        onebit_doa.estimate(samples, window=1000)
    assert sum("stuck" in message for message in caplog.messages) == 2


def test_simulated_trials_are_independent_and_repeat():
    settings = {"trials": 300, "samples": 500, "true_bearing": -10}
    samples = onebit_doa.simulate(**settings)
    assert (samples.shape, samples.dtype) == ((300, 4, 500), np.complex64)
    assert (samples == onebit_doa.simulate(**settings)).all()
    assert (samples[:2] != onebit_doa.simulate(**settings | {"trials": 2, "seed": None})).all()
    assert abs(np.vdot(samples[1:], samples[:-1])) < 0.02 * np.vdot(samples, samples).real
    errors_deg = scenes.errors_deg(onebit_doa.estimate(samples, window=500), -10)
    bound_deg = onebit_doa.bound(4, -10, 0, 500).pcrlb_deg
    assert scenes.rms(errors_deg) == pytest.approx(bound_deg, rel=0.15)


def test_what_cannot_be_trials_is_refused(tmp_path):
    for trials in (0, 2.5, True, "3"):
        with pytest.raises(InputError, match="whole number"):
            onebit_doa.simulate(samples=100, trials=trials)
    with pytest.raises(InputError, match=r"limit is 4: .*`trials`"):
        onebit_doa.simulate(samples=1000, trials=10**9)
    with pytest.raises(InputError, match="no trials"):
        onebit_doa.estimate(np.zeros((0, 4, 100), complex))
    with pytest.raises(InputError, match="drop `record`"):
        onebit_doa.estimate(wandering(2)[0], record=tmp_path / "x.1bit")


def test_the_second_axis_is_the_elements_though_the_third_is_shorter():
    trials = onebit_doa.simulate(trials=3, elements=16, samples=10, true_snr_db=20)
    bearings_deg = [each.bearing_deg for each in onebit_doa.estimate(trials, false_alarm=1)]
    assert bearings_deg == pytest.approx([20] * 3, abs=2)


def test_trials_on_the_last_axis_are_refused_and_a_bad_trial_is_named():
    trials = onebit_doa.simulate(trials=3, elements=4, samples=1000)
    with pytest.raises(onebit_doa.InputError, match="transpose it to trials × elements"):
        onebit_doa.estimate(trials.transpose(1, 2, 0))
    trials[2] = np.nan
    with pytest.raises(onebit_doa.InputError, match="trial 2: the input has no usable samples"):
        onebit_doa.estimate(trials)
