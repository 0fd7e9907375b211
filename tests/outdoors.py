"""Fading, echoes and receivers' faults, made independently of the product's synthetic source."""

import msgspec
import numpy as np
from scipy.signal import lfilter, stft

import onebit_doa
from pipeline.description.describer import Describer
from pipeline.graph.pipeline import Pipeline
from pipeline.settings.load import load_settings
from pipeline.sources.opening import hints_for, replay_of
from replay_data.arrays import from_array
from tests import bands, scenes
from tests.scenes import random
from tests.triangulation import away

RADIUS, RATE_HZ, WINDOW = 0.37, 16_000, 3200
CIRCLE = {"array": "uca", "radius": RADIUS}
FADING = CIRCLE | {"sample_rate": RATE_HZ, "window": WINDOW}
_HELD = 8  # samples for which a path's phase is held: under 3° at 15 Hz


def circle(bearings_deg):
    """Gives [..., element]."""
    return scenes.circle(5, np.asarray(bearings_deg, float)[..., None], RADIUS)


def fading_gains(rng, bearings_deg, spread_deg, doppler_hz, direct_db, times_s, steering=circle):
    """Gives [element, time] for a direct path and twelve scatterers that follow it."""
    bearings_deg = np.broadcast_to(bearings_deg, times_s.shape)
    gains = steering(bearings_deg)
    for _ in range(12 * bool(spread_deg)):
        turns = doppler_hz * np.cos(rng.uniform(0, np.pi)) * times_s + rng.random()
        path = 10 ** (-direct_db / 20) / np.sqrt(12) * np.exp(2j * np.pi * turns)
        gains = gains + path[:, None] * steering(bearings_deg + rng.uniform(-1, 1) * spread_deg)
    return gains.T.astype(np.complex64)


def fading(bearing_deg, spread_deg, doppler_hz, direct_db, windows, seed=0, snr_db=15, **more):
    """The bearing may be a function of the time in seconds. With no spread the signal is clean."""
    rng, count = random(seed), windows * WINDOW
    times_s = np.arange(_HELD / 2, count, _HELD) / RATE_HZ
    bearings_deg = bearing_deg(times_s) if callable(bearing_deg) else bearing_deg
    source = 10 ** (snr_db / 20) * scenes.waveform(rng, more.pop("kind", "fm"), count)
    gains = fading_gains(rng, bearings_deg, spread_deg, doppler_hz, direct_db, times_s, **more)
    samples = gains.repeat(_HELD, axis=1) * source.astype(np.complex64)
    return samples + scenes.noise(rng, samples.shape)


def middles_s(records):
    return np.array([record.sample + record.snapshots / 2 for record in records]) / RATE_HZ


def wrong_and_unflagged(records, truth_deg):
    """Gives the share that is off by twice its interval, with no flag."""
    errors_deg = np.abs(scenes.errors_deg(records, truth_deg))
    pairs = zip(records, errors_deg, strict=True)
    return float(np.mean([not each.flags and error > 2 * each.ci95_deg for each, error in pairs]))


def events_of(samples, **settings):
    """Gives the records and the events, oldest first, as a daemon would have them."""
    describer = Describer(load_settings(settings))
    source = replay_of(from_array(samples, hints_for(describer)), describer)
    records, updates = [], []
    with Pipeline(source, describer, is_threaded=False) as run:
        run.emitters.report_emissions(is_live=False)
        for message in run:
            records += message.records
            updates += message.emissions
    return records, [e.record for e in updates + run.emitters.end_emissions() if e.has_ended]


