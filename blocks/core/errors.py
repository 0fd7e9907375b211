"""The two errors that users are meant to see."""


class InputError(ValueError):
    """Bad input or settings. The message is one line with the cause and the remedy."""


class RunError(RuntimeError):
    """A failure while running, in one line."""
