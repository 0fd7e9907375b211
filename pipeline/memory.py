"""Sets glibc's allocator for a process that streams. The Python API leaves its caller's alone."""

import ctypes

_M_TRIM_THRESHOLD = -1
_M_MMAP_THRESHOLD = -3
_M_ARENA_MAX = -8


def use_one_steady_heap() -> None:
    """By default each thread has a heap that stays at its largest, and a live change starts threads
    on other heaps, so memory creeps up. And each chunk's arrays would be paged in anew."""
    if set_option := getattr(ctypes.CDLL(None), "mallopt", None):
        set_option(_M_ARENA_MAX, 1)
        set_option(_M_MMAP_THRESHOLD, 16 << 20)
        set_option(_M_TRIM_THRESHOLD, 32 << 20)


def give_back_free_pages() -> None:
    """The heap shrinks only from its top, so the holes that bursts leave would add up."""
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(0)
