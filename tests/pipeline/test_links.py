"""A link may be tapped and a block may have two inputs, in one thread or across sockets."""

import pytest

import onebit_doa
from blocks.core.block import Block
from blocks.core.chunks import Samples
from blocks.core.messages import Detections
from pipeline.description.describer import Describer
from pipeline.graph import pipeline, plan
from pipeline.settings.load import load_settings
from pipeline.sources.opening import hints_for, replay_of
from replay_data.chunks import from_chunks


class Listener(Block):
    """Takes the samples from before the limiter, which gives its own away, and the detections."""

    def process(self, message):
        if isinstance(message, Samples):
            self.counters["tapped_snapshots"] += message.count
        else:
            assert isinstance(message, Detections)
            self.counters["tapped_windows"] += len(message.windows)
        return ()

    def finish(self):
        self.counters["seen_at_the_end"] = self.counters.total()
        return ()


class PlanWithAListener(plan.Plan):
    def __init__(self, *arguments):
        super().__init__(*arguments)
        self.inputs_of["listener"] = [plan.SOURCE, "cmle"]


@pytest.mark.parametrize(("is_threaded", "transport"), [(False, None), (True, None), (True, "ipc")])
def test_a_block_on_two_taps_gets_all_of_both_and_changes_no_record(
    monkeypatch, is_threaded, transport
):
    samples = onebit_doa.simulate(samples=20_000)
    expected = onebit_doa.estimate(samples, window=1000)
    make = plan.Recipe.make
    monkeypatch.setattr(pipeline, "Plan", PlanWithAListener)
    monkeypatch.setattr(
        plan.Recipe, "make", lambda own, name: Listener() if name == "listener" else make(own, name)
    )
    describer = Describer(load_settings({"window": 1000, "transport": transport}))
    chunks = [samples[:, first : first + 2500] for first in range(0, 20_000, 2500)]
    source = replay_of(from_chunks(chunks, hints_for(describer)), describer)
    with pipeline.Pipeline(source, describer, is_threaded=is_threaded) as run:
        assert [r for message in run if message for r in message.records] == expected
    counters = run.counters()
    assert (counters["tapped_snapshots"], counters["tapped_windows"]) == (20_000, 20)
    assert counters["seen_at_the_end"] == 20_020
