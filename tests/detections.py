"""Made-up detections, for the emitters block alone."""

import numpy as np

from blocks.core.budget import ErrorBudget, Term, flagged
from blocks.core.channel_plan import ChannelChoice
from blocks.core.detection import ChannelResult, Detection, Passband, WindowResult
from blocks.core.messages import Detections
from tests import scenes


def detection(bearing_deg, ci95_deg=0.5, snr_db=10.0, band=None, flags=(), arriving_deg=None):
    """`band` is a frequency and a width. Its signature is of `arriving_deg`, or of its bearing."""
    return Detection(
        passband=band and Passband(band[0] - 433e6, *band),
        bearing_deg=bearing_deg,
        elevation_deg=None,
        pcrlb_deg=0.1,
        budget=ErrorBudget((Term("sampling", ci95_deg), *map(flagged, flags))),
        deg_per_phase_rad=12.0,
        signature=scenes.circle(5, bearing_deg if arriving_deg is None else arriving_deg, 0.4),
        snr_db=snr_db,
    )


def window(stream, start, detections):
    """Returns one window's message. Those in one band share a channel, as a listed one's do."""
    by_band = {} if stream.format.is_survey else {stream.passband(range(1)): []}
    for each in detections:
        by_band.setdefault(each.passband, []).append(each)
    channels = [
        ChannelResult(
            choice=ChannelChoice.alone(0, 1e-3),
            passband=passband,
            detections=own,
            span=range(stream.analysis.window),
            is_steady=True,
            faults=[0] * 5,
            sign_biases=np.zeros(10),
        )
        for passband, own in by_band.items()
    ]
    return Detections(stream, [WindowResult(start, stream.analysis.window, channels)])
