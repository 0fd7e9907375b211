"""The pessimistic Cramér-Rao bound, computed directly."""

import math

import msgspec
import numpy as np

from blocks.theory.geometry import Geometry
from blocks.theory.moments import ProductCovariance, mean_derivatives


class Bound(msgspec.Struct, frozen=True, omit_defaults=True):
    """Of one source's bearing. Information is per snapshot, in rad⁻².

    The SNR is known, as in the paper, unless there are several sources or an elevation.
    """

    elements: int
    bearing_deg: float
    snr_db: float
    window: int
    pcrlb_deg: float | None
    """Root of the bound; None at endfire, where there is no information."""
    unquantised_crlb_deg: float | None
    loss_db: float | None
    pessimistic_information: float
    unquantised_information: float
    source: int | None = None
    """Only of several: its place among them."""
    elevation_deg: float | None = None
    """This and the next only where the elevation is unknown too."""
    elevation_pcrlb_deg: float | None = None
    """At most 180: a flat array has no information at its horizon."""


def compute_bound(geometry: Geometry, bearing_deg: float, snr_db: float, window: int) -> Bound:
    snr = 10 ** (snr_db / 10)
    coordinate = geometry.coordinate(bearing_deg)
    phases, slopes = geometry.phases(coordinate), geometry.slopes(coordinate)
    covariance = ProductCovariance(phases, snr, fineness=2.5, dtype=np.complex128)
    one_bit = float(covariance.solve(mean_derivatives(phases, slopes, snr)[:1], 1e-9)[1][0])
    array_snr = geometry.elements * snr
    unquantised = 2 * snr * array_snr / (1 + array_snr) * float(slopes @ slopes)
    to_bearing = geometry.coordinate_per_rad(bearing_deg) ** 2
    blind = to_bearing * float(slopes @ slopes) < 1e-24

    def root_bound_deg(information: float) -> float | None:
        return None if blind else math.degrees((window * information * to_bearing) ** -0.5)

    return Bound(
        elements=geometry.elements,
        bearing_deg=bearing_deg,
        snr_db=snr_db,
        window=window,
        pcrlb_deg=root_bound_deg(one_bit),
        unquantised_crlb_deg=root_bound_deg(unquantised),
        loss_db=10 * math.log10(one_bit / unquantised) if one_bit > 0 else None,
        pessimistic_information=0.0 if blind else one_bit * to_bearing,
        unquantised_information=0.0 if blind else unquantised * to_bearing,
    )
