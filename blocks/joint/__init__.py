"""Several sources, and elevation: one more fit over the same pair covariances.

`blocks/estimation/plain/several.py` has the models and the bound as plain NumPy.
"""
