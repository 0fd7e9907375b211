"""Counts as they are written in messages."""


def counted(count: int, noun: str) -> str:
    """Returns the count with its noun, such as "1 gap" or "2,000 gaps"."""
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"
