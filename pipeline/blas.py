"""Keeps BLAS to one thread while our matrices, all of them small, are multiplied.

Its idle threads spin, so beside other work they can slow a table a hundredfold.
"""

import contextlib
import threading
from collections.abc import Iterator
from functools import cache

from threadpoolctl import ThreadpoolController

_lock = threading.RLock()  # the limit is the process's, so two at once would restore it wrongly


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    with _lock, _controller().limit(limits=1, user_api="blas"):
        yield
