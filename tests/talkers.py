"""Talkers who share a channel, and a survey's awkward signals, on a circle of five."""

import json

import numpy as np

import onebit_doa
from tests import outdoors, scenes

RATE_HZ, CENTRE_HZ, WIDTH_HZ = 100e3, 169.4e6, 12.5e3
RADIO = outdoors.CIRCLE | {"sample_rate": RATE_HZ, "channel_bandwidth": WIDTH_HZ}
SURVEY = RADIO | {"survey": True}


def times_s(seconds, rate_hz=RATE_HZ):
    return np.arange(round(seconds * rate_hz)) / rate_hz


def softened(values, taps):
    return np.convolve(np.asarray(values, float), np.full(taps, 1 / taps), "same")


def on_in(t, *spans_s):
    return softened(sum((t >= begin) & (t < end) for begin, end in spans_s), 50)


def modulated(t, frequencies_hz):
    return np.exp(2j * np.pi * np.cumsum(frequencies_hz) * t[1])


def voice(rng, t, offset_hz):
    """FM by noise of a voice's width, up to 400 Hz off its channel."""
    sound = scenes.noise(rng, len(t), round(1 / t[1] / 5e3)).real
    return modulated(t, offset_hz + rng.uniform(-400, 400) + 900 * sound)


def fsk(rng, t, offset_hz, baud, tones_hz):
    symbols = rng.choice(tones_hz, int(t[-1] * baud) + 1)[(t * baud).astype(int)]
    return modulated(t, offset_hz + softened(symbols, round(0.3 / t[1] / baud) + 1))


def heard(rng, *arrivals, rate_hz=RATE_HZ):
    """Each arrival is a bearing, an SNR in one channel, and a signal."""
    in_the_band_db = 10 * np.log10(WIDTH_HZ / rate_hz)
    paths = [(outdoors.circle(deg), db + in_the_band_db, each) for deg, db, each in arrivals]
    return outdoors.received(rng, *paths)


def conversation(rng, bearings_deg, snrs_db, longest_gap_s, overs=6):
    """Gives the samples, and each over as (talker, start, end). A negative gap is a doubling."""
    spans, now_s = [], rng.uniform(0.1, 0.4)
    for over in range(overs):
        spans.append((over % len(bearings_deg), now_s, now_s + rng.uniform(1.2, 2)))
        now_s = spans[-1][2] + longest_gap_s * rng.random()
    t = times_s(spans[-1][2] + 1.1)
    arrivals = [
        (deg, db, voice(rng, t, 25e3) * on_in(t, *[span[1:] for span in spans if span[0] == n]))
        for n, (deg, db) in enumerate(zip(bearings_deg, snrs_db, strict=True))
    ]
    return heard(rng, *arrivals), spans


def slots(rng, bearings_deg, snrs_db, slot_s, seconds=3):
    """Radios that each take one slot in turn, with a guard of a tenth of it."""
    t = times_s(seconds)
    place = (t / slot_s + rng.random()) % len(bearings_deg)
    ons = [softened((place >= n) & (place < n + 0.9), 20) for n in range(len(bearings_deg))]
    signals = [on * fsk(rng, t, -12.5e3, 4800, [-1800, -600, 600, 1800]) for on in ons]
    return heard(rng, *zip(bearings_deg, snrs_db, signals, strict=True))


def emissions_of(samples, **settings):
    """Gives the records, and the emissions in order of their starts."""
    records, emissions = outdoors.events_of(samples, **settings)
    return records, sorted(emissions, key=lambda each: each.start_sample)


def timing_errors_s(emissions, spans, bearings_deg, rate_hz):
    """Gives each over's worse end, or None unless the emissions and emitters are the overs'."""
    if len(emissions) != len(spans):
        return None
    pairs = list(zip(emissions, spans, strict=True))
    named = {(each.emitter_id, span[0]) for each, span in pairs}
    if not len(named) == len({number for number, _ in named}) == len(bearings_deg):
        return None
    return [
        max(abs(each.start_sample / rate_hz - begin_s), abs(each.end_sample / rate_hz - end_s))
        for each, (_, begin_s, end_s) in pairs
    ]


def wide_fsk(rng, bearing_deg, snr_db, shift_hz, on_s, seconds=3, rate_hz=250e3):
    """It keys up once a second."""
    t = times_s(seconds, rate_hz)
    tones = fsk(
        rng, t, rng.uniform(-20e3, 20e3), rng.choice([1200, 4800]), [-shift_hz / 2, shift_hz / 2]
    )
    on = softened((t - 0.05) % 1 < on_s, 20)
    return heard(rng, (bearing_deg, snr_db, on * tones), rate_hz=rate_hz)


