"""Every setting, once: its name, type, parser and help."""

from collections.abc import Callable
from functools import cache
from typing import Annotated, Any, Literal, NamedTuple, TypeVar, get_type_hints

import msgspec

from blocks.core.stream import DEFAULT_WINDOW, MAX_ELEMENTS, Signal
from pipeline.settings import units as u
from pipeline.settings.units import Length, Span
from replay_data.raw import EXTENSIONS, SAMPLE_TYPES

T = TypeVar("T", bound=msgspec.Struct)

ARRAY, TUNING, ANALYSIS, INPUT = "Array", "Rate and frequency", "Estimation", "Input"
OUTPUT, RECORDING, REPLAY, FILES = "Output", "Recording", "Replay", "Capture files"
RADIO, SCENE, NETWORK, STATION = "SoapySDR radio", "Synthetic scene", "Network", "Station and HTTP"
SERVICE, SPECIAL = "Service", "This command"


class Option(NamedTuple):
    group: str
    metavar: str
    parse: Callable[[str], Any]
    help: str


def _one_of(group: str, names: str, text: str) -> Option:
    return Option(group, names, u.choice(*names.split("|")), text)


def _flag(group: str, text: str) -> Option:
    return Option(group, "", u.switch, text)


def _sample_type(text: str) -> str:
    return u.choice(*SAMPLE_TYPES, "bits")(EXTENSIONS.get(text.lower(), text))


def _array(text: str) -> str:
    return text.lower() if text.lower() in ("ula", "uca") else text


_angle, _level = u.number(-360, 360), u.number(-100, 100)


