"""Real arrays for tests and benchmarks, computed with no code of the product's.

Each is a set of upright wires. Every wire, an antenna or not, radiates again what reaches it from
the wave and from all the others, and the elements give what reaches them in the end.
"""

import itertools
from typing import NamedTuple

import numpy as np
from geographiclib.geodesic import Geodesic
from scipy.interpolate import CubicSpline

import onebit_doa
from blocks.core.chunks import Bits
from blocks.core.layout import Layout
from blocks.core.site import Site, Waypoint
from replay_data.onebit_writer import Writer
from tests import scenes
from tests.streams import stream_of
from tests.support import SHARED

LIGHT_M_S, FREQUENCY_HZ = 299_792_458.0, 435e6
PILOT = (52.0116, 4.3571)


def _plane_wave(points_m, bearings_deg, frequency_hz):
    b = np.radians(np.atleast_1d(bearings_deg))[:, None]
    x, y = np.transpose(points_m)
    return np.exp(2j * np.pi * frequency_hz / LIGHT_M_S * (x * np.cos(b) - y * np.sin(b)))


class Wires(NamedTuple):
    positions_m: np.ndarray
    others: tuple = ()
    """The x, y and strength of each wire that is no antenna. An antenna's strength is 1."""
    coupling: float = 0.7

    def __call__(self, bearings_deg, frequency_hz=FREQUENCY_HZ):
        """Gives [bearing, element], with a mean power of 1 at each bearing."""
        points = np.vstack([self.positions_m, *[other[:2] for other in self.others]])
        resonance = 1 / (1 + 10j * np.log(frequency_hz / FREQUENCY_HZ))
        strengths = [resonance] * len(self.positions_m) + [other[2] for other in self.others]
        paths = (
            2 * np.pi * frequency_hz / LIGHT_M_S * np.linalg.norm(points[:, None] - points, axis=2)
        )
        np.fill_diagonal(paths, 1)
        passed = -1j * self.coupling * np.exp(-1j * paths) / paths * strengths
        np.fill_diagonal(passed, 0)
        waves = _plane_wave(points, bearings_deg, frequency_hz)
        heard = np.linalg.solve(np.eye(len(points)) - passed, waves.T).T[:, : len(self.positions_m)]
        return heard / np.sqrt(np.mean(np.abs(heard) ** 2, axis=1, keepdims=True))


class Solved:
    """One of the shared arrays, which a field solver gave."""

    def __init__(self, name):
        with np.load(SHARED / f"data/arrays/{name}.npz") as table:
            self.positions_m = table["positions_m"]
            self._series = CubicSpline(
                table["frequencies_hz"], np.fft.fft(table["response"], axis=1)
            )

    def __call__(self, bearings_deg, frequency_hz=FREQUENCY_HZ):
        series = self._series(frequency_hz)
        orders = np.fft.fftfreq(len(series), 1 / len(series))
        heard = np.exp(1j * np.outer(np.radians(bearings_deg), orders)) @ series
        return heard / np.sqrt(np.mean(np.abs(heard) ** 2, axis=1, keepdims=True))


def _line(elements, spacing_m):
    return np.c_[np.zeros(elements), spacing_m * np.arange(elements)]


TOWER = Wires(scenes.ring(5, 0.26)[:, :2], ((0, 0, 1.3), (-0.5, 0.45, 1)))
VAN = Wires(scenes.ring(7, 0.3)[:, :2], ((0.9, 0.6, 0.8), (0.9, -0.6, 0.8), (-0.6, -0.1, 0.6)))
BARE_LINE = Wires(_line(4, 0.33))
RAILED_LINE = Wires(_line(4, 0.3), ((-0.2, 0.15, 1.5), (-0.25, 0.7, 1.5)))


def table_of(array, bearings_deg=range(0, 360, 2), frequencies_hz=(FREQUENCY_HZ,)):
    """Gives what `np.savez` takes."""
    return {
        "bearings_deg": np.array(bearings_deg, float),
        "frequencies_hz": np.array(frequencies_hz),
        "response": np.array([array(np.array(bearings_deg), each) for each in frequencies_hz]),
        "positions_m": array.positions_m,
    }