def beside_a_noisy_one(rng, bearings_deg, noise_db, above_db):
    """A transmitter at 55 dB for 2 s, whose own noise fills the band, and two weak ones."""
    t = times_s(4)
    noise = scenes.noise(rng, len(t)) * np.sqrt(
        10 ** ((noise_db - 55) / 10) * RATE_HZ / WIDTH_HZ / 2
    )
    strong = on_in(t, (1, 3)) * (voice(rng, t, 12.5e3) + noise)
    weak = [voice(rng, t, offset_hz) for offset_hz in (-25e3, 37.5e3)]
    snrs_db = 55, noise_db + above_db, noise_db + above_db
    return heard(rng, *zip(bearings_deg, snrs_db, [strong, *weak], strict=True))


def coded_tag(rng, bearing_deg, snr_db, period_s, bursts=5):
    """Four pulses of 3 ms to a burst, 20 to 150 ms apart."""
    t = times_s(bursts * period_s)
    firsts_s = 0.3 + np.cumsum(rng.uniform(0.02, 0.15, 4))
    on = sum((t - first_s) % period_s < 0.003 for first_s in firsts_s)
    return heard(rng, (bearing_deg, snr_db, on * modulated(t, np.full(len(t), 25.3e3))))


def saved_with_retunes(path, *visits):
    """Each visit is a frequency and its samples. Gives the SigMF file."""
    np.hstack([samples for _, samples in visits]).T.astype("<c8").tofile(f"{path}.sigmf-data")
    starts = np.cumsum([0] + [samples.shape[1] for _, samples in visits]).tolist()
    captures = [
        {"core:sample_start": start, "core:frequency": hz}
        for start, (hz, _) in zip(starts, visits, strict=False)
    ]
    about = {"core:datatype": "cf32_le", "core:sample_rate": RATE_HZ, "core:num_channels": 5}
    meta = path.with_suffix(".sigmf-meta")
    meta.write_text(json.dumps({"global": about, "captures": captures, "annotations": []}))
    return meta


def with_stale_samples(rng, path, stale_s):
    """One emitter, 25 kHz above the first tuning. A second is real, at the next one."""
    t = times_s(2.4)
    first = on_in(t, (0, 1.2 + stale_s)) * voice(rng, t, 25e3)
    second = on_in(t, (1.2 + stale_s, 3)) * voice(rng, t, -12.5e3)
    before, after = np.hsplit(
        heard(rng, *zip(rng.uniform(0, 360, 2), (28, 15), (first, second), strict=True)), 2
    )
    return saved_with_retunes(path, (CENTRE_HZ, before), (CENTRE_HZ + 1e6, after))


def with_an_edge_alias(rng, path, is_heard_first):
    """An emitter 62.5 kHz above one tuning, where it is 18 dB down, and within another."""
    t, bearing_deg = times_s(1.3), rng.uniform(0, 360)
    aliased = CENTRE_HZ, heard(rng, (bearing_deg, 14, voice(rng, t, 62.5e3)))
    direct = CENTRE_HZ + 75e3, heard(rng, (bearing_deg, 32, voice(rng, t, -12.5e3)))
    return saved_with_retunes(path, *((direct, aliased) if is_heard_first else (aliased, direct)))


def frequencies_in(path):
    """Gives those of the records that are no ghosts, in kHz from the first tuning."""
    records = onebit_doa.stream(path, **SURVEY | {"radius": "65cm"})
    return {(r.frequency_hz - CENTRE_HZ) / 1e3 for r in records if "ghost" not in r.flags}


MICROPHONES = {"real": True, "wave_speed": 343, "sample_rate": 32_000, "spacing": "12cm"}
MICROPHONES |= {"survey": True, "channel_bandwidth": 250, "window": "1s"}


def on_a_wide_line(rng, bearing_deg, lowest_hz, seconds=3.2):
    """Gives [microphone, time] of a hiss up to 14 kHz, on six microphones 12 cm apart."""
    count = round(seconds * 32_000)
    hz = np.fft.rfftfreq(count, 1 / 32_000)
    spectrum = np.fft.rfft(rng.normal(size=count)) * (hz > lowest_hz) * (hz < 14e3)
    delays_s = 0.12 * np.arange(6) * np.sin(np.radians(bearing_deg)) / 343
    sound = np.fft.irfft(spectrum * np.exp(-2j * np.pi * np.outer(delays_s, hz)))
    return (sound + 0.4 * rng.normal(size=sound.shape)).astype(np.float32)


def through_cables(rng, samples):
    return (samples * np.exp(2j * np.pi * rng.random((len(samples), 1)))).astype(np.complex64)
