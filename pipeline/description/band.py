"""The channels that the settings ask for, checked against the band that is sampled."""

import math

from blocks.core.band import MAX_CHANNELS, MAX_DECIMATION, MAX_WIDTH_RATIO, Band
from blocks.core.errors import InputError
from blocks.core.source import Source
from blocks.core.stream import Stream
from blocks.filters.response import STOPPED_WIDTHS
from pipeline.description.scan import tuning_nearest
from pipeline.settings import Settings

_ROUNDING = 1e-9  # of a channel's width, by which its edge may pass the band's


def check_channel_settings(settings: Settings) -> None:
    offsets_hz = settings.channel_offset or ()
    widths_hz = settings.channel_bandwidth or ()
    if not widths_hz and (offsets_hz or settings.survey):
        flag_name = "--survey" if settings.survey else "--channel-offset"
        flag_name = "--scan" if settings.scan else flag_name
        raise InputError(f"{flag_name} needs the channel's width: add --channel-bandwidth")
    if settings.survey and max(len(offsets_hz), len(widths_hz)) > 1:
        raise InputError(
            "a survey has one raster: give one --channel-offset and --channel-bandwidth"
        )
    if len(widths_hz) > 1 and len(widths_hz) != len(offsets_hz):
        raise InputError(
            f"--channel-bandwidth lists {len(widths_hz)} widths for {len(offsets_hz) or 1} "
            "in --channel-offset: give one for all, or one for each"
        )
    if len(offsets_hz) > MAX_CHANNELS:
        raise InputError(f"--channel-offset lists over {MAX_CHANNELS:,} channels: give fewer")
    channels = list(zip(offsets_hz, widths_hz * len(offsets_hz), strict=False))
    if len(set(channels)) < len(channels):
        raise InputError("--channel-offset lists a channel twice: give each once")
    if widths_hz and max(widths_hz) > MAX_WIDTH_RATIO * min(widths_hz):
        raise InputError(
            f"the widest channel is over {MAX_WIDTH_RATIO} times the narrowest: run them apart"
        )


def check_conjugation(stream: Stream, settings: Settings, is_stored: bool) -> None:
    """Conjugating a lone channel mends its bearings. But it also mirrors the channeliser's turn,
    which nothing that is stored could then undo."""
    is_due = settings.conjugate and not stream.format.is_conjugated
    if is_due and stream.format.band and (stream.format.band.is_bank or is_stored):
        raise InputError(
            "--conjugate comes too late for channels that are cut: give it when recording"
        )


def with_band(
    stream: Stream,
    source: Source | None,
    settings: Settings,
    watch_for_ghosts: bool,
) -> Stream:
    real = bool(source and source.real)
    if stream.format.band and _holds(stream, settings):  # one settings file serves both ends
        return stream
    if stream.format.bank_shape and settings.channel_bandwidth:
        raise InputError(
            "the input is already cut into other channels: drop --channel-bandwidth, "
            "--channel-offset and --survey, or `convert` one of them to .sigmf-meta"
        )
    if source and not real and (settings.real or settings.intermediate_frequency is not None):
        raise InputError(
            "--real was given, but this input holds I and Q: drop it"
            if settings.real
            else "--intermediate-frequency is for real-valued samples: add --real, or drop it"
        )
    if not settings.channel_bandwidth:
        if real:
            raise InputError(
                "the samples are real-valued, so a bearing needs a channel: add "
                "--channel-bandwidth with --channel-offset or --survey"
            )
        return stream
    if stream.format.sample_rate_hz is None:
        raise InputError("channels need the sample rate: add --sample-rate")
    real_at_hz = (settings.intermediate_frequency or 0.0) if real else None
    if real and settings.intermediate_frequency is None:
        if settings.frequency:
            raise InputError(
                "--frequency says nothing of real samples without --intermediate-frequency: add "
                "that, or drop it"
            )
        stream = stream.with_format(frequency_hz=None)
    band = _band(
        stream, settings, real_at_hz, bool(source and source.holds_signs()), watch_for_ghosts
    )
    return _checked(stream.with_pending(band=band), band)


def _holds(stream: Stream, settings: Settings) -> bool:
    """Returns whether the input was cut by these very settings."""
    band = stream.format.band
    assert band
    offsets_hz = settings.channel_offset or (0.0,)
    widths_hz = settings.channel_bandwidth
    if band.is_survey != settings.survey or widths_hz is None:
        return False
    if band.is_survey:
        steps = (offsets_hz[0] - band.raster_from_hz) / band.bandwidth_hz
        return widths_hz == (band.bandwidth_hz,) and bool(
            stream.format.scan or abs(steps - round(steps)) < 1e-6
        )
    same_widths = widths_hz == (band.listed_widths_hz or (band.bandwidth_hz,))
    return same_widths and offsets_hz == band.listed_hz


