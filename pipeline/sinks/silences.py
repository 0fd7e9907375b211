"""Which of a survey's emitters have been heard lately, for a display."""

from blocks.core.messages import Bearings
from blocks.core.record import Bearing
from blocks.core.scan import Listening


class Silences:
    """Time counts for an emitter only while a scan is listening to it."""

    def __init__(self) -> None:
        self._heard: dict[object, tuple[Bearing, Listening]] = {}
        """By emitter: its last record, and a clock that began with that."""
        self._spans_hz: object = None

    def __contains__(self, record: Bearing) -> bool:
        return record.emitter in self._heard and self._heard[record.emitter][0] is record

    def beyond(self, longest_s: float, message: Bearings) -> set[object]:
        """Takes the message, and forgets and gives those that have been silent for longer."""
        scan, samples, now = message.stream.scan, message.samples, message.last_sample
        if scan and scan.spans_hz != self._spans_hz:  # no clock would run for what it left behind
            self._heard, self._spans_hz = {}, scan.spans_hz
        for last, listening in self._heard.values() if scan else ():
            if scan and scan.reports(last.frequency_hz, last.bandwidth_hz):
                listening.attend(samples)
        for record in message.records:
            listening = Listening()
            if scan:
                listening.attend(range(record.sample, samples.stop))
            self._heard[record.emitter] = record, listening
        longest = longest_s * (message.stream.sample_rate_hz or 0)
        gone = {
            emitter
            for emitter, (last, listening) in self._heard.items()
            if not 0 <= listening.time_at(now) - last.sample <= longest
        }
        self._heard = {key: each for key, each in self._heard.items() if key not in gone}
        return gone
