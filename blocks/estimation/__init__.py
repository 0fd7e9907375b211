"""The estimator, from one window of counts to each source's bearing and error budget.

`estimator.py` is the entry, and docs/method.md explains the steps. `plain/` has the paper's
estimator, the signal model and the detector as plain NumPy, against which the kernels are tested.
"""
