"""Gives the weights R_φ⁻¹ and the bound. It does not know which model is right."""
