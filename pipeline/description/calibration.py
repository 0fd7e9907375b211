"""A calibration beside the stream that it is used on."""

import msgspec
import numpy as np

from blocks.core.errors import InputError
from blocks.core.stream import MAX_DELAY_SAMPLES, Stream
from pipeline.settings.calibration import Calibration

_FREQUENCY_TOLERANCE, _POSITION_TOLERANCE_WAVELENGTHS = 1e-3, 0.005


def mismatches(calibration: Calibration, stream: Stream) -> list[str]:
    found = []
    then_hz, now_hz = calibration.frequency_hz, stream.filtered().frequency_hz
    tuned_hz = stream.frequency_hz if calibration.delays_samples else now_hz  # they span the band
    scale = now_hz / then_hz if now_hz and then_hz else 1.0
    if tuned_hz and then_hz and abs(tuned_hz / then_hz - 1) > _FREQUENCY_TOLERANCE:
        found.append(f"frequency, {then_hz / 1e6:g} MHz and not {tuned_hz / 1e6:g} MHz")
    rates_hz = {
        calibration.sample_rate_hz,
        stream.band.input_rate_hz if stream.band else stream.sample_rate_hz,
    }
    if any(calibration.delays_samples) and len(rates_hz - {None}) > 1:
        found.append("sample rate")
    then = np.array(calibration.positions_wavelengths)
    now = np.array(stream.geometry.positions_wavelengths)
    if then.size and (
        then.shape != now.shape
        or min(np.abs(then * s - now).max() for s in (1, scale)) > _POSITION_TOLERANCE_WAVELENGTHS
    ):
        found.append("array geometry")
    bare_phases = not (then.size or calibration.channel_map)
    if calibration.channel_map != list(stream.channel_map) and not bare_phases:
        found.append("channel map")
    return found


def calibrated(stream: Stream, calibration: Calibration) -> Stream:
    input_rate_hz = stream.band.input_rate_hz if stream.band else stream.sample_rate_hz
    scale = (
        (input_rate_hz or 1) / (calibration.sample_rate_hz or input_rate_hz or 1)
        if input_rate_hz
        else 1
    )
    delays = [delay * scale for delay in calibration.delays_samples]
    if any(delays) and stream.due_band and stream.due_band.real_at_hz is not None:
        raise InputError(
            "delays cannot be taken out of real samples: calibrate from a channel of them"
        )
    if max(map(abs, delays), default=0) > 2 * MAX_DELAY_SAMPLES:
        raise InputError(
            f"the calibration's delays pass {MAX_DELAY_SAMPLES:,} samples: calibrate again"
        )
    return msgspec.structs.replace(
        stream,
        phases_deg=tuple(calibration.phases_deg),
        phase_error_deg=calibration.phase_error_deg,
        site_error_deg=calibration.site_error_deg or 0.0,
        delays_samples=tuple(delays) if any(delays) else (),
    )
