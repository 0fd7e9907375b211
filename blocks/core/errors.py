"""The two errors that users are meant to see."""

OUT_OF_MEMORY = "there is not enough memory: free some, or store compressed samples uncompressed"


class InputError(ValueError):
    """Bad input or settings. The message is one line with the cause and the remedy."""


class RunError(RuntimeError):
    """A failure while running, in one line."""
