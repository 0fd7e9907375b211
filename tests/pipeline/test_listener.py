import asyncio
import time
from concurrent.futures import ThreadPoolExecutor

from pipeline.service.web.listener import Listener
from pipeline.service.web.rationing import RationedWorker
from pipeline.service.web.replies import reply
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
