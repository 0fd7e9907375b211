"""Tests a window's own signs, in their order in time, for what its sums cannot show.

Every model averages over all of the carrier's phases. A tone at a simple fraction of the sample
rate visits few, and so does PSK with no carrier offset. The signs then round each element's phase,
and as every part rounds alike, their scatter does not show it. Fast keying and shaped symbols can
hide from the sums too.
"""
