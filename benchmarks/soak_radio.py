"""The soak's KrakenSDR, in a band whose emitters come and go. It skips frames, and can be tuned."""

import itertools
import time
from collections.abc import Iterator

import numpy as np

from tests import bands, scenes
from tests.hardware.imitations import Heimdall, kraken_frame

FRAME, RATE_HZ, SKIP_EVERY = 1 << 20, 2.4e6, 100
EMITTERS = bands.scattered(np.linspace(0, 25, 40))
_PERIODS_S = np.linspace(4, 40, len(EMITTERS))  # each is on for half of its period


def _sources() -> np.ndarray:
    """[emitter, time]. Each turns a whole number of times in a frame, so frames join smoothly."""
    rng, turns = scenes.random(0), np.arange(FRAME) / FRAME
    sources = np.empty((len(EMITTERS), FRAME), np.complex64)
    for source, emitter in zip(sources, EMITTERS, strict=True):
        carrier = np.exp(2j * np.pi * round(emitter.offset_hz / RATE_HZ * FRAME) * turns)
        amplitude = np.sqrt(2 * bands.WIDTH_HZ / RATE_HZ * 10 ** (emitter.snr_db / 10))
        source[:] = amplitude * carrier * bands.baseband(rng, "voice", FRAME, RATE_HZ)
    return sources


def serve(port: int) -> None:
    rng, sources = scenes.random(1), _sources()
    noise = scenes.noise(rng, (5, 4 * FRAME))

    def frames(server: Heimdall) -> Iterator[bytes]:
        began_s = time.monotonic()
        for counter in itertools.count(1):
            late_s = time.monotonic() - began_s - counter * FRAME / RATE_HZ
            time.sleep(max(0, -late_s))
            if counter % SKIP_EVERY == 0 or late_s > FRAME / RATE_HZ:  # a slow client loses frames
                continue
            tuned_hz, first = server.frequency_hz, rng.integers(3 * FRAME)
            gains = np.array([bands.steering(each, "circle", tuned_hz) for each in EMITTERS])
            gains[time.monotonic() % _PERIODS_S > _PERIODS_S / 2] = 0
            samples = gains.T.astype(np.complex64) @ sources + noise[:, first : first + FRAME]
            yield kraken_frame(samples, counter, frequency_hz=tuned_hz)

    with Heimdall(frames, port, with_control=True):
        time.sleep(3600)
