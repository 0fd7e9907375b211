"""Gives freed memory back to the system."""

import ctypes


def release_freed_memory() -> None:
    """glibc keeps what each thread's heap once held, and new threads take other heaps. So with
    each live change, one more heap would grow to the size of the busiest block's."""
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(0)
