"""Warnings that would otherwise be repeated for every window or packet."""

import logging

log = logging.getLogger("onebit_doa")


class WarnOnce:
    """Logs each warning the first time that it is given."""

    def __init__(self, most: int = 1000) -> None:
        """After the `most`, it logs no more. That bounds what texts that vary can take."""
        self._most = most
        self._given: set[object] = set()

    def __call__(self, text: str, level: int = logging.WARNING, kind: object = None) -> None:
        """Texts of one `kind` count as one warning, however their details differ."""
        key = text if kind is None else kind
        if key not in self._given and len(self._given) < self._most:
            self._given.add(key)
            log.log(level, "%s", text)

    def forget(self, text_or_kind: object) -> None:
        """Its cause has passed, so it is news again if it comes back."""
        self._given.discard(text_or_kind)
