"""Test signals made with plain NumPy, independently of the product's synthetic source."""

import os

import numpy as np
from scipy import signal

from blocks.accumulator import Accumulator
from blocks.channel_chooser import ChannelChooser
from blocks.cmle import Cmle
from blocks.core.analysis import Analysis
from blocks.core.chunks import Samples
from blocks.core.layout import Layout
from blocks.core.record import record_of
from blocks.flagger import Flagger
from blocks.ghost_finder import GhostFinder
from blocks.limiter import Limiter
from blocks.merger import Merger
from blocks.power_meter import PowerMeter
from blocks.squelch import Squelch
from pipeline.graph.chain import run_in_line
from tests.streams import stream_of

SEED_SHIFT = 1000 * int(os.environ.get("ONEBIT_DOA_TEST_SEED", 0))


def random(seed):
    return np.random.default_rng(seed + SEED_SHIFT)


def line(elements, bearing_deg, spacing=0.5):
    """The paper's steering vector."""
    return np.exp(-2j * np.pi * spacing * np.arange(elements) * np.sin(np.radians(bearing_deg)))


def circle(elements, bearing_deg, radius):
    """Element 0 on boresight, numbered clockwise."""
    azimuths = 2 * np.pi * np.arange(elements) / elements
    return np.exp(2j * np.pi * radius * np.cos(np.radians(bearing_deg) - azimuths))


