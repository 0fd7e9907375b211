import asyncio
import time
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import pytest

from pipeline.http import rationing
from pipeline.http.listener import Listener
from pipeline.http.replies import reply
from pipeline.settings import Settings
from tests.support import fetch, free_port


def work_for(cpu_s):
    until_s = time.thread_time() + cpu_s
    while time.thread_time() < until_s:
        pass


class Laborious(Listener):
    def _add_routes(self, app):
        self._add_slow_readers(app, {"/slow": self._work, "/other": lambda _: reply(b"[]")})

    def _work(self, _):
        work_for(0.1)
        return reply(b"{}")


def test_eager_clients_get_a_tenth_of_a_core_and_hold_up_no_other_route():
    server = Laborious(Settings(http=("127.0.0.1", port := free_port())), "the test")
    began_s = time.monotonic()
    with ThreadPoolExecutor(10) as clients:
        asked = [clients.submit(fetch, port, "/slow") for _ in range(10)]
        assert fetch(port, "/other") == (200, "[]")
        assert not all(each.done() for each in asked)
    took_s = time.monotonic() - began_s
    server.close()
    assert [each.result() for each in asked] == [(200, "{}")] * 10
    assert took_s > 3.9  # 0.9 s of work comes before the last, and 0.5 s of it is the burst


@pytest.mark.parametrize(("routes", "share"), [(1, 0.1), (2, 0.2), (6, 0.25)])
def test_eager_routes_share_at_most_a_quarter_of_a_core(monkeypatch, routes, share):
    clock = SimpleNamespace(now_s=0.0, cpu_s=0.0)
    clock.monotonic, clock.thread_time = lambda: clock.now_s, lambda: clock.cpu_s

    async def sleep(span_s):
        clock.now_s += span_s

    def work():
        clock.cpu_s += 0.05

    async def ask_without_a_pause():
        workers = []
        workers += [rationing.RationedWorker(workers) for _ in range(routes)]
        while clock.now_s < 200:
            for worker in workers:
                await worker.do(work)
        for worker in workers:
            worker.close()

    monkeypatch.setattr(rationing, "time", clock)
    monkeypatch.setattr(asyncio, "sleep", sleep)
    asyncio.run(ask_without_a_pause())
    assert clock.cpu_s / clock.now_s == pytest.approx(share, rel=0.06)
