"""Who is who: the emitters block, on made-up detections at ten windows a second."""

import pytest
from msgspec.structs import replace

from blocks.core.analysis import Analysis
from blocks.core.band import Band
from blocks.core.emission import EmitterRecord, KnownEmitters
from blocks.core.layout import Layout
from blocks.core.scan import Scan
from blocks.emitters import Emitters
from blocks.tracking import directory
from tests.detections import detection, window
from tests.scenes import random
from tests.streams import stream_of

WHOLE_BAND = stream_of(
    1, 5, 1e4, 433e6, 10**18, layout=Layout("uca", 0.4), analysis=Analysis(1000, 1000)
)
SURVEY = WHOLE_BAND.with_format(band=Band(2e6, 12.5e3, raster_from_hz=-1e6, raster_count=160))
CHANNEL = 433e6, 12.5e3
BESIDE = 433.0125e6, 12.5e3


class Station:
    def __init__(self, stream=WHOLE_BAND):
        self.stream, self.start = stream, 0
        self.block = Emitters()
        self.block.report_emissions(is_live=True)
        self.updates = []

    def hear(self, *detections, windows=1):
        """Returns the emitters of the last window's records."""
        for _ in range(windows):
            (self.last,) = self.block.process(window(self.stream, self.start, detections))
            self.start += self.stream.analysis.hop
            self.updates += self.last.emissions
        return [record.emitter_id for record in self.last.records]

    def pause(self, seconds):
        self.hear(windows=round(seconds * 1e4 / self.stream.analysis.hop))

    def change(self, stream, break_s=0.9):
        self.stream = stream.with_format(id=self.stream.format.id + 1)
        self.start += round(1e4 * break_s)

    def emissions(self):
        ended = [each for each in self.updates + self.block.end_emissions() if each.has_ended]
        return sorted((each.record for each in ended), key=lambda each: each.start)

    def emitters(self):
        return [each.emitter_id for each in self.emissions()]


def test_each_record_of_a_new_talker_has_its_number_though_the_track_takes_three_to_believe_it():
    station = Station()
    heard = [
        station.hear(detection(bearing_deg)) for bearing_deg in [20] * 6 + [140] * 6 + [20] * 6
    ]
    assert heard == [[1]] * 6 + [[2]] * 6 + [[1]] * 6
    assert [(e.emitter_id, e.windows, e.bearing_deg) for e in station.emissions()] == [
        (1, 6, pytest.approx(20)),
        (2, 6, pytest.approx(140)),
        (1, 6, pytest.approx(20)),
    ]
    assert station.hear() == [None]


def test_a_lone_outlier_is_no_emission_and_is_never_on_the_air():
    station = Station(replace(WHOLE_BAND, analysis=Analysis(1000, 1000, sources=1)))
    station.hear(detection(20), windows=10)
    station.hear(detection(200))
    assert station.last.on_air == {1}
    station.hear(detection(20), windows=10)
    assert [(each.emitter_id, each.windows) for each in station.emissions()] == [(1, 20)]


def test_false_alarms_and_ghosts_have_numbers_but_no_emissions_and_move_no_emitter():
    station = Station(SURVEY)
    station.hear(detection(20, band=CHANNEL), windows=5)
    station.pause(6)
    assert station.hear(detection(50, 40, -12, CHANNEL)) == [1]
    assert station.hear(detection(90, band=BESIDE, flags=["ghost"]), windows=20) == [2]
    station.pause(6)
    assert station.hear(detection(50, band=CHANNEL)) == [3]
    assert station.emitters() == [1, 3]
    assert [each.id for each in station.block.directory] == [1, 3]


def test_an_emitter_follows_its_track_and_is_looked_for_where_it_was_going():
    station = Station()
    for step in range(51):
        station.hear(detection(20 + step))
    station.pause(6)
    assert station.hear(detection(130), windows=30) == [1]
    station.pause(70)
    assert station.hear(detection(131)) == [1]
    station.pause(70)
    assert station.hear(detection(20)) == [2]


