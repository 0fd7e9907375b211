import itertools
from types import SimpleNamespace

import numpy as np

from blocks.core.chunks import Samples
from hardware import reconnect
from tests.streams import stream_of


def test_times_follow_the_host_when_the_sample_clock_drifts(monkeypatch):
    clock = SimpleNamespace(now_s=1e9, sleep=lambda _: None)
    clock.monotonic, clock.time_ns = lambda: clock.now_s, lambda: int(clock.now_s * 1e9)
    monkeypatch.setattr(reconnect, "time", clock)

    class SlowRadio(reconnect.Radio):
        def session(self, describe):
            stream = self.restarted(stream_of(0, 1, sample_rate_hz=1.0))
            for start in itertools.count():
                clock.now_s += 1.001
                yield Samples(stream, start, [np.zeros((1, 1, 2))])

    chunks = list(itertools.islice(SlowRadio().read(None), 5000))
    assert (
        abs(chunks[-1].stream.format.unix_ns(5000) / 1e9 - clock.now_s) < 0.4
    )  # of 5 s uncorrected
    assert len({chunk.stream.format.id for chunk in chunks}) == 1