class Settings(msgspec.Struct, frozen=True):
    """None means "not given": a capture's own value, or the default in the help, then holds."""

    array: Annotated[
        str | None,
        Option(
            ARRAY,
            "ula|uca|FILE",
            _array,
            "A line (the default), a circle, or a table of x and y in metres.",
        ),
    ] = None
    elements: Annotated[
        int | None,
        Option(
            ARRAY,
            "K",
            u.whole(2, MAX_ELEMENTS),
            "The number of channels, where the source does not say.",
        ),
    ] = None
    spacing: Annotated[
        Length | None,
        Option(
            ARRAY,
            "LENGTH",
            u.length,
            "Between neighbours: wavelengths (0.5 by default), or 17.3cm.",
        ),
    ] = None
    radius: Annotated[
        Length | None, Option(ARRAY, "LENGTH", u.length, "Of a circle: wavelengths, or 17.3cm.")
    ] = None
    element_order: Annotated[
        str | None,
        Option(
            ARRAY,
            "ORDER",
            u.choice("right-to-left", "left-to-right"),
            "A line's numbering, looking out: right-to-left (the default) or "
            "left-to-right (KrakenSDR's).",
        ),
    ] = None
    channel_map: Annotated[
        tuple[int, ...] | None,
        Option(ARRAY, "LIST", u.index_list, "The input channel of each element, such as 0,2,1,3."),
    ] = None
    calibration: Annotated[
        str | None, Option(ARRAY, "FILE", str, "Element phases from `calibrate`, or none.")
    ] = None

    sample_rate: Annotated[float | None, Option(TUNING, "HZ", u.hertz, "Such as 2.4M.")] = None
    frequency: Annotated[
        float | None, Option(TUNING, "HZ", u.hertz, "The centre frequency, such as 433.92MHz.")
    ] = None

    window: Annotated[
        Span | None,
        Option(
            ANALYSIS,
            "N",
            u.span,
            f"Snapshots ({DEFAULT_WINDOW} by default), or a duration such as 50ms.",
        ),
    ] = None
    hop: Annotated[
        Span | None,
        Option(ANALYSIS, "N", u.span, "From one window to the next; one window by default."),
    ] = None
    signal: Annotated[
        Signal | None,
        Option(
            ANALYSIS,
            "MODEL",
            u.choice("auto", "gaussian", "constant-envelope"),
            "auto (the default), gaussian or constant-envelope.",
        ),
    ] = None
    known_snr_db: Annotated[
        float | None,
        Option(ANALYSIS, "DB", u.number(-40, 40), "Take the SNR as known: the paper's exact case."),
    ] = None
    false_alarm: Annotated[
        float | None,
        Option(
            ANALYSIS,
            "RATE",
            u.number(1e-15, 1),
            "The share of noise windows detected: 1e-3 by default, 1 for all.",
        ),
    ] = None
    sector: Annotated[
        tuple[float, float] | None,
        Option(
            ANALYSIS,
            "FROM:TO",
            u.pair(_angle, "FROM:TO in degrees, such as -30:45"),
            "Search only these bearings, clockwise.",
        ),
    ] = None

    samples: Annotated[
        int | None,
        Option(INPUT, "N", u.whole(1, 1 << 62), "Stop after this many usable snapshots."),
    ] = None
    duration: Annotated[
        float | None,
        Option(
            INPUT, "TIME", u.positive_seconds, "Stop after this much usable input, such as 10s."
        ),
    ] = None
    realtime: Annotated[
        bool | None, _flag(INPUT, "Pace by the clock: the default for synthetic, not for replay.")
    ] = None
    channel_offset: Annotated[
        float | None,
        Option(
            INPUT, "HZ", u.offset_hertz, "The channel filter's centre, from the centre frequency."
        ),
    ] = None
    channel_bandwidth: Annotated[
        float | None, Option(INPUT, "HZ", u.hertz, "Keep only a channel this wide, such as 12.5k.")
    ] = None
    transport: Annotated[
        str | None,
        _one_of(INPUT, "inproc|ipc|tcp", "Between blocks: inproc, or ipc with --processes."),
    ] = None
    processes: Annotated[bool, _flag(INPUT, "Run each block as its own process.")] = False

    format: Annotated[
        str | None, _one_of(OUTPUT, "table|jsonl|csv", "table on a terminal, otherwise jsonl.")
    ] = None
    output: Annotated[str | None, Option(OUTPUT, "FILE", str, "Write the results here.")] = None
    force: Annotated[bool, _flag(OUTPUT, "Overwrite files that exist.")] = False

    record: Annotated[
        str | None, Option(RECORDING, "FILE", str, "Also store the bits, as FILE.1bit.")
    ] = None
    rotate_size: Annotated[
        int | None,
        Option(
            RECORDING, "SIZE", u.byte_size, "Begin a new numbered file at this size, such as 1GB."
        ),
    ] = None
    rotate_time: Annotated[
        float | None,
        Option(
            RECORDING,
            "TIME",
            u.positive_seconds,
            "Begin a new numbered file after this much input, such as 1h.",
        ),
    ] = None

    start: Annotated[
        float | None, Option(REPLAY, "TIME", u.seconds, "Skip this much, such as 1.5s.")
    ] = None
    start_sample: Annotated[
        int | None, Option(REPLAY, "N", u.whole(0, 1 << 62), "Skip this many snapshots.")
    ] = None

    variable: Annotated[
        str | None,
        Option(FILES, "NAME", str, "Which array of a .mat or .npz, or recording of an archive."),
    ] = None
    sample_type: Annotated[
        str | None,
        Option(
            FILES, "TYPE", _sample_type, f"Of a headerless file: {', '.join(SAMPLE_TYPES)} or bits."
        ),
    ] = None
    bit_order: Annotated[
        Literal["lsb", "msb"],
        _one_of(FILES, "lsb|msb", "Packed bits: which of a byte's is first; lsb by default."),
    ] = "lsb"
    bit_layout: Annotated[
        Literal["iq", "qi", "planar"],
        _one_of(
            FILES,
            "iq|qi|planar",
            "Packed bits: I0 Q0 I1… (the default), Q0 I0 Q1…, or all I then all Q.",
        ),
    ] = "iq"

    gain: Annotated[
        float | None, Option(RADIO, "DB", _level, "For every channel. AGC is always off.")
    ] = None
    antenna: Annotated[str | None, Option(RADIO, "NAME", str, "Such as RX2.")] = None
    bandwidth: Annotated[
        float | None, Option(RADIO, "HZ", u.hertz, "Of the radio's analogue filter.")
    ] = None
    clock_source: Annotated[str | None, Option(RADIO, "NAME", str, "Such as external.")] = None
    time_source: Annotated[str | None, Option(RADIO, "NAME", str, "Such as external, for PPS.")] = (
        None
    )
    channels: Annotated[
        tuple[int, ...] | None,
        Option(RADIO, "LIST", u.index_list, "The device's channels to read; all by default."),
    ] = None
    stream_args: Annotated[
        str | None, Option(RADIO, "ARGS", str, "key=value,… for the driver's stream.")
    ] = None

    true_bearing: Annotated[float | None, Option(SCENE, "DEG", _angle, "20 by default.")] = None
    true_snr_db: Annotated[
        float | None, Option(SCENE, "DB", _level, "Per element; 0 by default.")
    ] = None
    seed: Annotated[int | None, Option(SCENE, "N", u.whole(0, 1 << 63), "0 by default.")] = None
    waveform: Annotated[
        str | None,
        Option(
            SCENE,
            "KIND",
            u.choice("gaussian", "tone", "fm", "qpsk"),
            "gaussian (the default), tone, fm or qpsk.",
        ),
    ] = None
    sweep_rate: Annotated[
        float | None, Option(SCENE, "DEG/S", u.number(-1e6, 1e6), "Move the source.")
    ] = None
    on_off: Annotated[
        tuple[float, float] | None,
        Option(
            SCENE,
            "ON:OFF",
            u.pair(u.positive_seconds, "two times, such as 2s:500ms"),
            "Switch the source, such as 2s:500ms.",
        ),
    ] = None
    second_bearing: Annotated[
        float | None, Option(SCENE, "DEG", _angle, "Add an independent emitter.")
    ] = None
    second_db: Annotated[
        float | None, Option(SCENE, "DB", _level, "Its level against the source; -6 by default.")
    ] = None
    echo_bearing: Annotated[float | None, Option(SCENE, "DEG", _angle, "Add a coherent echo.")] = (
        None
    )
    echo_db: Annotated[
        float | None, Option(SCENE, "DB", _level, "Its level against the source; -6 by default.")
    ] = None
    comparator_offset: Annotated[
        float | None,
        Option(
            SCENE,
            "SIGMA",
            u.number(0, 100),
            "Each comparator's offset is drawn within ± this many noise sigmas.",
        ),
    ] = None
    comparator_hysteresis: Annotated[
        float | None,
        Option(SCENE, "SIGMA", u.number(0, 100), "The gap between rising and falling thresholds."),
    ] = None
    gain_error_db: Annotated[
        float | None,
        Option(SCENE, "DB", u.number(0, 100), "Each element's gain is drawn within ± this."),
    ] = None
    phase_error: Annotated[
        float | None,
        Option(SCENE, "DEG", u.number(0, 180), "Each element's phase is drawn within ± this."),
    ] = None
    oversampling: Annotated[
        int | None,
        Option(SCENE, "N", u.whole(1, 256), "Samples per independent sample of signal and noise."),
    ] = None

    publish: Annotated[
        str | None,
        Option(
            NETWORK,
            "ADDRESS",
            str,
            "Publish each record as JSON over ZeroMQ, such as tcp://127.0.0.1:5556.",
        ),
    ] = None
    publish_bits: Annotated[
        str | None,
        Option(
            NETWORK,
            "ADDRESS",
            str,
            "Run only source and limiter, and serve the bits to bits:ADDRESS.",
        ),
    ] = None
    curve_key: Annotated[
        str | None, Option(NETWORK, "FILE", str, "This end's secret key, from `keygen`.")
    ] = None
    curve_clients: Annotated[
        str | None, Option(NETWORK, "PATH", str, "Admit only this public key, or this folder's.")
    ] = None
    curve_server: Annotated[
        str | None, Option(NETWORK, "FILE", str, "The public key of the host behind bits:ADDRESS.")
    ] = None
    allow_insecure: Annotated[
        bool, _flag(NETWORK, "Let ZeroMQ listen beyond loopback without CURVE.")
    ] = False

    http: Annotated[
        tuple[str, int] | None,
        Option(
            STATION,
            "[HOST:]PORT",
            u.host_and_port,
            "Serve the live page, API and metrics; on loopback unless HOST says otherwise.",
        ),
    ] = None
    station_id: Annotated[str, Option(STATION, "TEXT", str, "The station's name.")] = "onebit-doa"
    latitude: Annotated[
        float, Option(STATION, "DEG", u.number(-90, 90), "North of the equator.")
    ] = 0.0
    longitude: Annotated[
        float, Option(STATION, "DEG", u.number(-180, 180), "East of Greenwich.")
    ] = 0.0
    heading: Annotated[
        float, Option(STATION, "DEG", _angle, "Of boresight, clockwise from true north.")
    ] = 0.0

    log_dir: Annotated[
        str | None,
        Option(SERVICE, "FOLDER", str, "Log bearings and events here, and not to standard output."),
    ] = None
    log_size: Annotated[
        int,
        Option(
            SERVICE, "SIZE", u.byte_size, "The most disk that the logs may use; 1GB by default."
        ),
    ] = 10**9
    check: Annotated[bool, _flag(SERVICE, "Validate the settings and exit.")] = False

    source: Annotated[
        str | None, Option(SPECIAL, "SOURCE", str, "In a settings file, in place of the argument.")
    ] = None
    each: Annotated[bool, _flag(SPECIAL, "Treat the files as separate captures, in parallel.")] = (
        False
    )
    plot: Annotated[
        str | None, Option(SPECIAL, "FILE", str, "Draw the results to a .png, .svg or .pdf.")
    ] = None
    bearing: Annotated[float, Option(SPECIAL, "DEG", _angle, "0 by default.")] = 0.0
    snr_db: Annotated[
        float, Option(SPECIAL, "DB", u.number(-60, 40), "Per element; 0 by default.")
    ] = 0.0
    plot_quantity: Annotated[
        str, _one_of(SPECIAL, "accuracy|loss|both", "What --plot draws; both by default.")
    ] = "both"
    pilot_bearing: Annotated[
        float | None,
        Option(
            SPECIAL,
            "DEG",
            _angle,
            "The signal is a pilot at this bearing, and not from a splitter.",
        ),
    ] = None

    append: bool = False
    """Not an option: the daemon adds to a recording or output that exists."""

    def section(self, kind: type[T], **others: Any) -> T:
        """A lower layer's struct, filled from the given settings of the same names."""
        values = {name: getattr(self, name, None) for name in kind.__struct_fields__} | others
        return kind(**{name: value for name, value in values.items() if value is not None})


@cache
def options() -> dict[str, Option]:
    hints = get_type_hints(Settings, include_extras=True)
    return {
        name: hints[name].__metadata__[0] for name in hints if hasattr(hints[name], "__metadata__")
    }


def flag_of(name: str) -> str:
    return "--" + name.replace("_", "-")
