"""What a window's own signs show, and its sums cannot.

Every model averages over all of the carrier's phases. A tone at a simple fraction of the sample
rate visits few, and so does PSK with no carrier offset. The signs then round each element's phase,
and as every part rounds alike, their scatter does not show it. Their rhythm does.
"""

from blocks.core.stream import Signal
from blocks.estimation.rhythm.lock import Lock
from blocks.estimation.rhythm.psk import psk_lock
from blocks.estimation.rhythm.stretch import Stretch
from blocks.estimation.rhythm.tone import find_tone, tone_lock


def find_lock(signs: Stretch, snr: float, keyed: bool, signal: Signal) -> Lock | None:
    """`snr` is that of a Gaussian source that correlates the signs as strongly."""
    if signal == "gaussian" or not signs.is_usable:
        return None
    # Little is known of a keyed source's SNR, and the highest is the worst.
    snr, duty = (float("inf"), min(1.0, signs.strength)) if keyed else (snr, 1.0)
    if tone := find_tone(signs, duty):
        return tone_lock(signs, tone, snr, duty)
    return psk_lock(signs, snr, keyed, signal)