def test_two_that_one_window_tells_apart_stay_two():
    station = Station(replace(WHOLE_BAND, analysis=Analysis(1000, 1000, sources="auto")))
    assert station.hear(detection(20), detection(24), windows=5) == [1, 2]
    for bearing_deg, number in [(23.6, 2), (20.2, 1)]:
        station.pause(6)
        assert station.hear(detection(bearing_deg)) == [number]


def test_an_emitter_has_the_width_that_its_first_emission_grew_to():
    station = Station(SURVEY)
    station.hear(detection(20, band=CHANNEL))
    station.hear(detection(20, band=(433e6, 112.5e3)), windows=3)
    station.pause(6)
    station.hear(detection(20, band=(433e6, 112.5e3)))
    assert station.emitters() == [1, 1]


@pytest.mark.parametrize(("bearing_deg", "numbers"), [(20, [1, 1, 1]), (214, [1, 2, 2])])
def test_an_emission_that_began_beside_a_known_emitter_and_moved_onto_it(bearing_deg, numbers):
    station = Station(SURVEY)
    station.hear(detection(20, band=CHANNEL), windows=3)
    station.pause(6)
    assert station.hear(detection(214, 180, band=BESIDE)) == [2]
    station.hear(detection(bearing_deg, band=CHANNEL), windows=3)
    station.pause(6)
    station.hear(detection(bearing_deg, band=CHANNEL))
    assert station.emitters() == numbers


@pytest.mark.parametrize(
    "analysis",
    [Analysis(1000, 1000, min_snr_db=3), Analysis(100, 100), Analysis(30_000, 30_000)],
    ids=["squelch", "shorter window", "longer window"],
)
@pytest.mark.parametrize(("stream", "band"), [(WHOLE_BAND, None), (SURVEY, CHANNEL)])
def test_an_emission_goes_on_through_a_change(analysis, stream, band):
    station = Station(stream)
    station.hear(detection(20, band=band), windows=10)
    station.change(replace(stream, analysis=analysis))
    assert station.hear(detection(20, band=band), windows=5) == [1]
    (emission,) = station.emissions()
    assert (emission.windows, emission.end_sample) == (15, station.start)


@pytest.mark.parametrize("was_flagged", [False, True])
def test_a_calibration_turns_the_bearings_and_the_signatures_say_who_is_who(was_flagged):
    """Before it, each seems to be where the other is."""
    stream = replace(SURVEY, analysis=Analysis(1000, 1000, sources="auto"))
    station = Station(stream.with_array(uncalibrated=was_flagged))
    before = [detection(a, band=CHANNEL, arriving_deg=b) for a, b in [(130, 20), (23, 133)]]
    assert station.hear(*before, windows=10) == [1, 2]
    station.change(stream.with_array(phases_deg=(0, 50, 100, 20, 70)), break_s=5)
    after = [detection(bearing_deg, band=CHANNEL) for bearing_deg in (133, 20)]
    assert station.hear(*after, windows=4) == [2, 1]
    assert [(e.windows, e.bearing_deg, e.ci95_deg, e.flags) for e in station.emissions()] == [
        (14, pytest.approx(bearing_deg), pytest.approx(0.5), []) for bearing_deg in (20, 133)
    ]


def test_uncalibrated_talkers_are_told_apart_by_signature():
    station = Station(WHOLE_BAND.with_array(uncalibrated=True))
    for bearing_deg in (20, 140, 20, 140):
        station.hear(detection(bearing_deg), windows=5)
        station.pause(6)
    assert station.emitters() == [1, 2, 1, 2]


def test_the_emitter_of_a_whole_band_is_found_again_in_a_survey():
    station = Station()
    station.hear(detection(20), windows=5)
    station.change(SURVEY)
    own, other = (433.0025e6, 12.5e3), (433.5e6, 12.5e3)
    assert station.hear(detection(20, band=own), detection(20, band=other)) == [1, 2]
    station.pause(60)
    assert station.hear(detection(20, band=own)) == [1]


