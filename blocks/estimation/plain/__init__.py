"""The estimator's formulas in plain NumPy, for reading and for testing kernels. No run uses them.

    paper.py       the paper's model, its CMLE and its bound
    several.py     the same for several sources, which need not be Gaussian
    models.py      one source with comparator offsets, or with a constant envelope
    detection.py   the detector's two F ratios
    interval.py    the error budget's sampling term
    echo.py        its term for a still echo

The choice of a model and the budget's other terms are plain Python already, and have no copy here.

The signs z are the paper's: [2K, N] of ±1, with every element's I above every element's Q.
"""
