"""A calibration beside the stream that it is used on."""

import numpy as np

from blocks.calibration.antennas import with_pilots
from blocks.calibration.coverage import NEAR_SHARE
from blocks.calibration.table import pooled
from blocks.core.array_model import MAX_DELAY_SAMPLES
from blocks.core.arrays import Floats
from blocks.core.errors import InputError
from blocks.core.geometry import Geometry
from blocks.core.stream import Stream
from blocks.estimation.model.manifold import steering_vectors
from pipeline.description.scan import nominal_hz
from pipeline.settings import Settings
from pipeline.settings.calibration import Calibration

_FREQUENCY_TOLERANCE = 1e-3
_POSITION_TOLERANCE_WAVELENGTHS = 0.005


def check_channel_map(calibration: Calibration, stream: Stream) -> None:
    """Its phases and its response are of the elements after a map, and mean nothing after another.

    Bare phases say nothing of that, and a response of every channel follows any map.
    """
    elements = len(calibration.phases_deg)
    if elements != stream.elements or not (
        calibration.positions_wavelengths or calibration.channel_map
    ):
        return
    then = tuple(calibration.channel_map or range(elements))
    if stream.radio_channels in (then, ()):
        return
    then_text, now_text = (",".join(map(str, each)) for each in (then, stream.radio_channels))
    remedy = f"give --channel-map {then_text}, or calibrate again"
    if calibration.channel_map == [*range(elements)]:
        remedy = "drop --channel-map, or calibrate again"
    elif not calibration.channel_map:
        remedy = (
            "drop --channel-map, or if it was made from a recording with this map, write "
            f"[{now_text}] as its channel_map"
        )
    raise InputError(
        f"the calibration was made with the channels {then_text}, and they are now {now_text}: "
        + remedy
    )


def check_geometry(calibration: Calibration, stream: Stream) -> None:
    """A pilot's phases are what is left beyond the array's own, so they hold for that array alone.

    A splitter's hold for any, and a response has positions of its own.
    """
    then = np.array(calibration.positions_wavelengths)
    if not (calibration.pilots_deg and then.size) or stream.array.measured_response:
        return
    cut = stream.channelised()
    if cut.format.band and not (calibration.frequency_hz and cut.format.frequency_hz):
        return  # each channel has a wavelength of its own, and the calibration's is not known
    now = np.array(stream.geometry.positions_wavelengths)
    scale = (cut.format.frequency_hz or 1.0) / (
        calibration.frequency_hz or cut.format.frequency_hz or 1.0
    )
    scales = (1.0, scale) if cut.format.frequency_hz else (1.0,)
    if not (stream.format.scan or any(are_alike(then * each, now) for each in scales)):
        raise InputError(
            "the calibration was made from a pilot with another array geometry: describe the same "
            "array, or calibrate again"
        )


def mismatches(calibration: Calibration, stream: Stream) -> list[str]:
    """Returns what differs from when it was made, for a caution."""
    found = []
    then_hz = calibration.frequency_hz
    nearest_hz = _nearest_hz(calibration, stream)
    if then_hz and nearest_hz and abs(nearest_hz / then_hz - 1) > _FREQUENCY_TOLERANCE:
        found.append(f"frequency, {then_hz / 1e6:g} MHz and not {nearest_hz / 1e6:g} MHz")
    rates_hz = {
        calibration.sample_rate_hz,
        stream.format.band.input_rate_hz if stream.format.band else stream.format.sample_rate_hz,
    }
    if any(calibration.delays_samples) and len(rates_hz - {None}) > 1:
        found.append("sample rate")
    return found


def holds_only_near_hz(
    calibration: Calibration, stream: Stream, settings: Settings
) -> float | None:
    """Returns the calibration's frequency if that is too far from this tuning, or else None. A
    response has its own test."""
    if stream.format.scan and not (calibration.response and stream.array.measured_response):
        nominal = calibration.frequency_hz or nominal_hz(stream.format.scan, settings)
        return None if stream.format.scan.covers(nominal, 2 * NEAR_SHARE * nominal) else nominal
    then_hz = calibration.frequency_hz
    nearest_hz = _nearest_hz(calibration, stream)
    return (
        then_hz if then_hz and nearest_hz and abs(nearest_hz / then_hz - 1) > NEAR_SHARE else None
    )


