"""From what the user named to a source."""

import difflib
from collections.abc import Sequence
from pathlib import Path

from blocks.core.errors import InputError
from blocks.core.source import Source
from hardware import kraken, kraken2
from hardware.gnuradio import GnuRadio
from hardware.scene import Scene
from hardware.soapy import Soapy
from hardware.soapy_device import SoapyOptions
from hardware.synthetic import Synthetic
from pipeline.array_files.loading import true_antennas_of
from pipeline.description.describer import Describer
from pipeline.network.security import check_address
from pipeline.settings.units import Date, Span, host_with_port
from pipeline.sources.remote import RemoteBits
from replay_data.capture import Capture, Hints
from replay_data.dates import dated, since_date
from replay_data.detect import open_capture
from replay_data.fifo import Fifo
from replay_data.pipe import STANDARD_INPUT, is_pipe
from replay_data.source import Replay

SOURCE_FORMS = (
    "synthetic, soapy:ARGS, kraken:HOST[:PORT], kraken2:HOST[:PORT], gnuradio:ADDRESS, "
    "bits:ADDRESS, - or a FIFO"
)
_KINDS = ("synthetic", "soapy", "kraken", "kraken2", "gnuradio", "bits")


def is_live(name: str) -> bool:
    return name.partition(":")[0] in _KINDS and not Path(name).exists()


def open_live(name: str | None, describer: Describer, as_service: bool = False) -> Source:
    """Returns the live source of that name.

    Nothing is opened yet. A service waits for an absent radio, and outlives its source.
    """
    settings = describer.settings
    channels = describer.channels
    if not (name := name or settings.source):
        raise InputError(f"no source was named: give {SOURCE_FORMS}")
    if settings.scan and (name.startswith("gnuradio:") or is_pipe(Path(name))):
        raise InputError(f"{name} cannot be tuned from here: drop --scan, and add --survey")
    if is_pipe(Path(name)):
        replay = open_files([path := Path(name)], describer)
        return Fifo(path, replay) if as_service and path != STANDARD_INPUT else replay
    kind, _, rest = name.partition(":")
    if name == "synthetic":
        antennas = true_antennas_of(settings)
        return Synthetic(
            settings.section(Scene), channels, settings.realtime is not False, antennas
        )
    if kind == "soapy":
        return Soapy(rest, settings.section(SoapyOptions), channels, patient=as_service)
    if kind == "kraken" and rest:
        return kraken.Kraken(
            _address(name, kraken.DEFAULT_PORT), channels, settings.frequency, settings.gain
        )
    if kind == "kraken2" and rest:
        address = _address(name, kraken2.DEFAULT_PORT)
        return kraken2.Kraken2(address, settings.sample_rate, settings.frequency, settings.gain)
    if kind == "gnuradio" and rest:
        check_address(rest)
        if channels is None:
            raise InputError("GNU Radio does not send its vector length: add --elements")
        return GnuRadio(rest, channels)
    if kind == "bits" and rest:
        return RemoteBits(rest, settings, outlive_edge=as_service)
    nearest = [known for known in difflib.get_close_matches(kind, _KINDS, 1) if known != kind]
    hint = (
        " (files go to `replay`)"
        if Path(name).exists()
        else f" (did you mean {nearest[0]}?)"
        if nearest
        else ""
    )
    raise InputError(f"{name!r} is not a source{hint}: give {SOURCE_FORMS}")


def _address(name: str, default_port: int) -> tuple[str, int]:
    kind, _, rest = name.partition(":")
    try:
        return host_with_port(rest, default_port)
    except ValueError:
        raise InputError(
            f"{name!r} is not a valid address: write {kind}:HOST or {kind}:HOST:PORT"
        ) from None


def opened_with(describer: Describer) -> tuple[object, ...]:
    """Returns all that `open_live` gives a source and a retune cannot. A change means reopening
    it."""
    settings = describer.settings
    kind = (settings.source or "").partition(":")[0]
    own = {
        "synthetic": (
            settings.section(Scene),
            settings.true_response,
            settings.realtime,
            settings.sample_rate,
        ),
        "soapy": (settings.section(SoapyOptions, frequency=None, gain=None),),
        "kraken2": (settings.sample_rate,),
        "bits": (settings.curve_key, settings.curve_server),
    }
    piped = () if kind in _KINDS else (hints_for(describer), settings.realtime)
    # A calibration tells how many channels there are only where nothing else has.
    channels = (
        settings.elements,
        settings.channel_map,
        settings.lists_positions and describer.channels,
    )
    return settings.source, channels, *own.get(kind, piped)


def hints_for(describer: Describer, for_calibration: bool = False) -> Hints:
    settings = describer.settings
    # A map does not say how many channels a raw file interleaves.
    channels = settings.elements if settings.channel_map else describer.channels
    return settings.section(Hints, channels=channels, for_calibration=for_calibration)


def open_files(
    paths: Sequence[Path], describer: Describer, for_calibration: bool = False
) -> Replay:
    capture = open_capture(paths, hints_for(describer, for_calibration))
    return checked_replay_of(capture, paths[0], describer)


def checked_replay_of(capture: Capture, name: Path, describer: Describer) -> Replay:
    """Raises, naming the capture, if the settings do not fit it."""
    try:
        source = replay_of(capture, describer)
        describer.describe(capture.stream, source)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    return source


def replay_of(capture: Capture, describer: Describer) -> Replay:
    settings = describer.settings
    skip = settings.start_sample or 0
    rate_hz = settings.sample_rate or capture.stream.format.sample_rate_hz
    if settings.start and rate_hz is None:
        raise InputError(
            "--start is a time, but the sample rate is not known: add --sample-rate, or "
            "use --start-sample"
        )
    if settings.history and rate_hz is None and capture.snapshots is not None:
        raise InputError("--history needs times, but the rate is not known: add --sample-rate")
    own_rate_hz = (
        (capture.stream.format.band and capture.stream.format.sample_rate_hz) or rate_hz or 1.0
    )
    if settings.history or isinstance(settings.start, Date):
        capture = dated(capture, own_rate_hz)
    if isinstance(settings.start, Date):
        capture = since_date(capture, 1000 * settings.start.unix_us, own_rate_hz)
    elif settings.start:
        skip += Span(settings.start, True).snapshots(own_rate_hz, "--start")
    limited = bool(settings.samples or settings.duration)
    ahead = settings.channel_bandwidth or settings.align or describer.has_delays
    in_place = not (ahead or settings.processes or settings.transport)
    return Replay(capture, skip, bool(settings.realtime), limited, in_place)
