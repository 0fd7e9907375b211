"""What the synthetic array sees."""

import numpy as np

from pipeline.settings import units
from pipeline.settings.option import (
    ANGLE,
    ELEVATION,
    LEVEL,
    Group,
    Kind,
    number,
    one_of,
    option,
    path,
    whole,
)

_SIGMAS = number("SIGMA", 0, 100)
_SEED = whole(0, 1 << 63)


def _drawn(seed: object) -> int:
    """Returns the seed. In Python, a NumPy generator gives a new seed at each call."""
    if isinstance(seed, np.random.Generator):
        return int(seed.integers(1 << 63))
    return int(_SEED.parse(str(seed)))


class SyntheticScene(Group):
    title = "Synthetic scene"

    true_bearing: float | None = option(ANGLE, "20 by default.")
    true_elevation: float | None = option(ELEVATION, "0 by default.")
    true_snr_db: float | None = option(LEVEL, "Per element; 0 by default.")
    true_response: str | None = option(
        path(), "Receive through these antennas, given as for --response. Ideal ones by default."
    )
    seed: int | None = option(
        _SEED._replace(keyword_type="Number | np.random.Generator", adopt=_drawn), "0 by default."
    )
    waveform: str | None = option(
        one_of("gaussian", "tone", "fm", "qpsk", metavar="KIND"),
        "gaussian (the default), tone, fm or qpsk.",
    )
    sweep_rate: float | None = option(number("DEG/S", -1e6, 1e6), "Move the source.")
    on_off: tuple[float, float] | None = option(
        Kind("ON:OFF", units.pair(units.positive_seconds, "two times, such as 2s:500ms"), "Pair"),
        "Switch the source, such as 2s:500ms.",
    )
    busy_band: int | None = option(
        whole(0, 40), "In its place, this many voice, pulsed and wide emitters across the band."
    )
    second_bearing: float | None = option(ANGLE, "Add an independent emitter.")
    second_elevation: float | None = option(ELEVATION, "Its elevation; 0 by default.")
    second_db: float | None = option(LEVEL, "Its level against the source; -6 by default.")
    echo_bearing: float | None = option(ANGLE, "Add a coherent echo.")
    echo_db: float | None = option(LEVEL, "Its level against the source; -6 by default.")
    fading: float | None = option(
        number("HZ", 0, 1e4), "Add twelve scatterers that fade, with Doppler shifts up to this."
    )
    fading_db: float | None = option(LEVEL, "Their level against the source; -6 by default.")
    fading_spread: float | None = option(
        number("DEG", 0, 180), "They lie within ± this of the source; 20 by default."
    )
    comparator_offset: float | None = option(
        _SIGMAS, "Each comparator's offset is drawn within ± this many noise sigmas."
    )
    comparator_hysteresis: float | None = option(
        _SIGMAS, "The gap between rising and falling thresholds."
    )
    gain_error_db: float | None = option(
        number("DB", 0, 100), "Each element's gain is drawn within ± this."
    )
    phase_error: float | None = option(
        number("DEG", 0, 180), "Each element's phase is drawn within ± this."
    )
    oversampling: int | None = option(
        whole(1, 256), "Samples per independent sample of signal and noise."
    )
