"""The estimator's formulas in plain NumPy, for reading and for testing kernels. No run uses them.

They are the detector, the models, the paper's equation and the sampling term. The choice of a
model and the budget's other terms are plain Python already, and have no copy here.

Signs z are the paper's: 2K × N of ±1, with every I above every Q.
"""