def test_an_emission_ends_when_its_source_is_lost():
    station = Station()
    station.hear(detection(20), windows=5)
    assert not list(station.block.idle(1.0))
    (message,) = station.block.idle(3.0)
    assert [(each.has_ended, each.record.windows) for each in message.emissions] == [(True, 5)]
    station.hear(detection(20), windows=5)
    station.change(WHOLE_BAND, break_s=4)
    station.hear(detection(20), windows=5)
    assert [(each.emitter_id, each.windows) for each in station.emissions()] == [(1, 5)] * 2


def tuned_to(centre_hz, spans_hz=((432e6, 436e6),)):
    scan = Scan(spans_hz, (centre_hz - 1e6, centre_hz + 1e6), tunings=2, dwell=10**6)
    return SURVEY.with_format(frequency_hz=centre_hz, scan=scan)


def test_a_silence_counts_only_while_a_scan_is_listening():
    station = Station()
    for _ in range(3):
        station.stream = tuned_to(433e6)
        station.hear(detection(20, band=CHANNEL), windows=5)
        station.stream = tuned_to(435e6)
        station.pause(10)
        assert station.last.on_air == {1}
    station.stream = tuned_to(433e6)
    station.pause(2)
    assert station.last.on_air == set()
    assert [(each.windows, each.period_s) for each in station.emissions()] == [(15, None)]


def test_the_emitters_of_a_scan_that_was_replaced_go_off_the_air():
    station = Station(tuned_to(433e6))
    station.hear(detection(20, band=CHANNEL), windows=5)
    station.change(tuned_to(868e6, ((867e6, 869e6),)))
    station.hear(detection(20, band=(868e6, 12.5e3)))
    assert station.last.on_air == {2}


def known(*bearings_deg, first_id=1, labelled=()):
    records = [
        EmitterRecord(number, *CHANNEL, bearing_deg, None, 0.5, None, None, None)
        for number, bearing_deg in enumerate(bearings_deg, first_id)
    ]
    return KnownEmitters(records, frozenset(labelled), records[-1].id + 10)


def test_a_history_says_whom_it_knows_even_late():
    station = Station(SURVEY)
    station.hear(detection(200, band=CHANNEL), detection(20, band=BESIDE), windows=3)
    assert station.block.directory.recall(known(20, 201)) == {1: 2, 2: 13}
    assert station.hear(detection(200, band=CHANNEL), detection(20, band=BESIDE)) == [2, 13]
    station.pause(6)
    assert station.hear(detection(21, band=CHANNEL), detection(90, band=BESIDE)) == [1, 14]
    assert station.emitters() == [2, 13, 1, 14]


def test_those_silent_longest_are_forgotten_unless_they_have_a_label(monkeypatch):
    monkeypatch.setattr(directory, "MOST_EMITTERS", 4)
    station = Station(SURVEY)
    station.block.directory.recall(known(10, 50, 90, labelled=[1]))
    for bearing_deg in (130, 170, 210):
        station.hear(detection(bearing_deg, band=CHANNEL))
        station.pause(6)
    assert [each.id for each in station.block.directory] == [1, 14, 15, 16]


@pytest.mark.parametrize("seed", range(5))
def test_an_emissions_records_bear_its_number_and_no_window_has_one_twice(seed):
    rng = random(seed)
    station = Station(replace(SURVEY, analysis=Analysis(1000, 1000, sources="auto")))
    talkers = [(40 * n, (433e6 + 12.5e3 * (n % 3), 12.5e3)) for n in range(9)]
    are_on, counts = rng.random(9) < 0.5, {}
    for _ in range(400):
        are_on ^= rng.random(9) < 0.04
        on = [talker for talker, is_on in zip(talkers, are_on, strict=True) if is_on]
        numbers = station.hear(*(detection(b + rng.normal(0, 0.25), band=band) for b, band in on))
        assert len(set(numbers)) == len(numbers)
        for number in numbers:
            counts[number] = counts.get(number, 0) + 1
    assert len(counts) == 9
    emissions = station.emissions()
    assert counts == {n: sum(e.windows for e in emissions if e.emitter_id == n) for n in counts}
