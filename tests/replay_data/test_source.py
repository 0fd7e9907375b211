from types import SimpleNamespace

import pytest

from replay_data import source
from replay_data.capture import Hints
from replay_data.detect import open_capture
from tests.support import ROOT


def test_realtime_hands_over_each_sample_when_it_is_due(monkeypatch):
    slept = [1.0]
    clock = SimpleNamespace(monotonic=lambda: sum(slept), sleep=lambda s: slept.append(s + 1e-9))
    monkeypatch.setattr(source, "time", clock)
    capture = open_capture([ROOT / "replay_data/samples/echo.1bit"], Hints())
    for chunk in filter(None, source.Replay(capture, realtime=True).read(lambda stream: stream)):
        assert clock.monotonic() == pytest.approx(1 + (chunk.start + chunk.count) / 40960)
    assert clock.monotonic() == pytest.approx(2)
