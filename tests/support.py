"""Runs the real command, and talks to it."""

import json
import os
import queue
import signal
import socket
import subprocess
import sys
import threading
import time
import urllib.error
import urllib.request
from pathlib import Path

import pytest

from tests import forking

ROOT = Path(__file__).parents[1]
SHARED = ROOT.parent / "shared"
COMMAND = [sys.executable, "-m", "onebit_doa"]
_DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def words(line, *more):
    return [*COMMAND, *line.split(), *map(str, more)]


def _started(line, *more, env=None, **options):
    """Benchmarks time the start too, and so get a new interpreter."""
    start = forking.start if "PYTEST_CURRENT_TEST" in os.environ else subprocess.Popen
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return start(words(line, *more), env=os.environ | (env or {}), **pipes, **options)


def command(line, *more, status=0, input=None, **options):
    """Run to the end. `.records` holds the JSON lines."""
    options |= {} if input is None else {"stdin": subprocess.PIPE}
    with _started(line, *more, **options) as process:
        try:
            outputs = process.communicate(input, timeout=120)
        finally:
            process.kill()
    done = subprocess.CompletedProcess(process.args, process.returncode, *outputs)
    assert done.returncode == status, done.stderr
    assert "Traceback" not in done.stderr
    done.records = [json.loads(row) for row in done.stdout.splitlines() if row.startswith("{")]
    return done


def refusal(line, *more, **options):
    """The one line of a command that is refused."""
    lines = command(line, *more, status=2, **options).stderr.splitlines()
    (text,) = [text for text in lines if not text.startswith(("compiling", "using"))]
    return text


def require(available, reason):
    """Skip without a system package, except in CI, which installs them all."""
    if not available:
        (pytest.fail if os.environ.get("ONEBIT_DOA_REQUIRE_ALL") else pytest.skip)(reason)


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


def wait_for(condition, timeout_s=60):
    deadline_s = time.monotonic() + timeout_s
    while not (result := condition()):
        assert time.monotonic() < deadline_s, "timed out"
        time.sleep(0.02)
    return result


def fetch(port, path, method="GET", body=None, **headers):
    """Status and text; status 0 if nothing listens."""
    data = body if body is None or isinstance(body, bytes) else json.dumps(body).encode()
    headers = {name.replace("_", "-"): value for name, value in headers.items()}
    request = urllib.request.Request(f"http://127.0.0.1:{port}{path}", data, headers, method=method)
    try:
        with _DIRECT.open(request, timeout=60) as response:
            return response.status, response.read().decode()
    except urllib.error.HTTPError as error:
        return error.code, error.read().decode()
    except OSError:
        return 0, ""


def metrics(port):
    rows = [row.rsplit(" ", 1) for row in fetch(port, "/metrics")[1].splitlines() if row[0] != "#"]
    return {name.removeprefix("onebit_doa_"): float(value) for name, value in rows}


class Running:
    """A command in the background, killed on leaving the `with` block."""

    def __init__(self, line, *more, read_output=True, **options):
        self.process = _started(line, *more, **options)
        self.errors, self._lines = "", queue.Queue()
        self._readers = [threading.Thread(target=self._read_errors, daemon=True)]
        self._readers[0].start()
        if read_output:
            self.read_output()

    def read_output(self):
        self._readers.append(
            threading.Thread(
                target=lambda: [*map(self._lines.put, self.process.stdout)], daemon=True
            )
        )
        self._readers[-1].start()

    def _read_errors(self):
        for line in self.process.stderr:
            self.errors += line

    def record(self, where=lambda record: True):
        deadline_s = time.monotonic() + 60
        while not where(record := json.loads(self._lines.get(timeout=60))):
            assert time.monotonic() < deadline_s, self.errors
        return record

    def rest(self):
        return [json.loads(self._lines.get()) for _ in range(self._lines.qsize())]

    def said(self, text):
        wait_for(lambda: text in self.errors or self.process.poll() is not None)
        self._readers[0].join(0 if self.process.poll() is None else 5)
        assert text in self.errors

    def wait(self, timeout_s=60):
        status = self.process.wait(timeout_s)
        for reader in self._readers:
            reader.join(5)
        assert "Traceback" not in self.errors, self.errors
        return status

    def stop(self, number=signal.SIGTERM):
        self.process.send_signal(number)
        return self.wait(10)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.process.kill()
        self.process.wait()
