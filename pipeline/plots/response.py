"""The figure of a calibration: the pilots' errors by bearing, before and after."""

from typing import Any

import numpy as np

from pipeline.array_files.response_report import rms_errors_deg
from pipeline.settings.calibration import Calibration

_MOST_IN_THE_LEGEND = 6


def draw_response(figure: Any, calibration: Calibration) -> None:
    rows = calibration.response
    (before_deg, after_deg) = rms_errors_deg(calibration)
    before, after = figure.subplots(2, sharex=True, sharey=True)
    frequencies_hz = sorted({row.frequency_hz or 0 for row in rows})
    is_keyed = 1 < len(frequencies_hz) <= _MOST_IN_THE_LEGEND
    for frequency_hz in frequencies_hz if is_keyed else [None]:
        own = [row for row in rows if frequency_hz in (None, row.frequency_hz)]
        bearings_deg, *errors_deg = np.array(
            [(row.bearing_deg, row.pooled_deg, row.left_out_deg) for row in own], float
        ).T
        for axes, values in zip((before, after), errors_deg, strict=True):
            axes.plot(
                bearings_deg, values, "o", markersize=4, label=f"{(frequency_hz or 0) / 1e6:g} MHz"
            )
    before.set_title(f"Before, with one phase for each element: {before_deg:.2f}° rms")
    after.set_title(f"After, with the response that the other pilots give: {after_deg:.2f}° rms")
    after.set_xlabel(
        "The pilot's bearing (°)\nLeaving a pilot out doubles the gap there, so a response from "
        "few is better than it looks here."
    )
    for axes in (before, after):
        axes.set_ylabel("Error of its bearing (°)")
        axes.grid(alpha=0.3)
    if is_keyed:
        after.legend(ncols=3, fontsize="small")
