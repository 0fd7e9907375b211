"""Written by `make keywords` from the settings. Do not edit."""

import os
from collections.abc import Sequence
from typing import Any, Literal, TypedDict

import numpy as np
from numpy.typing import ArrayLike

from pipeline.settings.calibration import Calibration

Number = float | np.number[Any] | str
Pair = Sequence[Number] | np.ndarray[Any, Any] | str
FilePath = str | os.PathLike[str]


class _Config(TypedDict, total=False):
    config: FilePath | None


class BoundKeywords(_Config, total=False):
    array: FilePath | ArrayLike | None
    positions: ArrayLike | None
    spacing: Number | None
    radius: Number | None
    element_order: Literal["right-to-left", "left-to-right"] | None
    channel_map: ArrayLike | None
    calibration: FilePath | Calibration | ArrayLike | None
    response: FilePath | Calibration | None
    sample_rate: Number | None
    frequency: Number | None
    wave_speed: Number | None


class EstimateKeywords(BoundKeywords, total=False):
    elements: Number | None
    conjugate: bool | None
    channel_offset: Number | Sequence[Number] | ArrayLike | None
    channel_bandwidth: Number | Sequence[Number] | ArrayLike | None
    survey: bool | None
    real: bool | None
    intermediate_frequency: Number | None
    samples: Number | None
    duration: Number | None
    realtime: bool | None
    align: bool | None
    start: Number | None
    start_sample: Number | None
    sample_type: str | None
    bit_order: Literal["lsb", "msb"] | None
    bit_layout: Literal["iq", "qi", "planar"] | None
    window: Number | None
    hop: Number | None
    signal: Literal["auto", "gaussian", "constant-envelope"] | None
    known_snr_db: Number | None
    false_alarm: Number | None
    pulse: Number | None
    min_snr_db: Number | None
    sector: Pair | None
    sources: Number | None
    elevation: Pair | None
    explain: bool | None
    record: FilePath | None
    record_size: Number | None
    rotate_size: Number | None
    rotate_time: Number | None
    force: bool | None
    station_id: str | None
    latitude: Number | None
    longitude: Number | None
    heading: Number | None
    heading_error: Number | None
    site_error: Number | None


class StreamKeywords(EstimateKeywords, total=False):
    transport: Literal["inproc", "ipc", "tcp"] | None
    processes: bool | None
    variable: str | Sequence[str] | None
    channel_layout: Literal["interleaved", "sequential"] | None
    scan: Number | Sequence[Number] | None
    dwell: Number | None
    gain: Number | None
    antenna: str | None
    bandwidth: Number | None
    clock_source: str | None
    time_source: str | None
    channels: ArrayLike | None
    stream_args: str | None
    true_bearing: Number | None
    true_elevation: Number | None
    true_snr_db: Number | None
    true_response: FilePath | None
    seed: Number | np.random.Generator | None
    waveform: Literal["gaussian", "tone", "fm", "qpsk"] | None
    sweep_rate: Number | None
    on_off: Pair | None
    busy_band: Number | None
    second_bearing: Number | None
    second_elevation: Number | None
    second_db: Number | None
    echo_bearing: Number | None
    echo_db: Number | None
    fading: Number | None
    fading_db: Number | None
    fading_spread: Number | None
    comparator_offset: Number | None
    comparator_hysteresis: Number | None
    gain_error_db: Number | None
    phase_error: Number | None
    oversampling: Number | None
    gpsd: str | None
    curve_key: FilePath | None
    curve_server: FilePath | None


class CalibrateKeywords(BoundKeywords, total=False):
    elements: Number | None
    conjugate: bool | None
    channel_offset: Number | Sequence[Number] | ArrayLike | None
    channel_bandwidth: Number | Sequence[Number] | ArrayLike | None
    real: bool | None
    intermediate_frequency: Number | None
    samples: Number | None
    duration: Number | None
    realtime: bool | None
    align: bool | None
    transport: Literal["inproc", "ipc", "tcp"] | None
    processes: bool | None
    start: Number | None
    start_sample: Number | None
    variable: str | Sequence[str] | None
    sample_type: str | None
    channel_layout: Literal["interleaved", "sequential"] | None
    bit_order: Literal["lsb", "msb"] | None
    bit_layout: Literal["iq", "qi", "planar"] | None
    gain: Number | None
    antenna: str | None
    bandwidth: Number | None
    clock_source: str | None
    time_source: str | None
    channels: ArrayLike | None
    stream_args: str | None
    true_bearing: Number | None
    true_elevation: Number | None
    true_snr_db: Number | None
    true_response: FilePath | None
    seed: Number | np.random.Generator | None
    waveform: Literal["gaussian", "tone", "fm", "qpsk"] | None
    sweep_rate: Number | None
    on_off: Pair | None
    busy_band: Number | None
    second_bearing: Number | None
    second_elevation: Number | None
    second_db: Number | None
    echo_bearing: Number | None
    echo_db: Number | None
    fading: Number | None
    fading_db: Number | None
    fading_spread: Number | None
    comparator_offset: Number | None
    comparator_hysteresis: Number | None
    gain_error_db: Number | None
    phase_error: Number | None
    oversampling: Number | None
    gpsd: str | None
    curve_key: FilePath | None
    curve_server: FilePath | None
    latitude: Number | None
    longitude: Number | None
    heading: Number | None
    heading_error: Number | None
    pilot_bearing: Number | Sequence[Number] | ArrayLike | None
    pilot_elevation: Number | Sequence[Number] | ArrayLike | None
    pilots: FilePath | None
    pilot_rate: Number | None
    pilot_position: Pair | None
    signal: Literal["auto", "gaussian", "constant-envelope"] | None
    output: FilePath | None
    force: bool | None


class SimulateKeywords(_Config, total=False):
    array: FilePath | ArrayLike | None
    positions: ArrayLike | None
    elements: Number | None
    spacing: Number | None
    radius: Number | None
    element_order: Literal["right-to-left", "left-to-right"] | None
    sample_rate: Number | None
    frequency: Number | None
    wave_speed: Number | None
    true_bearing: Number | None
    true_elevation: Number | None
    true_snr_db: Number | None
    true_response: FilePath | None
    seed: Number | np.random.Generator | None
    waveform: Literal["gaussian", "tone", "fm", "qpsk"] | None
    sweep_rate: Number | None
    on_off: Pair | None
    busy_band: Number | None
    second_bearing: Number | None
    second_elevation: Number | None
    second_db: Number | None
    echo_bearing: Number | None
    echo_db: Number | None
    fading: Number | None
    fading_db: Number | None
    fading_spread: Number | None
    comparator_offset: Number | None
    comparator_hysteresis: Number | None
    gain_error_db: Number | None
    phase_error: Number | None
    oversampling: Number | None
    samples: Number | None
    duration: Number | None


class CovarianceKeywords(_Config, total=False):
    elements: Number | None
    channel_map: ArrayLike | None
    conjugate: bool | None
    sample_type: str | None
    bit_order: Literal["lsb", "msb"] | None
    bit_layout: Literal["iq", "qi", "planar"] | None


class ReadKeywords(CovarianceKeywords, total=False):
    variable: str | Sequence[str] | None
    channel_layout: Literal["interleaved", "sequential"] | None
    start: Number | None
    start_sample: Number | None
    samples: Number | None
    duration: Number | None
    sample_rate: Number | None
    real: bool | None
    channel_offset: Number | Sequence[Number] | ArrayLike | None
    channel_bandwidth: Number | Sequence[Number] | ArrayLike | None
