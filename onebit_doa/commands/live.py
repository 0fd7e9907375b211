"""Commands for live sources."""

import logging
import signal
import time
from pathlib import Path

import msgspec

from blocks.core.errors import InputError
from blocks.core.messages import Bearings, Message
from blocks.core.site import DEFAULT_NAME
from blocks.core.source import Source
from hardware.soapy_binding import list_devices
from hardware.synthetic import Synthetic
from pipeline.alerts.destinations import UndeliveredError
from pipeline.history.alerts import message_of
from pipeline.history_and_alerts import destinations_of
from pipeline.network.security import make_keys
from pipeline.printing.rows import Column, RowWriter
from pipeline.service.daemon import Daemon
from pipeline.service.session import stop_on_signals, summary
from pipeline.service.station import Station
from pipeline.settings import Settings
from pipeline.settings.load import gather, load_settings
from pipeline.sinks import Sink

log = logging.getLogger("onebit_doa")

_DEMO: dict[str, object] = {
    "true_bearing": -30,
    "true_snr_db": -3,
    "sweep_rate": 12,
    "sample_rate": 100_000,
    "window": 10_000,
}
_SURVEY_DEMO: dict[str, object] = {
    "busy_band": 20,
    "sample_rate": "2.4M",
    "frequency": "446M",
    "channel_bandwidth": "12.5k",
    "window": "200ms",
}


def _run_station(station: Station) -> int:
    """Run to the end or to Ctrl-C, and sum up."""
    began_s = time.monotonic()
    statuses = stop_on_signals(station.stop, normal=[signal.SIGTERM])
    station.run()
    station.pipeline.check_outcome()
    if not station.describer.settings.publish_bits:
        log.info("%s", summary((station.present or station.pipeline).counters(), began_s))
    return statuses[0] if statuses else 0


def _only(arguments: list[str], what: str) -> str | None:
    if len(arguments) > 1:
        raise InputError(
            f"give one {what}, not {len(arguments)}: put it in quotes if it has spaces"
        )
    return arguments[0] if arguments else None


def run(arguments: list[str], options: dict[str, object]) -> int:
    """Live bearings from a radio, the synthetic array or another host."""
    return _run_station(Station(load_settings(options | {"source": _only(arguments, "source")})))


class _Truth(Sink):
    """Writes the scene's bearing into the records, ahead of the other sinks."""

    def __init__(self, source: Source) -> None:
        assert isinstance(source, Synthetic)
        self._source = source

    def write(self, message: Message) -> None:
        if isinstance(message, Bearings):
            for record in message.records:
                record.true_bearing_deg = self._source.true_bearing_deg(record, message.stream)


def demo(arguments: list[str], options: dict[str, object]) -> int:
    """Track a moving source, or --survey a busy band, for 5 s; with --http, for a minute."""
    texts = gather(options)
    asked = load_settings(options)
    defaults = dict(_SURVEY_DEMO if asked.survey else _DEMO)
    if asked.scan:
        del defaults["frequency"]
    if "samples" not in texts:
        defaults["duration"] = 60 if "http" in texts else 5
    if "http" in texts and not texts.keys() & {"samples", "duration"}:
        log.info("the demo ends after a minute: add --duration 1h for longer")
    if asked.survey and not (
        asked.array or asked.positions or asked.spacing or asked.element_order
    ):
        defaults["array"] = "uca"
    if asked.survey and not (asked.lists_positions or asked.channel_map):
        defaults["elements"] = 5
    kept = {name: texts[name] for name in defaults.keys() & texts.keys()}
    settings = load_settings(defaults | options | kept | {"source": "synthetic"})
    return _run_station(Station(settings, truth=_Truth))


def daemon(arguments: list[str], options: dict[str, object]) -> int:
    """`run` as a service: it waits for its radio, logs, and reloads on SIGHUP."""

    def load() -> Settings:
        return load_settings(options | {"source": _only(arguments, "source")})

    if (settings := load()).test_alert:
        return _test_alerts(settings)
    service = Daemon(load)
    if settings.check:
        log.info("the settings are valid")
    else:
        service.run()
    return 0


def _test_alerts(settings: Settings) -> int:
    """It opens neither the radio nor the history, so the station may be running."""
    if not (destinations := destinations_of(settings)):
        raise InputError("there is no alert to test: give --config a file with an [[alert]]")
    fields = {"station": settings.station_id or DEFAULT_NAME, "test": True}
    failures = 0
    for destination in destinations:
        try:
            destination.send(message_of(destination.rule, fields))
            log.info("the alert %r was delivered", destination.rule.name)
        except UndeliveredError as error:
            log.error("the alert %r was not delivered (%s)", destination.rule.name, error)
            failures += 1
    return int(failures > 0)


class _Device(msgspec.Struct):
    source: str
    label: str


def devices(arguments: list[str], options: dict[str, object]) -> int:
    """List the radios that SoapySDR finds."""
    rows = RowWriter(
        load_settings(options), [Column("source", "source", 44), Column("label", "label", 0)]
    )
    found = [
        _Device(
            "soapy:"
            + ",".join(f"{key}={args[key]}" for key in ("driver", "serial") if key in args),
            args.get("label", ""),
        )
        for args in list_devices()
    ]
    if found:
        rows.write(found)
    else:
        log.info(
            "SoapySDR found no radio: check the cable, and that its soapysdr-module "
            "package is installed"
        )
    return 0


def keygen(arguments: list[str], options: dict[str, object]) -> int:
    """Make a CURVE key pair for one end of a link."""
    if (name := _only(arguments, "name")) is None:
        raise InputError("the keys need a name: try `onebit-doa keygen edge`")
    public_path, secret_path = make_keys(Path(name), load_settings(options).force)
    log.info(
        "wrote %s, to give to the other end, and %s, to keep on this host", public_path, secret_path
    )
    return 0
