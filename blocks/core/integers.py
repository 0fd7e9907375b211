"""Whole-number arithmetic that Python lacks."""


def ceil_div(numerator: int, denominator: int) -> int:
    """Returns the quotient rounded up, exactly, however large the sample index."""
    return -(-numerator // denominator)
