"""The fast route to the bound, against the paper's own route and independent figures."""

import csv

import numpy as np
import pytest

import onebit_doa
from blocks.core.layout import Layout
from blocks.estimation.model.space import space_of
from blocks.estimation.plain import paper
from blocks.estimation.weights.bounds import StatedSource, bounds_of
from blocks.estimation.weights.table import table_of
from tests import scenes
from tests.scenes import random
from tests.streams import stream_of
from tests.support import SHARED

CIRCLE = Layout("uca", 0.4)


def paper_information(steering_at, bearing_deg, snr):
    def phases_at(theta):
        return np.angle(steering_at(np.degrees(theta)))

    return 1 / paper.pcrlb(phases_at, np.radians(bearing_deg), np.sqrt(snr), 1)


@pytest.mark.parametrize(("elements", "bearing", "snr_db"), [(2, 10, 0), (3, -40, 8), (4, 5, -6)])
def test_a_line_agrees_with_the_papers_route(elements, bearing, snr_db):
    expected = paper_information(lambda b: scenes.line(elements, b), bearing, 10 ** (snr_db / 10))
    assert onebit_doa.bound(elements, bearing, snr_db).pessimistic_information == pytest.approx(
        expected, 1e-4
    )


def test_a_calibrated_circle_agrees_with_the_papers_route():
    phases = (0.0, 33.0, -120.0, 71.0)
    turned = np.exp(1j * np.radians(phases))
    expected = paper_information(lambda b: scenes.circle(4, b, 0.4) * turned, 200, 2.0)
    geometry = stream_of(0, 4, layout=CIRCLE, phases_deg=phases).geometry
    found = bounds_of(geometry, [StatedSource(200, None, 10 * np.log10(2))], 1)[
        0
    ].pessimistic_information
    assert found == pytest.approx(expected, 1e-4)


@pytest.mark.parametrize(
    ("elements", "bearing", "snr_db", "one_bit", "unquantised"),
    [
        (2, 0, 0, 2.25, 6.57974),
        (4, 70, 20, 18.1449, 1151.65),
        (8, 10, 10, 1335.46, 7941.21),
        (64, 45, -3, 54433.7, 104766),
    ],
)
def test_known_figures(elements, bearing, snr_db, one_bit, unquantised):
    bound = onebit_doa.bound(elements, bearing, snr_db, 1000)
    assert bound.pessimistic_information == pytest.approx(one_bit, 1e-4)
    assert bound.unquantised_information == pytest.approx(unquantised, 1e-4)
    assert bound.pcrlb_deg == pytest.approx(np.degrees((1000 * one_bit) ** -0.5), 1e-4)


@pytest.mark.skipif(not (SHARED / "reference_bounds.csv").exists(), reason="no outside data")
def test_every_reference_bound():
    for row in csv.DictReader((SHARED / "reference_bounds.csv").read_text().splitlines()):
        bound = onebit_doa.bound(row["elements"], row["bearing_deg"], row["snr_db"])
        assert bound.pessimistic_information == pytest.approx(
            float(row["pessimistic_information"]), 1e-3
        )
        assert bound.loss_db == pytest.approx(float(row["loss_db"]), abs=0.004)


def test_endfire_has_no_bound_but_a_loss():
    bound = onebit_doa.bound(4, 90, 0)
    assert bound.pcrlb_deg is None
    assert bound.loss_db == pytest.approx(-4.2027, abs=1e-3)  # the same comparators as at 0°


@pytest.mark.parametrize(
    "stream", [stream_of(0, 4), stream_of(0, 8), stream_of(0, 5, layout=CIRCLE)]
)
def test_the_table_follows_the_direct_bound(stream):
    geometry, rng = stream.geometry, random(1)
    table = table_of(geometry)
    for bearing, snr_db in zip(rng.uniform(-80, 80, 150), rng.uniform(-28, 25, 150), strict=True):
        direction = np.array([geometry.coordinate(bearing)], float)
        found = table.information(space_of(geometry), direction, 10 ** (snr_db / 10))
        found *= geometry.coordinate_per_rad(bearing) ** 2
        direct = bounds_of(geometry, [StatedSource(bearing, None, snr_db)], 1)[
            0
        ].pessimistic_information
        assert np.sqrt(direct / found) == pytest.approx(1, abs=0.02 if snr_db <= 10 else 0.05)


@pytest.mark.parametrize("elements", [2, 4, 8, 16])
def test_the_table_holds_at_broadside_where_every_element_switches_at_once(elements):
    geometry = stream_of(0, elements).geometry
    table, space = table_of(geometry), space_of(geometry)
    for snr_db in np.arange(10, 25.1, 10 / 6):
        snr, direct = 10 ** (snr_db / 10), onebit_doa.bound(elements, 0, snr_db)
        assert np.linalg.norm(table.weights(space, 0.0, snr), axis=1) == pytest.approx(1, 1e-3)
        found = table.information(space, np.zeros(1), snr)
        assert found == pytest.approx(direct.pessimistic_information, 0.02)
