"""Crowded bands, made sample by sample and independently of the product's synthetic source."""

from typing import NamedTuple

import numpy as np
from scipy import fft

from tests import scenes
from tests.scenes import random

WIDTH_HZ, CENTRE_HZ, LIGHT_M_S = 12.5e3, 433.92e6, 299_792_458
RADIUS_M, SPACING_M = 0.27, 0.3


class Emitter(NamedTuple):
    offset_hz: float
    bearing_deg: float
    snr_db: float
    """Over the noise in one channel."""
    kind: str = "voice"
    on: object = None
    """A function of time in seconds that says when, or None for always."""


def settings(shape="circle", rate_hz=2.4e6, **more):
    array = {"radius": f"{RADIUS_M}m"} if shape == "circle" else {"spacing": f"{SPACING_M}m"}
    band = {"sample_rate": rate_hz, "frequency": CENTRE_HZ, "channel_bandwidth": WIDTH_HZ}
    return array | band | {"window": "200ms"} | more


def steering(emitter, shape, centre_hz=CENTRE_HZ):
    per_metre = (centre_hz + emitter.offset_hz) / LIGHT_M_S
    if shape == "circle":
        return scenes.circle(5, emitter.bearing_deg, RADIUS_M * per_metre)
    return scenes.line(5, emitter.bearing_deg, SPACING_M * per_metre)


def band_limited(rng, count, low, high):
    """Complex noise of unit power between two frequencies, in cycles a sample."""
    bins = np.arange(round(low * count), round(high * count))
    spectrum = np.zeros(count, np.complex64)
    spectrum[bins] = scenes.noise(rng, len(bins)) / np.sqrt(2 * len(bins))
    return fft.ifft(spectrum, norm="forward")


def baseband(rng, kind, count, rate_hz):
    """Unit power. `voice` and `broadcast` are FM, `wide` is 200 kHz of noise, and `square` is
    QPSK at 50 kBd with no shaping."""
    if kind == "wide":
        return band_limited(rng, count, -100e3 / rate_hz, 100e3 / rate_hz)
    if kind == "tone":
        return np.ones(count, np.complex64)
    if kind == "square":
        length = round(rate_hz / 50e3)
        return np.repeat(1j ** rng.integers(4, size=count // length + 1), length)[:count]
    top_hz, rms_hz = (3e3, 1.5e3) if kind == "voice" else (15e3, 35e3)
    audio = np.sqrt(2) * band_limited(rng, count, 300 / rate_hz, top_hz / rate_hz).real
    return _turned(np.cumsum(audio, dtype=float) * rms_hz / rate_hz)


def _turned(turns):
    angles = (2 * np.pi * (turns - np.floor(turns))).astype(np.float32)
    return np.cos(angles) + 1j * np.sin(angles)


def receive(emitters, seconds, shape="circle", rate_hz=2.4e6, seed=0, centre_hz=CENTRE_HZ):
    """[element, time] of complex64, with unit noise in I and Q."""
    rng, count = random(seed), round(seconds * rate_hz)
    samples, times_s = scenes.noise(rng, (5, count)), np.arange(count) / rate_hz
    for emitter in emitters:
        source = baseband(rng, emitter.kind, count, rate_hz).astype(np.complex64)
        source *= _turned(emitter.offset_hz * times_s + rng.random())
        if emitter.on:
            source *= emitter.on(times_s)
        amplitude = np.sqrt(2 * WIDTH_HZ / rate_hz * 10 ** (emitter.snr_db / 10))
        for row, gain in zip(
            samples, (amplitude * steering(emitter, shape, centre_hz)).tolist(), strict=True
        ):
            row += gain * source
    return samples


def signs(samples):
    return np.where(samples.view(np.float32) >= 0, 1, -1).astype(np.int8).reshape(5, -1, 2)


def over_whole_band(snr_db, rate_hz=2.4e6):
    return snr_db + 10 * np.log10(rate_hz / WIDTH_HZ)


def scattered(snrs_db, shape="circle", rate_hz=2.4e6, seed=0, apart=3):
    """At random bearings, half of them on the raster, and at least `apart` channels apart."""
    rng, count = random(seed), len(snrs_db)
    room = 0.94 * rate_hz / WIDTH_HZ - (count - 1) * apart
    slack = np.sort(rng.uniform(0, room, count))
    on_raster = rng.random(count) < 0.5
    places = np.where(on_raster, np.floor(slack), slack)
    places = np.maximum.accumulate(places) + apart * np.arange(count)
    offsets_hz = (places - round(0.47 * rate_hz / WIDTH_HZ)) * WIDTH_HZ
    bearings_deg = rng.uniform(*((0, 360) if shape == "circle" else (-60, 60)), count)
    rows = zip(
        offsets_hz.tolist(), bearings_deg.tolist(), rng.permutation(snrs_db).tolist(), strict=True
    )
    return [Emitter(*row) for row in rows]


def records_of(emitter, records):
    """Those whose channels hold the emitter's centre, or end within half a channel of it."""
    return [
        record
        for record in records
        if abs(record.offset_hz - emitter.offset_hz) <= (record.bandwidth_hz + WIDTH_HZ) / 2
    ]


def by_window(records):
    windows = {}
    for record in records:
        windows.setdefault(record.sample, []).append(record)
    return list(windows.values())


def unflagged(records):
    return [record for record in records if "ghost" not in record.flags]