def drive(spread_deg, doppler_hz, windows, seed=0):
    """Gives a car's records as it drives north at 15 m/s past an emitter, and the emitter."""
    rng, start = random(seed), (48.0, 11.0)
    east_m, north_m = rng.uniform(150, 500), 1.5 * windows * rng.uniform(0.6, 1.4)
    compass_deg = rng.normal(0, 2 / 1.96)

    def bearing_deg(times_s):
        return np.degrees(np.arctan2(east_m, north_m - 15 * times_s)) + compass_deg

    samples = fading(bearing_deg, spread_deg, doppler_hz, 6, windows, seed)
    heard, records = onebit_doa.estimate(samples, **FADING, heading=0), []
    for record, time_s in zip(heard, middles_s(heard), strict=True):
        record.latitude, record.longitude = away(start, 0, 15 * time_s)
        records.append(msgspec.structs.asdict(record))
    return records, away(away(start, 0, north_m), 90, east_m)


BAND_RATE_HZ, WIDTH_HZ = 250e3, 12.5e3
SURVEY = CIRCLE | {"sample_rate": BAND_RATE_HZ, "channel_bandwidth": WIDTH_HZ, "survey": True}
SURVEY |= {"window": "200ms"}


def signal(rng, kind, seconds, offset_hz=0.0, width_hz=125e3):
    """It has unit power. `wide` is noise, `chirp` is LoRa's, and the rest are `bands.baseband`."""
    count = round(seconds * BAND_RATE_HZ)
    if kind == "wide":
        source = bands.band_limited(rng, count, *np.array([-0.5, 0.5]) * width_hz / BAND_RATE_HZ)
    elif kind.startswith("chirp"):
        length = round(2 ** int(kind.split()[1]) / width_hz * BAND_RATE_HZ)
        shifts = rng.random(count // length + 1).repeat(length)[:count]
        sweeps = (np.arange(count) / length + shifts) % 1 - 0.5
        source = np.exp(2j * np.pi * np.cumsum(sweeps * width_hz / BAND_RATE_HZ))
    else:
        source = bands.baseband(rng, kind, count, BAND_RATE_HZ)
    return source * np.exp(2j * np.pi * offset_hz / BAND_RATE_HZ * np.arange(count))


def received(rng, *paths):
    """Each path is a steering vector or [element, time], a power in dB, and a signal. The noise has
    unit power over the whole band."""
    samples = sum(10 ** (db / 20) * way.reshape(len(way), -1) * source for way, db, source in paths)
    return (samples + scenes.noise(rng, samples.shape) / np.sqrt(2)).astype(np.complex64)


def through_echoes(rng, source, bearing_deg, power_db, spread_deg=180, most_delay=8):
    """Two echoes, 5 and 7 dB down, each up to so many samples late."""
    paths = [(circle(bearing_deg), power_db, source)]
    for down_db in (5, 7):
        turns = np.fft.fftfreq(len(source)) * rng.uniform(0.1, 1) * most_delay + rng.random()
        late = np.fft.ifft(np.fft.fft(source) * np.exp(-2j * np.pi * turns))
        paths.append(
            (circle(bearing_deg + rng.uniform(-1, 1) * spread_deg), power_db - down_db, late)
        )
    return received(rng, *paths)


def imbalanced(samples, gain_db, phase_deg):
    """Each mixer's Q is that much stronger than its I, and that far from quadrature."""
    gains, turns = 10 ** (np.c_[gain_db] / 20), np.radians(np.c_[phase_deg])
    q = gains * (samples.imag * np.cos(turns) + samples.real * np.sin(turns))
    return (samples.real + 1j * q).astype(np.complex64)


def in_8_bits(samples):
    return (
        samples.view(np.float32)
        .round()
        .clip(-128, 127)
        .astype(np.int8)
        .reshape(len(samples), -1, 2)
    )


def tag(rng, seconds, rate_hz, offset_hz, length_s=0.02, period_s=1.003):
    times_s = np.arange(round(seconds * rate_hz)) / rate_hz
    return ((times_s - 0.3) % period_s < length_s) * np.exp(
        2j * np.pi * (offset_hz * times_s + rng.random())
    )


SOUND_RATE_HZ, SOUND_M_S, MICROPHONES_M = 16_000, 343.0, scenes.ring(6, 0.045)
ROOM = {"real": True, "wave_speed": SOUND_M_S, "array": "uca", "radius": "4.5cm", "window": "1s"}
ROOM |= {"sample_rate": SOUND_RATE_HZ, "survey": True, "channel_bandwidth": 250}


def speech(rng, seconds):
    """Vowels of a wandering pitch through three formants, between hisses and pauses."""
    syllables = []
    for _ in range(round(seconds / 0.2) + 1):
        pitch_hz = rng.uniform(90, 220) * (1 + rng.uniform(-0.2, 0.2) * np.linspace(0, 1, 2400))
        voiced = np.diff(np.floor(np.cumsum(pitch_hz) / SOUND_RATE_HZ), prepend=0)
        for centre_hz in rng.uniform((300, 900, 2300), (800, 2200, 3200)):
            pole = np.exp((2j * centre_hz - 120) * np.pi / SOUND_RATE_HZ)
            voiced = lfilter([1], [1, -2 * pole.real, abs(pole) ** 2], voiced)
        voiced = (voiced - voiced.mean()) / voiced.std() * np.hanning(2400)
        syllables += [voiced, np.diff(rng.normal(0, 0.05, 801)) * (rng.random() < 0.5)]
    return np.concatenate(syllables)[: round(seconds * SOUND_RATE_HZ)]


def in_a_room(rng, sound, bearing_deg, reflection=0.8, snr_db=30):
    """Gives [microphone, time] 1.5 m from a talker, by the images in a room's six walls."""
    size, count = rng.uniform((5, 4, 2.5), (7, 6, 3)), 1 << (len(sound) + 8000).bit_length()
    centre = size * (0.5, 0.5, 0.4) + rng.uniform(-0.3, 0.3, 3)
    turn = np.radians(bearing_deg)
    talker, orders = centre + 1.5 * np.array([np.cos(turn), -np.sin(turn), 0]), np.arange(-10, 11)
    bounces = np.stack(np.meshgrid(orders, orders, orders), -1).reshape(-1, 3)
    images = size * (bounces + bounces % 2) + talker * (1 - 2 * (bounces % 2))
    ranges_m = np.linalg.norm(images - (centre + MICROPHONES_M)[:, None], axis=2)
    strengths = (-reflection) ** np.abs(bounces).sum(axis=1) / ranges_m
    fine = np.zeros((len(ranges_m), 16 * 8000))  # sixteen places to a sample
    for row, own_m, own in zip(fine, ranges_m, strengths, strict=True):
        np.add.at(row, np.rint(own_m / SOUND_M_S * 16 * SOUND_RATE_HZ).astype(int), own)
    responses = np.fft.irfft(np.fft.rfft(fine)[:, :4001])
    heard = np.fft.irfft(np.fft.rfft(responses, count) * np.fft.rfft(sound, count))[:, : len(sound)]
    return (heard / heard.std() + rng.normal(0, 10 ** (-snr_db / 20), heard.shape)).astype(
        np.float32
    )


def steered_power_deg(samples):
    """Gives the peak of SRP-PHAT, from 300 Hz to 4 kHz, on the signs of each bin."""
    frequencies_hz, _, spectra = stft(samples, SOUND_RATE_HZ, nperseg=512)
    kept, grid_deg = (frequencies_hz > 300) & (frequencies_hz < 4000), np.arange(0, 360, 0.25)
    signs = np.sign(spectra.real[:, kept]) + 1j * np.sign(spectra.imag[:, kept])
    ways = (
        np.c_[np.cos(np.radians(grid_deg)), -np.sin(np.radians(grid_deg))] @ MICROPHONES_M[:, :2].T
    )
    steering = np.exp(2j * np.pi * frequencies_hz[kept, None, None] / SOUND_M_S * ways)
    covariances = np.einsum("kft,lft->fkl", signs, signs.conj())
    return grid_deg[np.vecdot(steering, steering @ covariances.mT).real.sum(axis=0).argmax()]
