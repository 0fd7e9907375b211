"""Gives the weights W of the paper's equation, and its bound. It does not judge between models.

    weights.py      equal weights, and the table's; and the Gram matrix that any weights give
    table.py        the paper's optimal weights and bound for one source, over bearing and SNR
    nodes.py        that table as kernels read it
    full.py         a whole matrix W, for several sources and for elevation
    bounds.py       the bound for any stated sources, computed directly
    unfolded.py     μ, R_φ and the weights in the paper's own layout, for researchers

They rest on two routes to R_φ (18), neither of which can do the other's work:

    price.py        forms it, for any correlation matrix, such as a window's own. That takes K⁴
                    steps, and K⁶ to invert.
    quadrature.py   applies it to a vector in K² steps, and so serves hundreds of elements. It needs
                    the sources to be stated.
"""
