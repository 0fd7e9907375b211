"""Finds starting points, and solves the paper's equation from them. It does not judge the result.

search.py    searches all directions, since the equation has several roots
starts.py    the parameters from which a fit begins
scoring.py   the loop of Fisher scoring
step.py      the linear algebra of one step, and the estimate's sensitivity to the data
"""
