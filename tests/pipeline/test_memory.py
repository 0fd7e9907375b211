import gc
import weakref

import psutil

from pipeline.history.occupancy import Tally
from pipeline.memory import give_back_free_pages
from tests.streams import stream_of


def test_holes_in_the_heap_are_given_back():
    blocks = [b"x" * (100_000 + n) for n in range(640)]  # each too small for a mapping of its own
    blocks = blocks[15::16]
    before = psutil.Process().memory_info().rss
    give_back_free_pages()
    assert before - psutil.Process().memory_info().rss > 40e6
    assert all(block.count(b"x") == len(block) for block in blocks)


def test_a_scans_channels_end_with_its_tally():
    tally = Tally()
    channels = weakref.ref(tally.grid_of(stream_of(0, 2, 1e6, 433e6)).centres_hz)
    assert channels() is not None
    del tally
    gc.collect()
    assert channels() is None
