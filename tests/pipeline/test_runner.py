"""The pipeline as a whole: transports, failures and endings."""

import os
import signal
import subprocess
import tempfile
import threading
import time

import psutil
import pytest

import onebit_doa
from blocks import accumulator, cmle, emitters, limiter
from hardware import scene
from tests.support import Running, command, wait_for, words

FREE = "run synthetic --no-realtime --window 1000 --hop 333 --sweep-rate 50"


def assert_bounded_while_stalled(line, **options):
    """Nothing reads the records, so the source must drop, count it, and stop growing."""
    with Running(line, read_output=False, **options) as running:
        running.process.stdout.readline()
        process, sizes = psutil.Process(running.process.pid), []

        def has_settled():
            time.sleep(0.5)
            sizes.append(process.memory_info().rss)
            return len(sizes) > 6 and sizes[-1] - sizes[-5] < 10e6

        wait_for(has_settled, 30)
        assert max(sizes) < 500e6
        running.read_output()
        running.record(lambda record: "gap" in record["flags"])
        assert running.stop() == 0
        assert "dropped to keep up" in running.errors


def test_a_live_source_drops_and_never_waits():
    assert_bounded_while_stalled("run synthetic --sample-rate 4M --window 2048")


@pytest.mark.parametrize(
    "options", ["--transport ipc", "--transport tcp", "--processes", "--processes --transport tcp"]
)
def test_records_are_identical_over_every_transport(options):
    expected = command(FREE, "--samples", 400_000).stdout
    assert command(f"{FREE} {options}", "--samples", 400_000).stdout == expected
    assert expected.count("\n") == (400_000 - 1000) // 333 + 1


@pytest.mark.parametrize(
    ("owner", "method"),
    [
        (scene.Renderer, "render"),
        (limiter.Limiter, "process"),
        (accumulator.Accumulator, "process"),
        (cmle.Cmle, "process"),
        (emitters.Emitters, "process"),
    ],
)
def test_a_crash_in_any_block_ends_the_pipeline(monkeypatch, owner, method):
    before = set(threading.enumerate())
    records = onebit_doa.stream("synthetic", realtime=False)
    next(records)
    monkeypatch.setattr(owner, method, lambda *_: 1 / 0)
    with pytest.raises(onebit_doa.RunError, match="crashed: ZeroDivisionError"):
        list(records)
    wait_for(lambda: set(threading.enumerate()) <= before, 10)


def none_alive(processes):
    return not any(process.is_running() and process.status() != "zombie" for process in processes)


@pytest.mark.parametrize("options", ["", "--processes"])
@pytest.mark.parametrize("ending", ["ctrl-c", "closed pipe", "sigkill"])
def test_every_ending_leaves_no_process_and_no_file(options, ending):
    folder = tempfile.TemporaryDirectory()  # pytest's is too long for a socket's path
    line, env = f"{FREE} {options}", {"TMPDIR": folder.name}
    with Running(line, env=env, read_output=False, start_new_session=True) as running:
        running.process.stdout.readline()
        children = psutil.Process(running.process.pid).children()
        assert len(children) == (3 if options else 0)
        if ending == "closed pipe":
            running.process.stdout.close()
        else:  # output is left unread, which must not hold up the exit
            os.killpg(running.process.pid, signal.SIGINT if ending == "ctrl-c" else signal.SIGKILL)
        assert running.wait(10) == {"ctrl-c": 130, "closed pipe": 0, "sigkill": -9}[ending]
        wait_for(lambda: none_alive(children), 10)
    with folder:
        assert not os.listdir(folder.name)


def test_a_closed_pipe_is_noticed_between_records():
    with subprocess.Popen(words("run synthetic --window 1000s"), stdout=subprocess.PIPE) as process:
        process.stdout.close()
        assert process.wait(60) == 0


def test_a_killed_block_fails_the_run():
    with Running("daemon synthetic --processes") as running:
        running.record()
        children = psutil.Process(running.process.pid).children()
        next(child for child in children if child.cmdline()[-1] == "cmle").kill()
        assert running.wait(10) == 1
        assert "the cmle's process died" in running.errors
        assert none_alive(children)
