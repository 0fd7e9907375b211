"""`simulate`, `read`, `covariance`, `model`, and lists in `bound`."""

import subprocess
import sys

import msgspec
import numpy as np
import pytest

import onebit_doa
from blocks.estimation.plain import paper
from onebit_doa import InputError
from tests import scenes
from tests.support import ROOT, command, free_port

SAMPLES = scenes.receive(scenes.line(4, 20), 5, 9000) + np.complex64(0.3)
SIGNS = np.sign(SAMPLES.real) + 1j * np.sign(SAMPLES.imag)


@pytest.mark.parametrize(
    "array", [{"elements": 3}, {"array": "uca", "elements": 5, "conjugate": True}]
)
def test_simulate_gives_what_the_synthetic_source_streams(array):
    scene = {"true_bearing": 33, "waveform": "fm", "seed": 4, "samples": 50_000}
    samples = onebit_doa.simulate(**{k: v for k, v in array.items() if k != "conjugate"}, **scene)
    assert (samples.shape, samples.dtype) == ((array["elements"], 50_000), np.complex64)
    streamed = onebit_doa.stream("synthetic", realtime=False, window=12_500, **array, **scene)
    assert list(streamed) == onebit_doa.estimate(samples, sample_rate=1e6, window=12_500, **array)


def test_read_gives_a_captures_samples_or_its_signs(tmp_path):
    np.save(tmp_path / "x.npy", SAMPLES.T)
    onebit_doa.estimate(SAMPLES, record=tmp_path / "x.1bit", sample_rate=1000)
    assert np.array_equal(onebit_doa.read(tmp_path / "x.npy"), SAMPLES)
    assert np.array_equal(onebit_doa.read(str(tmp_path / "x.1bit")), SIGNS)
    part = onebit_doa.read(tmp_path / "x.1bit", start="1.001s", samples=77)
    assert np.array_equal(part, SIGNS[:, 1001:1078])
    turned = onebit_doa.read(tmp_path / "x.npy", start_sample=5, channel_map=[2, 0], conjugate=True)
    assert np.array_equal(turned, SAMPLES[[2, 0], 5:].conj())
    for k, row in enumerate(SAMPLES):
        row.tofile(tmp_path / f"ch{k}.cf32")
    assert np.array_equal(onebit_doa.read(sorted(tmp_path.glob("*.cf32"))), SAMPLES)


def test_read_keeps_nan_and_tells_of_gaps(tmp_path, caplog):
    holed = SAMPLES.copy()
    holed[1, 100:200] = np.nan
    np.save(tmp_path / "x.npy", holed)
    assert np.array_equal(onebit_doa.read(tmp_path / "x.npy", samples=300), holed[:, :300], True)
    onebit_doa.estimate(holed, record=tmp_path / "x.1bit", window=8800)
    assert np.array_equal(onebit_doa.read(tmp_path / "x.1bit"), np.delete(SIGNS, np.s_[100:200], 1))
    assert "joined across 1 gap" in caplog.text


def test_covariance_is_the_arcsine_law_of_the_signs():
    def plainly(signs):
        products = signs @ signs.conj().T / (2 * signs.shape[1])
        return np.sin(np.pi / 2 * products.real) + 1j * np.sin(np.pi / 2 * products.imag)

    assert onebit_doa.covariance(SAMPLES.T) == pytest.approx(plainly(SIGNS.astype(complex)))
    planar = np.vstack([SIGNS.real, SIGNS.imag])[:, :9]
    found = onebit_doa.covariance(planar, bit_layout="planar")
    assert found == pytest.approx(plainly(SIGNS[:, :9].astype(complex)))
    holed = np.where(np.arange(9000) % 1000 == 7, np.nan, SAMPLES)
    kept = np.delete(SIGNS, np.s_[7::1000], 1).astype(complex)
    assert onebit_doa.covariance(holed) == pytest.approx(plainly(kept))


@pytest.mark.parametrize(
    ("steering_at", "bearing", "snr_db", "array"),
    [
        (lambda b: scenes.line(3, b), -40, 8, {}),
        (lambda b: scenes.line(3, b), 130, -5, {}),
        (lambda b: scenes.circle(3, b, 0.4), 200, 3, {"array": "uca", "radius": 0.4}),
    ],
)
def test_the_model_is_the_papers(steering_at, bearing, snr_db, array):
    def phases_at(theta):
        return np.angle(steering_at(np.degrees(theta)) / steering_at(np.degrees(theta))[0])

    theta, gamma = np.radians(bearing), 10 ** (snr_db / 20)
    by_rows = np.zeros((6, 6), int)
    by_rows[np.tril_indices(6, -1)] = np.arange(15)
    order = [by_rows[row, column] for column in range(6) for row in range(column + 1, 6)]
    score, model = (
        paper.score(phases_at, theta, gamma),
        onebit_doa.model(3, bearing, snr_db, **array),
    )
    plain = paper.covariance(paper.correlation(phases_at(theta), gamma))
    assert model.steering == pytest.approx(paper.steering(phases_at(theta)), abs=1e-6)
    assert model.mean == pytest.approx(score.mu[order], abs=1e-6)
    assert model.covariance == pytest.approx(plain[np.ix_(order, order)], abs=1e-4)
    assert model.mean_derivative == pytest.approx((plain @ score.beta[0])[order], abs=1e-5)
    assert model.weights == pytest.approx(score.beta[0, order], abs=2e-3)


