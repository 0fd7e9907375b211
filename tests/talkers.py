"""Talkers who share a channel, and a survey's awkward signals, on a circle of five."""

import numpy as np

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
