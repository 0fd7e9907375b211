"""A detection: one source in one window, as the CMLE measured it."""

import msgspec

from blocks.core.arrays import Array
from blocks.core.budget import ErrorBudget

SampleSpan = tuple[int, int]
"""The index of a first snapshot, and of the one after the last."""


class Passband(msgspec.Struct, frozen=True, gc=False):
    """One channel, or a run of neighbouring ones."""

    offset_hz: float
    """Of its middle, from the centre of the radio's band."""
    frequency_hz: float | None
    """Of its middle, if the radio's frequency is known."""
    bandwidth_hz: float


class Detection(msgspec.Struct, frozen=True, gc=False, eq=False, kw_only=True):
    """One source in one window. Angles are degrees clockwise from boresight."""

    passband: Passband | None
    """None if the stream was not cut into channels."""
    bearing_deg: float
    elevation_deg: float | None
    pcrlb_deg: float
    budget: ErrorBudget
    deg_per_phase_rad: float
    """The change of bearing that moves the phases by one radian across the array."""
    is_outside_sector: bool = False
    """Only a survey keeps such a source, so that it is not taken for part of another."""
    signature: Array
    """[element]: the source's complex value at each element, as measured, with any common phase.
    Each squared magnitude is about SNR / (1 + SNR). An element that was left out has 0."""
    snr_db: float
    """At one element, while the source is on."""
    power_db: float | None = None
    """Before the limiter, in the input's own units. Signs alone do not give it."""
    duty: float = 1.0
    """The share of the time for which it is on, if it is keyed faster than `pulses` can show."""
    pulses: tuple[SampleSpan, ...] = ()
    """When in the window it was on. Empty if it was on throughout."""
