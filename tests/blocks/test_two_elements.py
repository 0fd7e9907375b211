"""Two elements, with no word of what the signal is. `benchmarks.two_elements` has more."""

import numpy as np
import pytest

import onebit_doa
from blocks.estimation.selection.waveform import kurtosis
from tests import scenes


@pytest.mark.parametrize("kind", ["gaussian", "tone", "fm", "fsk"])
@pytest.mark.parametrize(("bearing_deg", "snr_db"), [(6, 5), (-23, 12)])
def test_the_interval_holds_where_the_signals_kind_matters_most(kind, bearing_deg, snr_db):
    samples = scenes.receive(scenes.line(2, bearing_deg), snr_db, 120 * 16384, kind=kind)
    records = scenes.bearings(samples, 16384)
    assert scenes.coverage(records, bearing_deg) >= 0.9
    assert abs(np.mean(scenes.errors_deg(records, bearing_deg))) < 0.06  # the wrong kind gives 0.4
    assert np.mean([record.ci95_deg for record in records]) < 0.5


@pytest.mark.parametrize(("kind", "table"), [("gaussian", 0), ("fm", 1)])
@pytest.mark.parametrize(("bearing_deg", "snr_db"), [(3, 0), (9, 8), (26, 15)])
def test_the_tables_agree_with_simulated_signs(kind, table, bearing_deg, snr_db):
    samples = scenes.receive(scenes.line(2, -bearing_deg), snr_db, 1 << 20, kind=kind)
    signs = np.sign(samples.real) + 1j * np.sign(samples.imag)
    products = signs[1] * signs[0].conj() / 2
    mean = products.mean()
    expected, _, _ = kurtosis._looked_up(kurtosis._tables()[table], mean.real, mean.imag)
    assert np.mean(products**2).real == pytest.approx(expected, abs=0.004)


def test_a_carrier_as_pilot_gives_the_true_phase():
    steering = np.exp(1j * np.radians([0, 20]))
    made = onebit_doa.calibrate(scenes.receive(steering, 5, 1 << 20, kind="fm"))
    assert made.phases_deg[1] == pytest.approx(20, abs=0.3)


@pytest.mark.parametrize("kind", ["gaussian", "tone"])
def test_the_interval_holds_where_offsets_hide_the_signals_kind(kind):
    samples = scenes.receive(scenes.line(2, 55), 10, 150 * 32768, kind=kind)
    records = scenes.bearings(samples + np.array([[0.5 - 0.5j], [0.5 + 0.5j]]), 32768)
    assert scenes.coverage(records, 55) >= 0.85  # a Gaussian fit alone covers 65% of a tone's
    assert np.mean([record.ci95_deg for record in records]) < 3  # the two kinds are 2° apart
