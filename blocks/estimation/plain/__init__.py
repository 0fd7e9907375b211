"""The estimator as plain NumPy, for reading and for testing the kernels. No run uses it.

Signs z are the paper's: 2K × N of ±1, with every I above every Q.
"""
