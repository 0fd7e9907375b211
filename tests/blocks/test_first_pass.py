"""The compiled first pass is the same estimator as selection, whenever the table was made."""

import os
import subprocess
import sys

import msgspec
import numpy as np
import pytest

import onebit_doa
from blocks.core.band import Band
from blocks.estimation import estimator
from blocks.estimation.selection.selector import Selector
from blocks.estimation.statistics import centroid
from blocks.estimation.weights import table
from blocks.limiter import pack
from pipeline.blas import one_blas_thread
from tests import scenes
from tests.streams import stream_of
from tests.support import ROOT

WINDOW, WINDOWS = 2048, 60
COUNT = WINDOW * WINDOWS
CIRCLE = {"array": "uca", "radius": 0.4}
CHANNEL = {"sample_rate": 1e5, "frequency": 1e6, "channel_offset": 5e3, "channel_bandwidth": 4e4}


def moving(elements, kind, snr_db):
    steering = np.transpose(
        [scenes.line(elements, each) for each in np.linspace(52, 58, COUNT // 64)]
    )
    return scenes.together([steering.repeat(64, axis=1)], [snr_db], COUNT, kind=kind)


def on_a_circle(errors=1, kind="fm", snr_db=10):
    return scenes.receive(scenes.circle(5, 200, 0.4) * errors, snr_db, COUNT, kind=kind)


SCENES = {
    "gaussian": lambda: (moving(8, "gaussian", 0), {}),
    "faint": lambda: (moving(4, "gaussian", -9), {}),
    "fm": lambda: (moving(4, "fm", 10), {}),
    "named": lambda: (moving(4, "fm", 5), {"signal": "constant-envelope", "sector": "40:80"}),
    "two elements": lambda: (moving(2, "gaussian", 3), {}),
    "uneven gains": lambda: (on_a_circle(np.array([1, 1.3, 0.8, 1, 1.1])), CIRCLE),
    "small phase errors": lambda: (
        on_a_circle(np.exp(0.012j * np.array([1, -1, 0, 1, -1])), snr_db=20),
        CIRCLE,
    ),
    "a channel": lambda: (on_a_circle(kind="gaussian"), CIRCLE | CHANNEL | {"window": 1024}),
}


@pytest.fixture
def selections(monkeypatch):
    calls, select = [], Selector.select
    monkeypatch.setattr(Selector, "select", lambda *given: calls.append(1) or select(*given))
    return calls


def without_the_pass(monkeypatch):
    monkeypatch.setattr(estimator.Estimator, "_settled", lambda *_: [])


@pytest.mark.parametrize("name", SCENES)
def test_it_gives_the_records_that_selection_would(name, selections, monkeypatch):
    samples, settings = SCENES[name]()
    settings = {"window": WINDOW, "explain": True, "sources": 1} | settings
    found = onebit_doa.estimate(samples, **settings)
    assert len(selections) < len(found) / 2
    without_the_pass(monkeypatch)
    for record, expected in zip(found, onebit_doa.estimate(samples, **settings), strict=True):
        for field, value in msgspec.structs.asdict(expected).items():
            close = (
                pytest.approx(value, rel=1e-5, abs=1e-8)
                if isinstance(value, float | dict)
                else value
            )
            assert getattr(record, field) == close, field


@pytest.mark.parametrize(("kind", "snr_db"), [("gaussian", 0), ("gaussian", 15), ("fm", 10)])
def test_a_lone_source_seldom_needs_selection_when_more_are_sought(kind, snr_db, selections):
    samples = scenes.receive(scenes.line(8, 13), snr_db, 400 * WINDOW, kind=kind)
    counted = onebit_doa.estimate(samples, window=WINDOW, sources="auto")
    assert len(selections) < 30
    told = onebit_doa.estimate(samples, window=WINDOW)
    assert len({r.bearing_deg for r in counted} & {r.bearing_deg for r in told}) > 360


@pytest.mark.parametrize(
    ("elements", "kind", "snrs_db"),
    [
        (4, "gaussian", (10, -6)),
        (8, "fm", (10, -6)),
        (8, "gaussian", (0, -14)),
        (20, "gaussian", (0, -18)),
    ],
)
def test_the_screen_passes_on_a_second_source_that_is_barely_there(
    elements, kind, snrs_db, monkeypatch
):
    steerings = [scenes.line(elements, 13), scenes.line(elements, -30)]
    samples = scenes.together(steerings, snrs_db, COUNT, kind=kind)
    screened = scenes.counted(onebit_doa.estimate(samples, window=WINDOW, sources="auto"), 2)
    without_the_pass(monkeypatch)
    in_full = scenes.counted(onebit_doa.estimate(samples, window=WINDOW, sources="auto"), 2)
    assert in_full > 0.4
    assert screened > in_full - 0.12


@pytest.mark.parametrize("sources", [1, "auto"])
def test_neither_chunks_nor_the_tables_past_change_a_record(sources):
    samples = np.hstack([moving(6, "fm", 10), moving(6, "gaussian", 0)])
    settings = {"window": WINDOW, "sources": sources}
    table.table_of.cache_clear()
    node_by_node = onebit_doa.estimate(samples, **settings)
    assert list(onebit_doa.stream(np.array_split(samples, 157, axis=1), **settings)) == node_by_node

    table.table_of.cache_clear()
    whole = table.table_of(stream_of(0, 6).geometry, one_blas_thread)
    for node in whole.unsolved():
        whole.solve(node, is_in_use=False)
    whole.solve = lambda *_: pytest.fail("a whole table lacked a node")
    assert onebit_doa.estimate(samples, **settings) == node_by_node
    assert table.table_of.cache_info().currsize == 1
    table.table_of.cache_clear()


def test_a_table_whose_weights_do_not_all_fit_gives_the_same_records(monkeypatch):
    samples = np.hstack([moving(4, "gaussian", snr_db) for snr_db in (0, 9, 0)])
    expected = onebit_doa.estimate(samples, window=WINDOW)
    table.table_of.cache_clear()
    monkeypatch.setattr(table, "_MOST_BYTES", 20 * 96)  # twenty nodes
    assert onebit_doa.estimate(samples, window=WINDOW) == expected
    table.table_of.cache_clear()


@pytest.mark.parametrize("first", [0, 37, 64])
def test_the_centroids_kernel_follows_numpy(first):
    samples = scenes.receive(scenes.line(4, 20), 3, 1000, kind="fm")
    words, _ = pack(scenes.buffers_of(samples))
    words.flags.writeable = False
    kept, count = np.array([0, 2, 3]), 777
    phasors = centroid._undoing_phasors(Band(8.0, 1.0, (0.0, 1.0)), range(count))
    signs = np.stack([samples.real, samples.imag], axis=1)[kept, :, first : first + count] >= 0
    found = centroid._advance(words, first, kept, phasors)
    assert found == pytest.approx(centroid.advance_reference(signs, phasors), rel=1e-3)


def test_kernels_free_all_that_they_allocate():
    """A helper counts no references, so an array that is handed back to one would leak."""
    script = """
import gc, onebit_doa
from numba.core.runtime import rtsys
from tests.blocks.test_first_pass import SCENES
def held():
    for samples, settings in (scene() for scene in SCENES.values()):
        onebit_doa.estimate(samples, **{"window": 2048, "sources": "auto"} | settings)
    gc.collect()
    stats = rtsys.get_allocation_stats()
    return stats.alloc - stats.free
print(held(), held())
"""
    env = os.environ | {"NUMBA_NRT_STATS": "1"}
    done = subprocess.run(
        [sys.executable, "-c", script], env=env, cwd=ROOT, capture_output=True, check=True
    )
    first, second = done.stdout.split()
    assert first == second
