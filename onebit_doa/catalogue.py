"""Each command: what it runs, the settings that it takes, and what its help leads with."""

from collections.abc import Callable
from typing import NamedTuple

from onebit_doa.commands import bounds, calibrate, captures, history, live, locate, replay, warm
from pipeline.calibrating.runs import NOT_FOR_CALIBRATING
from pipeline.settings import chosen, groups
from pipeline.settings.option import Group, Option
from pipeline.sources.opening import SOURCE_FORMS


class Command(NamedTuple):
    action: Callable[[list[str], dict[str, object]], int]
    argument: tuple[str, str] | None
    """Its name and its meaning."""
    settings: tuple[str | type[Group], ...]
    """Groups, or single ones."""
    examples: tuple[str, ...]
    most_needed: str = ""
    """Of the settings, those that the short help explains. All of them if this is empty."""

    but: tuple[str, ...] = ()
    """Settings of those groups for which it has no use."""

    def options(self) -> dict[str, Option]:
        return {
            name: each
            for name, each in chosen(*self.settings).items()
            if each.kind.has_flag and name not in self.but
        }


_ESTIMATING = (
    groups.ArrayShape,
    groups.RateAndFrequency,
    groups.Channels,
    groups.Estimation,
    groups.Input,
)
_SINKS = (groups.Output, groups.Recording, groups.Station, groups.Http, groups.Network, "history")
_PIPES = ("sample_type", "bit_order", "bit_layout")
_STATION = (*_ESTIMATING, groups.Scanning, *_SINKS, "log_size", groups.Control)
_LIVE = (*_STATION, *_PIPES, groups.Radio, groups.SyntheticScene)
_READING = (groups.Replaying, groups.CaptureFiles)
_CURVE = ("curve_key", "curve_server")

_SOURCE = ("SOURCE", SOURCE_FORMS + ".")
_FILES = ("FILE…", "A capture, or one file for each element.")
_ARRAY = "array spacing radius"
_BAND = "survey channel_bandwidth channel_offset window"
_KRAKEN = "kraken:HOST --array uca --radius 25cm --frequency 433.92M --gain 30"

COMMANDS = {
    "demo": Command(
        live.demo,
        None,
        (*_STATION, groups.SyntheticScene),
        ("", "--survey --control --http 8081", "--elements 8 --second-bearing -20"),
        "survey http control elements true_bearing true_snr_db waveform duration",
    ),
    "run": Command(
        live.run,
        _SOURCE,
        _LIVE,
        (
            "synthetic --duration 2",
            f"{_KRAKEN} --survey --channel-bandwidth 12.5k --window 200ms --http 8081",
            "soapy:driver=uhd --frequency 868M --sample-rate 2M --spacing 17cm --record day.1bit",
        ),
        f"{_ARRAY} frequency sample_rate gain calibration response {_BAND} heading http "
        "record output",
    ),
    "replay": Command(
        replay.replay,
        _FILES,
        ("each", "scheduler", "plot", *_ESTIMATING, *_READING, *_SINKS),
        (
            "day.1bit --plot day.png",
            "wide.1bit --array uca --radius 25cm --survey --channel-bandwidth 12.5k --window 200ms",
            "day.1bit --start 2026-12-24T22:10:05 --duration 20s",
            "--each monday.1bit tuesday.1bit --output week.csv",
        ),
        f"{_ARRAY} elements frequency sample_rate calibration response {_BAND} each plot output",
    ),
    "daemon": Command(
        live.daemon,
        _SOURCE,
        (groups.Service, *_LIVE),
        (
            "--config station.toml --check",
            "kraken2:HOST --array uca --radius 25cm --gain 30 --scan 430M:440M "
            "--channel-bandwidth 12.5k --log-dir logs --http 8081",
        ),
        f"check log_dir {_ARRAY} frequency gain {_BAND} scan http control publish",
    ),
    "history": Command(
        history.history,
        ("FILE-OR-FOLDER", "A history, or a station's --log-dir."),
        (groups.Period, "min_snr_db", groups.Questions, "plot", groups.Output),
        (
            'logs --from "8h ago" --band 433M:435M --azimuth 200:260',
            "logs --from 2026-12-24 --occupancy --plot busy.png --output busy.csv",
            'logs --emitter 12 --label "harbour pilot"',
        ),
    ),
    "locate": Command(
        locate.locate,
        (
            "LOG-OR-ADDRESS…",
            "Logs, histories, their folders, or what stations --publish; or synthetic.",
        ),
        ("span", groups.Period, "duration", "plot", groups.Output, groups.Http, *_CURVE),
        (
            "synthetic --plot hunt.png",
            "hill-logs harbour.csv --output fixes.kml",
            'hill.sqlite harbour.sqlite --from "8h ago"',
            "tcp://hill:5556 tcp://harbour:5556 --span 10s --http 8082",
        ),
    ),
    "bound": Command(
        bounds.bound,
        None,
        (
            "bearing",
            "snr_db",
            "window",
            "sources",
            "elevation",
            "plot",
            "plot_quantity",
            groups.ArrayShape,
            groups.RateAndFrequency,
            groups.Output,
        ),
        (
            "--elements 4,8 --snr-db -10:10:5 --window 1000",
            "--array uca --elements 5 --radius 0.4 --bearing 0:360:2 --plot circle.png",
        ),
        f"{_ARRAY} elements frequency bearing snr_db window plot",
        but=("conjugate",),
    ),
    "calibrate": Command(
        calibrate.calibrate,
        ("FILE-OR-SOURCE…", "Captures, or a source as for `run`."),
        (
            "pilot_bearing",
            "pilot_elevation",
            "pilots",
            "pilot_rate",
            "pilot_position",
            "plot",
            "signal",
            groups.Output,
            groups.ArrayShape,
            groups.Station,
            groups.RateAndFrequency,
            groups.Channels,
            groups.Input,
            *_READING,
            groups.Radio,
            groups.SyntheticScene,
            *_CURVE,
        ),
        (
            "splitter.1bit --output cal.json",
            "--pilots pilots.csv --array uca --radius 25cm --output mast.json --plot mast.png",
            "turn.1bit --pilot-bearing 0 --pilot-rate -6 --output mast.json",
            "drive.1bit --pilot-position 52.0116,4.3571 --output car.json",
        ),
        f"output plot pilot_bearing pilots pilot_rate pilot_position {_ARRAY} frequency "
        "channel_bandwidth channel_offset duration",
        but=NOT_FOR_CALIBRATING,
    ),
    "convert": Command(
        captures.convert,
        ("IN… OUT", "OUT ends in .1bit or .sigmf-meta."),
        ("force", *_ESTIMATING, *_READING, groups.Station),
        ("raw.cs16 small.1bit --elements 4 --sample-rate 2M", "day.1bit day.sigmf-meta"),
        "elements sample_rate frequency sample_type start duration force",
        but=("explain", "gpsd"),
    ),
    "info": Command(
        captures.info,
        _FILES,
        ("elements", "sample_rate", "real", groups.CaptureFiles, groups.Output),
        ("day.1bit", "raw.cs16 --elements 4"),
    ),
    "devices": Command(live.devices, None, (groups.Output,), ("",)),
    "warm": Command(warm.warm, None, (), ("",)),
    "keygen": Command(
        live.keygen, ("NAME", "Writes NAME.key and NAME.key_secret."), ("force",), ("edge",)
    ),
}
