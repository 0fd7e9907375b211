"""A measured response: its manifold, its regression, and what counts as covered."""

import msgspec
import numpy as np
import pytest

from blocks.calibration.antennas import Antennas
from blocks.calibration.coverage import arcs_of, can_be_followed, covered
from blocks.calibration.regression import Regression, Rows
from blocks.calibration.table import ResponseTable
from blocks.core.layout import Layout
from blocks.core.response import BEARINGS_DEG, Response, evaluate_series
from blocks.estimation.model.manifold import (
    manifold_in_space,
    steer,
    steering_vectors,
    unit_vectors,
)
from blocks.estimation.model.space import space_of
from tests import antennas, scenes
from tests.scenes import random
from tests.streams import stream_of


def table_of(array, bearings_deg, frequencies_hz=(435e6,)):
    """Its rows have the common gains and phases that a chamber's would."""
    values = np.vstack([array(np.array(bearings_deg), each) for each in frequencies_hz])
    values *= scenes.noise(random(0), (len(values), 1))
    places = (
        np.repeat(frequencies_hz, len(bearings_deg)),
        np.tile(bearings_deg, len(frequencies_hz)),
    )
    return ResponseTable(places[0], places[1].astype(float), values, np.zeros(len(values)))


def stream_with(array, table, frequency_hz=435e6, rate_hz=None):
    layout = Layout.listing(array.positions_m.tolist(), in_metres=True)
    return Antennas(table, layout).on(stream_of(0, table.elements, rate_hz, frequency_hz))


def misfits(found, truth):
    return np.abs(found * np.sign(np.vecdot(found, truth))[:, None] - truth)


@pytest.mark.parametrize("array", [antennas.TOWER, antennas.VAN, antennas.RAILED_LINE])
def test_a_table_is_followed_between_its_bearings_and_frequencies(array):
    table = table_of(array, range(0, 360, 5), (430e6, 434e6, 438e6))
    stream, bearings_deg = stream_with(array, table, 435e6, 4e6), np.arange(1.3, 360, 7)
    for offset_hz in (-1.9e6, 0, 1.3e6):
        found = steering_vectors(stream.geometry_at(offset_hz), bearings_deg)
        assert misfits(found, array(bearings_deg, 435e6 + offset_hz)).max() < 0.01


def test_unequal_cables_and_antennas_that_face_outwards_are_followed():
    def array(bearings_deg, frequency_hz=435e6):
        facing = np.cos(np.radians(bearings_deg[:, None] - 72 * np.arange(5)))
        cables = np.exp(-2j * np.pi * frequency_hz * 1e-8 * np.arange(5))
        values = antennas.TOWER(bearings_deg, frequency_hz) * (0.9 + facing) * cables
        return values / np.sqrt(np.mean(np.abs(values) ** 2, axis=1, keepdims=True))

    array.positions_m, bearings_deg = antennas.TOWER.positions_m, np.arange(1.3, 360, 7)
    stream = stream_with(array, table_of(array, range(0, 360, 5), (428e6, 433e6, 438e6)))
    assert (
        misfits(steering_vectors(stream.geometry, bearings_deg), array(bearings_deg)).max() < 0.02
    )


@pytest.mark.parametrize(
    ("array", "bearings_deg"),
    [(antennas.TOWER, range(0, 360, 5)), (antennas.RAILED_LINE, range(-90, 91, 5))],
)
def test_the_kernel_gives_the_plain_series_and_its_derivatives(array, bearings_deg):
    geometry = stream_with(array, table_of(array, bearings_deg)).geometry
    assert geometry.is_linear == (array is antennas.RAILED_LINE)
    at_deg = np.array([-61.0, 3.0, 40.0])
    plain = steering_vectors(geometry.ideal, at_deg) * evaluate_series(
        geometry.response.coefficients, at_deg
    )
    coordinates = np.array([[geometry.coordinate(each)] for each in at_deg])
    for manifold, directions in (
        (space_of(geometry).manifold, coordinates),
        (manifold_in_space(geometry), unit_vectors(at_deg)),
    ):
        responses, slopes = steer(manifold, directions)
        assert responses == pytest.approx(plain, abs=1e-7)
        for axis, step in enumerate(1e-6 * np.eye(directions.shape[1])):
            ahead, behind = (steer(manifold, directions + way * step)[0] for way in (1, -1))
            assert slopes[:, axis] == pytest.approx(np.log(ahead / behind) / 2e-6, abs=1e-5)


def test_the_regression_finds_the_smoothness_and_knows_its_error():
    rng, orders = random(1), np.arange(-20, 21)
    for decay, noise in ((0.3, 0.01), (0.7, 0.01), (0.5, 0.1)):
        truth = 0.1 * decay ** np.abs(orders[:, None] / 2) * scenes.noise(rng, (len(orders), 8))
        bearings_deg = rng.uniform(0, 360, 80)
        values = evaluate_series(truth, bearings_deg) + noise * scenes.noise(rng, (80, 8))
        known = np.full(80, 2 * noise**2)
        fitted = Regression(Rows(np.radians(bearings_deg), np.zeros(80), values, known))
        errors = evaluate_series(fitted.series(0.0), BEARINGS_DEG) - evaluate_series(
            truth, BEARINGS_DEG
        )
        variances = fitted.variances(np.radians(BEARINGS_DEG), 0.0)
        assert 0.3 < np.mean(np.abs(errors) ** 2) / variances.mean() < 1.5
        misses, variances = fitted.left_out()
        assert 0.7 < np.mean(np.abs(misses) ** 2 / variances[:, None]) < 1.3


def test_rows_that_are_only_noise_give_no_pattern():
    rows = Rows(
        np.radians(np.arange(12) * 5.0),
        np.zeros(12),
        scenes.noise(random(2), (12, 16)),
        np.zeros(12),
    )
    assert Regression(rows).is_flat


@pytest.mark.parametrize(
    ("bearings_deg", "gaps"),
    [
        (range(0, 360, 30), []),
        ([*range(0, 100, 10), *range(110, 360, 10)], []),
        (range(-60, 61, 10), [(66, 294)]),
        ([*range(20, 100), *range(180, 340)], [(104, 176), (344, 16)]),
    ],
)
def test_covered_directions(bearings_deg, gaps):
    assert arcs_of(~covered(table_of(antennas.TOWER, bearings_deg), 435e6)) == gaps


def test_covered_frequencies():
    table = table_of(antennas.TOWER, range(0, 360, 30), (150e6, 425e6, 445e6))
    told = {hz: covered(table, hz * 1e6).all() for hz in (150.5, 160, 300, 415, 423, 435, 448, 455)}
    assert [hz for hz in told if told[hz]] == [150.5, 423, 435, 448]


def test_which_pilots_can_show_a_response():
    spreads = ([0, 90, 180, 270], [-30, 0, 30], [89.8, 90.1, 90.6, 91], [-30, 0, 30, 45])
    assert [can_be_followed(np.array(each)) for each in spreads] == [False, False, False, True]


def test_a_damaged_response_is_not_decoded():
    stream = stream_with(antennas.TOWER, table_of(antennas.TOWER, range(0, 360, 30)))
    stored = msgspec.msgpack.decode(msgspec.msgpack.encode(stream.array.response))
    assert msgspec.convert(stored, Response) == stream.array.response
    for name, spoilt in (
        ("series", stored["series"][:-8]),
        ("series", b"\xff" * len(stored["series"])),
        ("doubts", b""),
        ("knots_hz", [2, 1]),
        ("harmonics", 1000),
    ):
        with pytest.raises(msgspec.ValidationError):
            msgspec.convert(stored | {name: spoilt}, Response)
