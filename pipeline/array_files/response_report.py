"""What a response that was learnt is worth, in words."""

import logging
import math

from blocks.calibration.coverage import arcs_of, bands_hz, covered
from blocks.calibration.table import ResponseTable
from blocks.core.array_model import LIGHT_SPEED_M_S
from blocks.core.geometry import wrap_180
from blocks.core.response import BEARINGS_DEG
from pipeline.array_files.response_file import antennas_in
from pipeline.settings.calibration import Calibration

log = logging.getLogger("onebit_doa")

_MOST_NAMED = 6
_SPARSE = (
    ". Leaving one out doubles the gap there, so more bearings would both help and tell you "
    "more, unless echoes or wrong labels are the cause"
)


def rms_errors_deg(calibration: Calibration) -> tuple[float, float]:
    """Returns those of the pilots' bearings: with one phase for each element, and each left out."""
    rows = calibration.response
    before = math.hypot(*(row.pooled_deg or 0 for row in rows))
    after = math.hypot(*(row.left_out_deg or 0 for row in rows))
    return before / math.sqrt(len(rows)), after / math.sqrt(len(rows))


def say_how_good(calibration: Calibration) -> None:
    if (antennas := antennas_in(calibration, LIGHT_SPEED_M_S)) is None:
        return
    table = antennas.table
    (before_deg, after_deg) = rms_errors_deg(calibration)
    log.info(
        "learnt the response from %d places. Left out in turn, their bearings err by %.2f° rms, "
        "against %.2f° with one phase for each element%s",
        len(table),
        after_deg,
        before_deg,
        _SPARSE if after_deg > before_deg / 2 else "",
    )
    is_line = not any(x for x, _ in calibration.positions_wavelengths)
    is_front_only = is_line and all(abs(wrap_180(each)) <= 90 for each in table.bearings_deg)
    gaps: dict[str, list[float]] = {}
    for frequency_hz in table.cell_frequencies_hz.tolist():
        lacking = ~covered(table, frequency_hz)
        lacking &= (abs(BEARINGS_DEG - 180) >= 90) | (not is_front_only)
        if arcs := [
            [wrap_180(end) if is_front_only else end for end in arc] for arc in arcs_of(lacking)
        ]:
            named = ", ".join(f"{first:g}° to {last:g}°" for first, last in arcs)
            gaps.setdefault(named, []).append(frequency_hz)
    for named, frequencies_hz in list(gaps.items())[:_MOST_NAMED]:
        where = f" at {', '.join(f'{each / 1e6:g}' for each in frequencies_hz)} MHz"
        log.warning(
            "no pilot covered %s%s, so bearings there are flagged uncalibrated: add pilots there",
            named,
            where if len(table.cell_frequencies_hz) > 1 else "",
        )
    if table.frequencies_hz.any():
        log.info("it holds from %s. Other frequencies were not covered", bands_in_words(table))


def bands_in_words(table: ResponseTable) -> str:
    unit_hz, unit = (1e6, "MHz") if table.frequencies_hz.max() >= 1e6 else (1e3, "kHz")
    bands = (f"{low / unit_hz:.4g} to {high / unit_hz:.4g} {unit}" for low, high in bands_hz(table))
    return " and from ".join(bands)
