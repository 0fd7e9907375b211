"""Whether a live station is still heard from."""

import logging
import math
import time

log = logging.getLogger("onebit_doa")

_UNREACHED_S = 5.0
_SILENT_S = 15.0
_REPEATED_S = 600.0  # a survey of a quiet band falls silent again and again


class Presence:
    """The thread that listens to its address tells it, and others ask."""

    def __init__(self, address: str) -> None:
        self.address = address
        self.name = ""
        self._began_s = time.monotonic()
        self._heard_s = math.nan
        self._is_linked = False
        self._was_linked = False
        self._said: str | None = None
        self._quiet_said_s = -math.inf

    def on_link(self, is_up: bool) -> None:
        self._is_linked = is_up
        self._was_linked = self._was_linked or is_up

    def hear(self, name: str | None) -> None:
        self.name = (name or "")[:200]
        self._heard_s = time.monotonic()
        self.on_link(True)

    @property
    def age_s(self) -> float | None:
        """Of its last record."""
        return None if math.isnan(self._heard_s) else time.monotonic() - self._heard_s

    def trouble(self, is_last: bool = False) -> str | None:
        waited_s = math.inf if is_last else time.monotonic() - self._began_s
        who = f"{self.name!r} at {self.address}" if self.name else f"at {self.address}"
        if not self._was_linked:
            text = f"nothing yet from {self.address}; if it is running, check the CURVE keys"
            return text if waited_s > _UNREACHED_S else None
        if not self._is_linked:
            return f"lost the station {who}, which is silent: waiting for it to come back"
        if (waited_s if self.age_s is None else self.age_s) > _SILENT_S:
            return f"the station {who} is silent: it hears no emitter, or its radio has stopped"
        return None

    def report(self, is_last: bool) -> None:
        if (trouble := self.trouble(is_last)) == self._said:
            return
        if trouble and self._is_linked:
            if time.monotonic() < self._quiet_said_s + _REPEATED_S:
                return
            self._quiet_said_s = time.monotonic()
        if trouble:
            log.warning("%s", trouble)
        else:
            log.info("the station %r is back", self.name or self.address)
        self._said = trouble
