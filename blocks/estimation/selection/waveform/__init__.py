"""Tests a window's signs, in their order in time, for what its sums cannot show.

Every model averages over all of the carrier's phases. A tone at a simple fraction of the sample
rate visits few, and so does PSK with no carrier offset. Such a signal is *locked* to the sample
clock. The signs then round each element's phase, and as every sub-window rounds alike, their
scatter does not show it. Fast keying and shaped symbols can hide from the sums too.

    monitor.py                  runs the tests, as often as they are needed
    keying.py                   keying that is faster than a sub-window
    kurtosis.py                 the kurtosis, on two elements
    tone.py                     a locked tone
    psk.py, psk_products.py     locked PSK
    clock.py                    a symbol clock, and whether the symbols are shaped
    lock.py                     how far a lock can round the phases
"""