def heard(array, bearing_deg, count, seed=0, kind="fm", snr_db=10, frequency_hz=FREQUENCY_HZ):
    return scenes.receive(array([bearing_deg], frequency_hz)[0], snr_db, count, seed, kind)


def write_pilots(
    folder, array, bearings_deg, frequencies_hz=(FREQUENCY_HZ,), count=1 << 15, **more
):
    """Gives the path of their table."""
    rows = ["file,bearing_deg,frequency_hz"]
    for seed, (hz, deg) in enumerate(itertools.product(frequencies_hz, bearings_deg)):
        np.save(folder / f"p{seed}.npy", heard(array, deg, count, seed, frequency_hz=hz, **more))
        rows.append(f"p{seed}.npy,{deg:g},{hz:.0f}")
    (folder / "pilots.csv").write_text("\n".join(rows) + "\n")
    return folder / "pilots.csv"


def turning(array, bearings_deg, each, seed=0, kind="fm", echo_db=None, echoes_last=1):
    """Gives `each` snapshots from every bearing in turn, at 10 dB. An echo comes from anywhere,
    and is new after `echoes_last` bearings."""
    rng, steering = scenes.random(seed), array(bearings_deg)
    if echo_db is not None:
        places, turns = np.repeat(rng.random((2, len(steering))), echoes_last, 1)[
            :, : len(steering)
        ]
        steering += 10 ** (echo_db / 20) * np.exp(2j * np.pi * turns)[:, None] * array(360 * places)
    count = each * len(steering)
    return scenes.together([np.repeat(steering.T, each, axis=1)], [10], count, seed + 1, kind)


def write_drive(path, array, windows=720, each=2048, heading_error_deg=2.0, seed=0, **more):
    """Records a car that drives three loops near a pilot at PILOT, with a window to each report of
    its heading. The heading's errors last as long as the echoes do."""
    rate_hz, start_ns, rng = 20.0 * each, 1_800_000_000 * 10**9, scenes.random(seed + 2)
    headings_deg = 3 * 360 * np.arange(-1, windows + 1) / windows
    line = Geodesic.WGS84
    centre = line.Direct(*PILOT, 200, 400)
    places = [line.Direct(centre["lat2"], centre["lon2"], deg - 90, 20) for deg in headings_deg]
    places = [(place["lat2"], place["lon2"]) for place in places]
    bearings_deg = (
        np.array([line.Inverse(*place, *PILOT)["azi1"] for place in places]) - headings_deg
    )
    errors_deg = np.repeat(
        rng.normal(0, heading_error_deg, len(places)), more.get("echoes_last", 1)
    )
    route = [
        Waypoint(
            start_ns + round((n - 0.5) * each / rate_hz * 1e9), place, float(deg + error) % 360
        )
        for n, (place, deg, error) in enumerate(zip(places, headings_deg, errors_deg, strict=False))
    ]
    samples = turning(array, bearings_deg[1:-1], each, seed, **more)
    signs = samples.view(np.float32).reshape(len(samples), -1, 2).swapaxes(1, 2) >= 0
    layout = Layout.listing(array.positions_m.tolist(), in_metres=True)
    stream = stream_of(
        1, len(samples), rate_hz, FREQUENCY_HZ, start_ns, layout=layout, site=Site(moves=True)
    )
    with path.open("wb") as file:
        writer = Writer(file)
        for n in range(windows):
            own = stream.with_telemetry(route=tuple(route[max(0, n - 10) : n + 3]))
            writer.add(
                Bits.pack(own, n * each, signs[..., n * each :][..., :each].reshape(-1, each))
            )
        writer.flush()
    return path


def judged(
    array, /, bearings_deg, windows=1, window=4096, kind="fm", frequency_hz=FREQUENCY_HZ, **settings
):
    """Gives the records of a source at each bearing in turn, and their truths."""
    samples = np.hstack(
        [
            heard(array, deg, windows * window, 5000 + n, kind, frequency_hz=frequency_hz)
            for n, deg in enumerate(bearings_deg)
        ]
    )
    records = onebit_doa.estimate(samples, window=window, frequency=frequency_hz, **settings)
    return records, np.repeat(bearings_deg, windows)
