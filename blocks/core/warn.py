"""Warnings that would otherwise be repeated for every window or packet."""

import logging

log = logging.getLogger("onebit_doa")

_MOST_REMEMBERED = 1000  # bounds the memory, and the lines, that varying texts can take


class WarnOnce:
    """Logs each warning the first time that it is given."""

    def __init__(self) -> None:
        self._given: set[object] = set()

    def __call__(self, text: str, level: int = logging.WARNING, kind: object = None) -> None:
        """Texts of one `kind` count as one warning, however their details differ."""
        key = text if kind is None else kind
        if key not in self._given and len(self._given) < _MOST_REMEMBERED:
            self._given.add(key)
            log.log(level, "%s", text)

    def forget(self, text_or_kind: object) -> None:
        """Its cause has passed, so it is news again if it comes back."""
        self._given.discard(text_or_kind)
