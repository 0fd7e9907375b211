"""The estimator, which takes one window of counts to each source's bearing and error budget.

"The paper" is Stein, Barbé and Nossek, *DOA Parameter Estimation with 1-bit Quantization* (2016).
Read `plain/paper.py` first, which is its equations in plain NumPy, and then `estimator.py`.

Each folder imports only from those above it here. `selection/` calls the four above it.

    statistics/   counts → φ̃, the covariances of the element pairs, and their sampling noise
    model/        directions and SNRs → μ and ∂μ
    weights/      W, which is R_φ⁻¹ or stands in for it, and the bound
    fit/          solves (∂μ)ᵀ W (φ̃ − μ) = 0
    selection/    detects, counts the sources, and chooses which unknowns are free
    budget/       the fit → angles, 95% intervals and flags

`first_pass.py` calls those steps in compiled code for the windows that hold one plain source, and
`reporting.py` makes the detections of either way.

Words that are used throughout:

    K             the number of elements. Each has two comparators, for I and for Q.
    statistic     one of the L = K (K − 1) real entries of φ̃. See `statistics.pairs.Pairs`.
    sub-window    one of the P (usually 16) consecutive pieces of a window. Their scatter measures
                  the noise in anything that is computed from the window.
    coordinate    what a fit moves in order to turn a direction. See `model.space`.
    kurtosis      a source's excess kurtosis: 0 if it is Gaussian, and −1 for a constant envelope
    duty          the share of the time for which a keyed source is on
    Gram matrix   X W Xᵀ, from which every step, test and error is read. See `weights.weights`.
"""