def _nearest_hz(calibration: Calibration, stream: Stream) -> float | None:
    """Returns the stream's frequency that is nearest to the calibration's, where that matters."""
    then_hz = calibration.frequency_hz
    if (
        not then_hz
        or stream.format.scan
        or (calibration.response and stream.array.measured_response)
    ):
        return None
    tuned_hz = _tuned_hz(stream, spans_the_band=bool(calibration.delays_samples))
    return min(tuned_hz, key=lambda each: abs(each - then_hz), default=None)


def are_alike(points: Floats, others: Floats) -> bool:
    """Returns whether two sets of positions, in wavelengths, are one array."""
    return points.shape == others.shape and bool(
        np.abs(points - others).max() <= _POSITION_TOLERANCE_WAVELENGTHS
    )


def _tuned_hz(stream: Stream, spans_the_band: bool) -> list[float]:
    """Returns the frequencies at which a calibration for this stream may have been made. That of
    one channel serves all the others of a list or a survey."""
    cut = stream.channelised()
    offsets_hz = cut.format.band.offsets_hz.tolist() if cut.format.band else []
    tuned_hz = [cut.frequency_at(cut.format.from_centre_hz(each)) for each in (0.0, *offsets_hz)]
    return [
        each
        for each in (
            *tuned_hz,
            stream.format.frequency_hz * spans_the_band if stream.format.frequency_hz else None,
        )
        if each
    ]


def with_antennas_told(stream: Stream, calibration: Calibration, is_their_own: bool) -> Stream:
    """Returns the stream with the antennas' share of a pilot's phases accounted for.

    A pilot's phases are the receivers' and the antennas' together. A response takes over the
    antennas' share, and with none the pilots leave it open at other bearings.
    """
    if not stream.array.measured_response:
        stream = stream.with_array(response=None)
        return with_pilots(stream, calibration.pilots_deg) if calibration.pilots_deg else stream
    if is_their_own:
        phases_deg = calibration.receiver_phases_deg
        error_deg = 0.0
    elif bearings_deg := calibration.pilots_deg:
        now = stream.geometry
        then = tuple(calibration.positions_wavelengths)
        assumed = Geometry(then, (0.0,) * len(then)) if len(then) == now.elements else now.ideal
        turns = steering_vectors(assumed, bearings_deg) * steering_vectors(now, bearings_deg).conj()
        shifts_rad = np.angle(pooled(turns)) + now.phases_rad
        phases_deg = (calibration.phases_deg + np.degrees(shifts_rad)).round(4).tolist()
        error_deg = stream.array.phase_error_deg
    else:
        return stream
    return stream.with_array(
        phases_deg=tuple(phases_deg), phase_error_deg=error_deg, site_error_deg=0.0
    )


def calibrated(stream: Stream, calibration: Calibration) -> Stream:
    input_rate_hz = (
        stream.format.band.input_rate_hz if stream.format.band else stream.format.sample_rate_hz
    )
    scale = (
        (input_rate_hz or 1) / (calibration.sample_rate_hz or input_rate_hz or 1)
        if input_rate_hz
        else 1
    )
    delays = [delay * scale for delay in calibration.delays_samples]
    if any(delays) and stream.pending.band and stream.pending.band.real_at_hz is not None:
        raise InputError(
            "delays cannot be taken out of real samples: calibrate from a channel of them"
        )
    if max(map(abs, delays), default=0) > 2 * MAX_DELAY_SAMPLES:
        raise InputError(
            f"the calibration's delays pass {MAX_DELAY_SAMPLES:,} samples: calibrate again"
        )
    return stream.with_array(
        phases_deg=tuple(calibration.phases_deg),
        phase_error_deg=calibration.phase_error_deg,
        site_error_deg=calibration.site_error_deg or 0.0,
        delays_samples=tuple(delays) if any(delays) else (),
    )
