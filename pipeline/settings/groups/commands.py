"""What the commands write, and what only one or two of them take."""

from pipeline.settings import units
from pipeline.settings.alerts import Rule, rules_from
from pipeline.settings.option import (
    ANGLE,
    DURATION,
    ELEVATION,
    SIZE,
    SWITCH,
    Group,
    Kind,
    number,
    one_of,
    option,
    path,
    text,
)


def _position(text: str) -> tuple[float, float]:
    form = "LATITUDE,LONGITUDE in degrees, such as 52.0116,4.3571"
    north, east = units.pair(units.number(-180, 180), form)(text)
    if abs(north) > 90:
        raise ValueError(form)
    return north, east


def _list_of(kind: Kind) -> Kind:
    def parse(text: str) -> tuple[float, ...]:
        return tuple(map(kind.parse, units.expand_range(text, 1000)))

    return Kind("LIST", parse, "Number | Sequence[Number] | ArrayLike")


class Output(Group):
    title = "Output"

    format: str | None = option(
        one_of("table", "jsonl", "csv"), "table on a terminal, otherwise jsonl."
    )
    output: str | None = option(path(), "Write the results here.")
    force: bool = option(SWITCH, "Overwrite files that exist.", False)


class Service(Group):
    title = "Service"

    log_dir: str | None = option(
        path("FOLDER"), "Log bearings and events here, and not to standard output."
    )
    history: str | None = option(
        path(), "Keep emissions and occupancy here; history.sqlite in --log-dir by default."
    )
    log_size: int = option(
        SIZE, "The most disk that the logs and the history may use; 1GB by default.", 10**9
    )
    alert: tuple[Rule, ...] = option(
        Kind("TABLES", rules_from, adopt=rules_from, has_flag=False), "Rules for alerts.", ()
    )
    check: bool = option(SWITCH, "Validate the settings and exit.", False)
    test_alert: bool = option(SWITCH, "Send a test message for each [[alert]], and exit.", False)


class OneCommand(Group):
    title = "This command"

    source: str | None = option(text("SOURCE"), "In a settings file, in place of the argument.")
    each: bool = option(SWITCH, "Treat the files as separate captures, in parallel.", False)
    scheduler: str | None = option(
        text("ADDRESS"), "With --each, run them on this Dask cluster, which sees the same paths."
    )
    plot: str | None = option(path(), "Draw the results to a .png, .svg or .pdf.")
    span: float | None = option(DURATION, "Give a fix for each stretch of this long, such as 10s.")
    bearing: float = option(ANGLE, "0 by default.", 0.0)
    snr_db: float = option(number("DB", -60, 40), "Per element; 0 by default.", 0.0)
    plot_quantity: str = option(
        one_of("accuracy", "loss", "both"), "What --plot draws; both by default.", "both"
    )
    pilot_bearing: tuple[float, ...] | None = option(
        _list_of(ANGLE),
        "The signal is a pilot at this bearing, and not from a splitter. A list has one for each "
        "capture.",
    )
    pilot_elevation: tuple[float, ...] | None = option(
        _list_of(ELEVATION), "Of the pilots: one for all, or one for each. 0 by default."
    )
    pilots: str | None = option(
        path(), "A table of pilots, with the columns file, bearing_deg and perhaps frequency_hz."
    )
    pilot_rate: float | None = option(
        number("DEG/S", -3600, 3600),
        "A turntable: the pilot's bearing starts at --pilot-bearing, and rises at this rate.",
    )
    pilot_position: tuple[float, float] | None = option(
        Kind("LAT,LON", _position, "Pair"),
        "A drive: the pilot stands here, and the station's route gives its bearing.",
    )

    @property
    def pilot_moves(self) -> bool:
        return bool(self.pilot_rate or self.pilot_position)
