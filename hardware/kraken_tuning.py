"""What is asked of a KrakenSDR, and whether its samples are yet from after that."""

import logging
import time
from collections.abc import Callable, Iterable, Iterator

from blocks.core.chunks import Samples
from blocks.core.warn import WarnOnce
from hardware.reconnect import Radio
from hardware.tcp import Address, Errand

log = logging.getLogger("onebit_doa")

AS_IT_IS = "carrying on at the radio's own frequency and gain"
_SAME_FREQUENCY = 1e-6  # the tuner's steps, and a float32's
_RETUNE_S = 30.0  # it recalibrates


class TunedKraken(Radio):
    knows_tuning = tunable = True
    highest_rate_hz = 3.2e6  # the RTL2832U's

    def __init__(self, address: Address, frequency_hz: float | None, gain_db: float | None) -> None:
        super().__init__()
        self.address = address
        self.control_address = (address[0], address[1] + 1)
        self.name = f"the KrakenSDR at {address[0]}:{address[1]}"
        self.frequency_hz = frequency_hz
        self.gain_db = gain_db
        self.frequency_due = self.gain_due = self.is_scanning = False
        self._warn = WarnOnce()
        self.errand: Errand | None = None
        self._give_orders_now: Callable[[], None] | None = None
        self.retuned_at_s: float | None = None
        """While a retune has yet to show in the samples."""

    def retune(
        self, frequency_hz: float | None, gain_db: float | None, is_hop: bool = False
    ) -> None:
        self.is_scanning = is_hop
        self.frequency_due |= frequency_hz not in (None, self.frequency_hz)
        self.gain_due |= gain_db not in (None, self.gain_db)
        self.frequency_hz = frequency_hz
        self.gain_db = gain_db
        if self.gain_due:
            self._warn.forget("gain")
        if is_hop and self._give_orders_now:
            self._give_orders_now()

    def handing_over(
        self, chunks: Iterable[Samples], give_orders: Callable[[], None]
    ) -> Iterator[Samples]:
        """Meanwhile a hop is sent at once. The next samples may be half a second away."""
        self._give_orders_now = give_orders
        try:
            yield from chunks
        finally:
            self._give_orders_now = None

    def connected(self) -> None:
        """The server may have restarted, and forgotten."""
        self.frequency_due = self.gain_due = True
        self.retuned_at_s = None

    @property
    def is_busy(self) -> bool:
        """Whether the control port has yet to answer."""
        return self.errand is not None and not self.errand.done

    def take_orders(self, tuned_hz: float) -> tuple[float | None, float | None]:
        """The frequency and gain to send now, if any."""
        if self.is_busy:
            return None, None
        frequency_hz = (
            self.frequency_hz if self.frequency_due and not self.is_as_asked(tuned_hz) else None
        )
        gain_db = self.gain_db if self.gain_due else None
        self.frequency_due = self.gain_due = False
        if frequency_hz is not None:
            self.retuned_at_s = time.monotonic()
        return frequency_hz, gain_db

    def warn_of_gain(self, what: str) -> None:
        """Once for each gain that is asked for."""
        self._warn(f"{self.name} {what}", kind="gain")

    def is_as_asked(self, tuned_hz: float) -> bool:
        return self.frequency_hz is None or abs(tuned_hz / self.frequency_hz - 1) < _SAME_FREQUENCY

    def is_retuning(self, tuned_hz: float, settled: bool) -> bool:
        """Until the server has `settled`, a frame may bear the new frequency and old samples."""
        if self.retuned_at_s is None or self.errand is None:
            return False
        arrived = self.errand.done and settled and self.is_as_asked(tuned_hz)
        if overdue := not arrived and time.monotonic() - self.retuned_at_s > _RETUNE_S:
            log.warning("%s did not retune: %s", self.name, AS_IT_IS)
        if (
            arrived
            or overdue
            or (self.errand.failed and (settled or not self.is_as_asked(tuned_hz)))
        ):
            self.retuned_at_s = None
        return self.retuned_at_s is not None