def noise(rng, shape, oversampling=1):
    """Unit variance in each of I and Q."""
    *rows, count = np.atleast_1d(shape)
    if oversampling == 1:
        return rng.standard_normal((*rows, count, 2), np.float32).view(np.complex64)[..., 0]
    slow = noise(rng, (*rows, count // oversampling + 41))
    fast = signal.resample_poly(slow, oversampling, 1, axis=-1)[..., 20 * oversampling :]
    return fast[..., :count] / np.sqrt(np.mean(np.abs(fast[..., :count]) ** 2) / 2)


def waveform(rng, kind, count, oversampling=1):
    """A source with the power of `noise`."""
    carrier = np.exp(2j * np.pi * (0.01237 * np.arange(count) + rng.random()))
    if kind == "gaussian":
        return noise(rng, count, oversampling)
    if kind == "tone":
        return np.sqrt(2) * carrier
    if kind == "fm":
        return np.sqrt(2) * np.exp(0.3j * np.cumsum(noise(rng, count, 16).real.astype(float)))
    if kind == "fsk":
        tones = np.repeat(rng.choice([-0.21, 0.21], count // 20 + 1), 20)[:count]
        return np.sqrt(2) * carrier * np.exp(1j * np.cumsum(tones))
    symbols = 1j ** rng.integers(4, size=count // 4 + 41)
    shaped = signal.resample_poly(symbols, 4, 1, window=("kaiser", 12))[80 : 80 + count]
    return shaped * carrier / np.sqrt(np.mean(np.abs(shaped) ** 2) / 2)


def receive(steering, snr_db, count, seed=0, kind="gaussian", oversampling=1):
    """[element, time] of complex64. `snr_db` may differ by element."""
    rng = random(seed)
    gains = (10 ** (np.asarray(snr_db) / 20) * steering).astype(np.complex64)
    source = waveform(rng, kind, count, oversampling).astype(np.complex64)
    return (gains[:, None] * source + noise(rng, (len(steering), count), oversampling)).astype(
        np.complex64
    )


def buffers_of(samples):
    return [np.ascontiguousarray(row).view(np.float32).reshape(-1, 1, 2) for row in samples]


def run_blocks(blocks, messages):
    """Feed messages through blocks with no pipeline."""
    return list(run_in_line(blocks, messages))


def estimating_blocks():
    """Those from signs to detections, as a pipeline has them."""
    survey = [ChannelChooser(), GhostFinder(), Cmle(), Merger(), PowerMeter()]
    return [Accumulator(), *survey, Squelch(), Flagger()]


def untracked_records(batches):
    """Each window's own, with nothing that the emitters block adds."""
    return [
        record_of(detection, channel, window.start, window.snapshots, batch.stream)
        for batch in batches
        for window in batch.windows
        for channel in window.channels
        for detection in channel.detections or [None]
    ]


def bearings(samples, window, hop=None, layout=None, phases_deg=(), **analysis):
    analysis = Analysis(window, hop or window, **analysis)
    stream = stream_of(
        1, len(samples), layout=layout or Layout(), phases_deg=phases_deg, analysis=analysis
    )
    chunk = Samples(stream, 0, buffers_of(samples.astype(np.complex64)))
    return untracked_records(run_blocks([Limiter(), *estimating_blocks()], [chunk]))


def errors_deg(records, truth_deg):
    return (np.array([record.bearing_deg for record in records]) - truth_deg + 180) % 360 - 180


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def coverage(records, truth_deg):
    widths = np.array([record.ci95_deg for record in records])
    return float(np.mean(np.abs(errors_deg(records, truth_deg)) <= widths))


def share(records, flag):
    return float(np.mean([flag in record.flags for record in records]))


SCENARIOS = ("paper", "oversampled 2", "oversampled 16", "tone", "fm", "qpsk", "offsets", "spread")


def scenario(name, elements, bearing_deg, snr_db, count, seed=0):
    """Samples on a half-wavelength line."""
    rng = random(seed + 1)
    kind = name if name in ("tone", "fm", "qpsk") else "gaussian"
    if name == "spread":
        spread_db = rng.permutation(np.linspace(-5, 5, elements))
        if elements > 2 and len(set(np.sign(np.diff(spread_db)))) == 1:
            spread_db[:2] = spread_db[1::-1].copy()  # an even slope is just what a near echo gives
        snr_db = snr_db + spread_db
    oversampling = int(name.split()[1]) if name.startswith("oversampled") else 1
    samples = receive(line(elements, bearing_deg), snr_db, count, seed, kind, oversampling)
    if name == "offsets":
        samples += (rng.choice([-0.5, 0.5], (elements, 2)) @ [1, 1j])[:, None]
    return samples


def keyed(steering, snr_db, on, seed=0, kind="tone"):
    """A source that is on where `on` is true."""
    rng = random(seed)
    source = 10 ** (snr_db / 20) * waveform(rng, kind, len(on)) * on
    return (steering[:, None] * source + noise(rng, (len(steering), len(on)))).astype(np.complex64)


def pulses(length, window, windows, seed=0):
    """One pulse somewhere in each window."""
    firsts = random(seed).integers(window - length + 1, size=(windows, 1))
    return ((np.arange(window) >= firsts) & (np.arange(window) < firsts + length)).ravel()


def chips(length, duty, count, seed=0):
    return np.repeat(random(seed).random(count // length + 1) < duty, length)[:count]


def locked(steering, snr_db, window, windows, cycles=0.0, psk=None, seed=0):
    """A tone of `cycles` a sample, or PSK of (order, samples a symbol, shaped), at a new carrier
    phase in each window."""
    rng, count = random(seed), window * windows
    source = np.exp(
        2j * np.pi * (cycles * np.arange(count) + np.repeat(rng.random(windows), window))
    )
    if psk:
        order, length, shaped = psk
        symbols = np.exp(2j * np.pi * rng.integers(order, size=count // length + 41) / order)
        held = (
            signal.resample_poly(symbols, length, 1, window=("kaiser", 12))
            if shaped
            else np.repeat(symbols, length)
        )
        source *= held[20 * length :][:count] / np.sqrt(np.mean(np.abs(held) ** 2))
    source *= np.sqrt(2) * 10 ** (snr_db / 20)
    return (steering[:, None] * source + noise(rng, (len(steering), count))).astype(np.complex64)


def towards(points, bearing_deg, elevation_deg):
    """Of elements at [x, y, z] wavelengths."""
    b, e = np.radians([bearing_deg, elevation_deg])
    x, y, z = np.transpose(points)
    return np.exp(2j * np.pi * ((x * np.cos(b) - y * np.sin(b)) * np.cos(e) + z * np.sin(e)))


def ring(elements, radius):
    turns = 2 * np.pi * np.arange(elements) / elements
    return np.c_[radius * np.cos(turns), -radius * np.sin(turns), 0 * turns]


def together(steerings, snrs_db, count, seed=0, kind="gaussian"):
    """Independent sources, each on a carrier of its own. A steering may be [element, time]."""
    rng = random(seed)
    samples = noise(rng, (len(steerings[0]), count))
    for number, (steering, snr_db) in enumerate(zip(steerings, snrs_db, strict=True)):
        source = waveform(rng, kind, count)
        if kind in ("tone", "qpsk"):
            source = source * np.exp(0.0448j * number * np.arange(count))
        gains = (10 ** (np.asarray(snr_db) / 20) * steering.T).T.reshape(len(steering), -1)
        samples += gains.astype(np.complex64) * source.astype(np.complex64)
    return samples


def by_window(records):
    windows = {}
    for record in records:
        windows.setdefault(record.sample, []).extend([record] * record.detected)
    return list(windows.values())


def counted(records, count):
    """The share of windows with that many sources."""
    return float(np.mean([len(window) == count for window in by_window(records)]))


def nearest(records, truth_deg):
    """In each window that has any."""
    windows = [window for window in by_window(records) if window]
    return [window[np.abs(errors_deg(window, truth_deg)).argmin()] for window in windows]


def elevation_coverage(records, truth_deg):
    return float(
        np.mean([abs(r.elevation_deg - truth_deg) <= r.elevation_ci95_deg for r in records])
    )


def with_an_echo(rng, shape, elements, has_echo=True):
    """Gives a steering vector, its array's settings and the true bearing. The shape is `line`,
    `circle`, or `sky` for a circle with elevation. Neighbours are half a wavelength apart."""
    ratio = has_echo * 10 ** (rng.uniform(-14, -3) / 20) * np.exp(2j * np.pi * rng.random())
    if shape == "line":
        bearing_deg = rng.uniform(-60, 60)
        echo_deg = rng.uniform(-90, 70)
        echo_deg += 20 * (echo_deg > bearing_deg - 10)
        return line(elements, bearing_deg) + ratio * line(elements, echo_deg), {}, bearing_deg
    radius = 0.25 / np.sin(np.pi / elements)
    points = ring(elements, radius)
    bearing_deg, up_deg = rng.uniform(0, 360), rng.uniform(0, 50) * (shape == "sky")
    echo = towards(points, bearing_deg + rng.uniform(10, 350), rng.uniform(0, up_deg))
    settings = {"radius": radius} | ({"elevation": (0, 90)} if shape == "sky" else {})
    return towards(points, bearing_deg, up_deg) + ratio * echo, settings, bearing_deg