def test_a_large_model_has_weights_but_no_covariance():
    model, bound = onebit_doa.model(100, 20), onebit_doa.bound(100, 20)
    assert model.weights @ model.mean_derivative == pytest.approx(
        bound.pessimistic_information, 1e-3
    )
    with pytest.raises(InputError, match=r"3\.2 GB, and the limit is 64 elements"):
        _ = model.covariance


@pytest.mark.parametrize(
    ("keywords", "line"),
    [
        (
            {"elements": [4, 8], "bearing": [0, 30], "snr_db": "-5:5:5", "window": (10**3, 10**4)},
            "--elements 4,8 --bearing 0,30 --snr-db -5:5:5 --window 1k,10k",
        ),
        (
            {"elements": 4, "bearing": [0, 30], "snr_db": np.arange(3), "sources": 2},
            "--elements 4 --bearing 0,30 --snr-db 0,1,2 --sources 2",
        ),
        ({"elements": 4, "bearing": range(0, 60, 10)}, "--elements 4 --bearing 0:50:10"),
    ],
)
def test_lists_in_bound_are_those_of_the_command(keywords, line):
    rows = command(f"bound {line}").records
    found = msgspec.to_builtins(onebit_doa.bound(**keywords))
    assert len(rows) > 5
    assert found == [pytest.approx(row) for row in rows]


def test_a_list_of_bearings_is_of_one_source_at_a_time_unless_told():
    alone = [onebit_doa.bound(4, bearing) for bearing in (10, 35)]
    assert onebit_doa.bound(4, [10, 35]) == onebit_doa.bound(4, [10, 35], sources=1) == alone
    assert onebit_doa.bound(4, 10, [0, 5])[0] == alone[0]
    assert onebit_doa.bound(4, [10, 35], sources=2) != alone


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: onebit_doa.simulate(elements=4), "add `samples` or `duration`"),
        (lambda: onebit_doa.simulate(samples=10**12), "GiB, and the limit is 4"),
        (lambda: onebit_doa.simulate(samples=5, window=5), "`window` has no effect on `simulate`"),
        (lambda: onebit_doa.read(SAMPLES), "takes a capture's path"),
        (lambda: onebit_doa.read("absent.1bit"), "absent.1bit"),
        (lambda: onebit_doa.covariance(SAMPLES * np.nan), "no snapshot is finite"),
        (lambda: onebit_doa.model(bearing=5), "add `elements`"),
        (lambda: onebit_doa.model(4, [5, 6]), "`bearing` is '5, 6'"),
        (lambda: onebit_doa.bound(257), "from 2 to 256"),
        (lambda: onebit_doa.bound(4, []), "`bearing` is ''"),
    ],
)
def test_refusals(call, cause):
    with pytest.raises(InputError, match=cause):
        call()


def test_the_example_compares_an_estimator_of_ones_own():
    example = [sys.executable, ROOT / "examples/own_estimator.py"]
    lines = subprocess.check_output(example, text=True).splitlines()
    ours, theirs = (float(line.split()[-3]) for line in lines)
    assert (ours, theirs) == pytest.approx((1, 1), abs=0.15)


def test_the_example_follows_a_station():
    address = f"tcp://127.0.0.1:{free_port()}"
    example = [sys.executable, ROOT / "examples/follow_station.py", address]
    with subprocess.Popen(example, stdout=subprocess.PIPE, text=True) as follower:
        command(f"run synthetic --true-bearing -12 --duration 0.7 --publish {address}")
        follower.terminate()
        bearings_deg = [float(line.split()[1].rstrip("°")) for line in follower.stdout]
    assert np.median(bearings_deg) == pytest.approx(-12, abs=0.2)


def test_windows_gets_one_line():
    program = "import sys; sys.platform = 'win32'; import onebit_doa"
    result = subprocess.run(
        [sys.executable, "-c", program], capture_output=True, text=True, cwd=ROOT
    )
    assert result.returncode == 1
    assert result.stderr == "onebit-doa does not run on Windows itself: install it under WSL\n"