def _band(
    stream: Stream, settings: Settings, real_at_hz: float | None, from_bits: bool, watch: bool
) -> Band:
    rate_hz = stream.format.sample_rate_hz or 0.0
    widths_hz = settings.channel_bandwidth or ()
    width_hz = max(widths_hz)
    offsets_hz = settings.channel_offset or (0.0,)
    if stream.format.scan:
        offsets_hz = (tuning_nearest(stream, settings).raster_hz,)
    low_hz, high_hz = _sampled_offsets_hz(rate_hz, real_at_hz)
    listed_hz = () if settings.survey else offsets_hz
    for offset_hz, own_hz in zip(listed_hz, widths_hz * len(listed_hz), strict=False):
        if not low_hz + own_hz / 2 <= offset_hz <= high_hz - own_hz / 2:
            sampled = f"{low_hz:.9g} to {high_hz:.9g}" if low_hz + high_hz else f"±{high_hz:g}"
            origin = "0 Hz" if real_at_hz == 0 else "the centre frequency"
            raise InputError(
                f"the channel at {offset_hz:.9g} Hz reaches beyond the {sampled} Hz that is "
                f"sampled: lower --channel-bandwidth, or change --channel-offset, which counts "
                f"from {origin}"
            )
    # In real samples, a skirt that passed the edge would hear the mirror image.
    inset = (0.5 if real_at_hz is None else STOPPED_WIDTHS) - _ROUNDING
    low_hz = max(low_hz, -(stream.format.frequency_hz or math.inf))
    first = math.ceil((low_hz - offsets_hz[0]) / width_hz + inset)
    count = math.floor((high_hz - offsets_hz[0]) / width_hz - inset) - first + 1
    if settings.survey and not 1 <= count <= MAX_CHANNELS:
        raise InputError(
            f"the survey comes to {max(0, count):,} channels, and may have 1 to {MAX_CHANNELS:,}: "
            f"{'widen' if count > 0 else 'lower'} --channel-bandwidth"
        )
    if not settings.survey and not (from_bits and watch and 1 < count <= MAX_CHANNELS):
        first = count = 0
    listed_widths_hz = widths_hz if len(widths_hz) > 1 else ()
    from_hz = offsets_hz[0] + first * width_hz
    return Band(
        rate_hz, width_hz, listed_hz, from_hz, count, real_at_hz, from_bits, listed_widths_hz
    )


def _sampled_offsets_hz(rate_hz: float, real_at_hz: float | None) -> tuple[float, float]:
    """Returns the lowest and the highest offset that the samples hold.

    Real samples hold half the rate: the zone in which the intermediate frequency lies.
    """
    if real_at_hz is None:
        return -rate_hz / 2, rate_hz / 2
    low_hz = math.floor(2 * real_at_hz / rate_hz) * rate_hz / 2 - real_at_hz
    return low_hz, low_hz + rate_hz / 2


def _checked(stream: Stream, band: Band) -> Stream:
    if band.decimation * band.bandwidth_hz > MAX_DECIMATION * min(
        (band.bandwidth_hz, *band.listed_widths_hz)
    ):
        raise InputError(
            f"the channel needs more than {MAX_DECIMATION} to 1 of decimation: widen it, or "
            "lower --sample-rate"
        )
    if (lowest_hz := stream.frequency_at(band.offsets_hz.min())) is not None and lowest_hz <= 0:
        raise InputError("a channel lies at or below 0 Hz: check --frequency and --channel-offset")
    return stream


def check_geometries(stream: Stream) -> None:
    """Of a stream that has left the channeliser."""
    if not (band := stream.format.band):
        return
    several = len(band.listed_hz) != 1
    if (
        several
        and band.real_at_hz == 0
        and not (stream.format.frequency_hz or stream.array.layout.in_metres)
    ):
        raise InputError(
            "each channel has its own wavelength, so the array's size needs a unit: give "
            "--spacing or --radius as 4cm, say, and --wave-speed for sound"
        )
    offsets_hz = band.listed_hz or band.offsets_hz.tolist()
    for offset_hz in (min(offsets_hz), max(offsets_hz)):
        stream.geometry_at(stream.format.from_centre_hz(offset_hz))
