from blocks.core.messages import Bearings
from blocks.core.record import Bearing
from blocks.core.scan import Scan
from blocks.core.stream import Stream
from pipeline.sinks.silences import Silences


def heard(emitter, frequency_hz, sample):
    span_hz = frequency_hz - 1e6, frequency_hz + 1e6
    stream = Stream(0, 2, 1e6, scan=Scan((span_hz,), span_hz, 1))
    record = Bearing(sample, 100, None, True, 20, 1, 2, 10, None, None, [])
    record.emitter, record.frequency_hz, record.bandwidth_hz = emitter, frequency_hz, 12.5e3
    return Bearings(stream, [record], {}, sample)


def test_the_emitters_of_a_scan_that_was_replaced_are_forgotten():
    silences, messages = Silences(), [heard(1, 433e6, 0), heard(2, 433e6, 0), heard(3, 868e6, 0)]
    for message in messages[:2]:
        silences.beyond(1, message)
    assert [each.records[0] in silences for each in messages] == [True, True, False]
    silences.beyond(1, messages[2])
    assert [each.records[0] in silences for each in messages] == [False, False, True]
