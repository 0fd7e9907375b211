"""Gives the statistics' mean μ for a set of sources, and its derivatives. It knows nothing of data.

space.py, manifold.py   a direction → each element's response
unknowns.py             the vector of parameters, and which of them are free
signal.py               the parameters → μ and ∂μ, by way of one of these:
  gaussian.py           Gaussian sources, by the paper's arcsine law
  carrier.py            one source of any kurtosis
  rician.py             several sources of any kurtosis
"""
