"""Compiled passes over samples and bits, and the means to compile them.

    signs.py, counts.py, checkpoints.py   samples → packed signs → Σ zzᵀ → each window's counts
    tiles.py                              the vector code of that counting
    quadrants.py                          means of products of signs, across elements and time
    bank.py, fir.py, rails.py             the channeliser's and the filters' inner loops
    fourier.py, lanes.py                  its transforms, of many sequences at once
    normal.py, special.py                 functions for use inside kernels
    jit.py, linking.py, cache.py          how kernels are compiled, call each other, and are kept
    borrowing.py, algebra.py              savings and small sums, for use inside kernels
    sharing.py                            splits a large chunk's work between two threads

A function named `…_reference` is the plain NumPy against which the kernel beside it is tested.
Indices are often cast to `np.uint64`, which spares numba's test for a negative index.
"""
