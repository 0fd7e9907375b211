"""The soak's KrakenSDR, in a band whose emitters come and go. It skips frames, and can be tuned."""

import itertools
import time
from collections.abc import Iterator

import numpy as np

from tests import bands, scenes
from tests.hardware.imitations import Heimdall, kraken_frame

FRAME, RATE_HZ, SKIP_EVERY = 1 << 20, 2.4e6, 100
FRAME_S = FRAME / RATE_HZ
_REPEATS = 8  # of the emitters' signals in a frame, so that the radio takes little CPU
EMITTERS = bands.scattered(np.linspace(0, 25, 40))
_PERIODS_S = np.linspace(4, 40, len(EMITTERS))


def are_on(unix_s: float | np.ndarray) -> np.ndarray:
    """[…, emitter]. They switch between frames, which begin at whole multiples of their length."""
    return np.asarray(unix_s)[..., None] // FRAME_S * FRAME_S % _PERIODS_S < _PERIODS_S / 2


def _sources(emitters: list[bands.Emitter]) -> np.ndarray:
    """[emitter, time]. Each turns a whole number of times, so its repeats join smoothly."""
    rng, count = scenes.random(0), FRAME // _REPEATS
    sources, turns = np.empty((len(emitters), count), np.complex64), np.arange(count) / count
    for source, emitter in zip(sources, emitters, strict=True):
        carrier = np.exp(2j * np.pi * round(emitter.offset_hz / RATE_HZ * count) * turns)
        amplitude = np.sqrt(2 * bands.WIDTH_HZ / RATE_HZ * 10 ** (emitter.snr_db / 10))
        source[:] = amplitude * carrier * bands.baseband(rng, emitter.kind, count, RATE_HZ)
    return sources


def serve(port: int, steady: list[bands.Emitter] | None = None) -> None:
    """`steady` emitters take the place of its own, and are always on, in one frame that recurs."""
    emitters = steady or EMITTERS
    rng, sources = scenes.random(1), _sources(emitters)
    noise = scenes.noise(rng, (5, 2 * FRAME))
    samples = np.empty((5, _REPEATS, FRAME // _REPEATS), np.complex64)

    def fill(tuned_hz: float, on: np.ndarray) -> None:
        gains = np.array([bands.steering(each, "circle", tuned_hz) for each in emitters])
        signals = (gains * on[:, None]).T.astype(np.complex64) @ sources
        # Each element's noise starts elsewhere, so that no pair's products recur.
        for row, own, signal in zip(samples, noise, signals, strict=True):
            np.add(own[rng.integers(FRAME) :][:FRAME].reshape(row.shape), signal, out=row)

    def frames(server: Heimdall) -> Iterator[bytes]:
        began_s, tuned_hz = time.time() // FRAME_S * FRAME_S, server.frequency_hz
        filled_hz = None
        for counter in itertools.count(1):
            end_s = began_s + counter * FRAME_S
            time.sleep(max(0, -(late_s := time.time() - end_s)))
            if counter % SKIP_EVERY == 0 or late_s > FRAME_S:  # a slow client loses frames
                continue
            if tuned_hz != (tuned_hz := server.frequency_hz):  # a dummy frame marks a retune
                yield kraken_frame(samples[:, 0, :0], counter, 1, tuned_hz, end_s=end_s)
                continue
            if not steady:
                fill(tuned_hz, are_on(end_s - FRAME_S / 2))
            elif filled_hz != (filled_hz := tuned_hz):
                fill(tuned_hz, np.ones(len(steady)))
            yield kraken_frame(samples.reshape(5, -1), counter, frequency_hz=tuned_hz, end_s=end_s)

    with Heimdall(frames, port, with_control=True):
        time.sleep(3600)
