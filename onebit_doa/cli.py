"""The command line, generated from the settings, and the turning of errors into one line."""

import inspect
import io
import logging
import sys
from collections.abc import Callable
from typing import Annotated, Any, NamedTuple

import typer

from blocks.core.errors import OUT_OF_MEMORY, InputError, RunError
from onebit_doa import __version__
from onebit_doa.commands import bounds, calibrate, captures, live, locate, replay
from pipeline.console import clear_progress, show_messages
from pipeline.running.precompile import FirstRun
from pipeline.running.sources import SOURCE_FORMS
from pipeline.settings import chosen, flag_of, groups
from pipeline.settings.option import Group

log = logging.getLogger("onebit_doa")


class Command(NamedTuple):
    action: Callable[[list[str], dict[str, object]], int]
    argument: tuple[str, str] | None
    options: tuple[str | type[Group], ...]
    """Groups, or single settings."""


_ESTIMATING = (groups.ArrayShape, groups.Tuning, groups.Channels, groups.Estimation, groups.Input)
_SINKS = (groups.Output, groups.Recording, groups.Station, groups.Http, groups.Network)
_LIVE = (
    *_ESTIMATING,
    "sample_type",
    "bit_order",
    "bit_layout",
    *_SINKS,
    groups.Control,
    groups.Radio,
    groups.SyntheticScene,
)
_READING = (groups.Replaying, groups.CaptureFiles)
_SOURCE = ("SOURCE", SOURCE_FORMS + ".")
_FILES = ("FILE", "A capture, or one file for each element.")

COMMANDS = {
    "demo": Command(
        live.demo, None, (*_ESTIMATING, *_SINKS, groups.Control, groups.SyntheticScene)
    ),
    "run": Command(live.run, _SOURCE, _LIVE),
    "replay": Command(
        replay.replay, _FILES, ("each", "scheduler", "plot", *_ESTIMATING, *_READING, *_SINKS)
    ),
    "daemon": Command(live.daemon, _SOURCE, (groups.Service, *_LIVE)),
    "locate": Command(
        locate.locate,
        ("LOG-OR-ADDRESS", "Logs, their folders, or what stations --publish; or synthetic."),
        ("span", "duration", "plot", groups.Output, groups.Http, "curve_key", "curve_server"),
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
            groups.Tuning,
            groups.Output,
        ),
    ),
    "calibrate": Command(
        calibrate.calibrate,
        ("FILE-OR-SOURCE", "A capture, or a source as for `run`."),
        (
            "pilot_bearing",
            "pilot_elevation",
            "signal",
            groups.Output,
            groups.ArrayShape,
            groups.Tuning,
            groups.Channels,
            groups.Input,
            *_READING,
            groups.Radio,
            groups.SyntheticScene,
            "curve_key",
            "curve_server",
        ),
    ),
    "convert": Command(
        captures.convert,
        ("IN OUT", "OUT ends in .1bit or .sigmf-meta."),
        ("force", *_ESTIMATING, *_READING, groups.Station),
    ),
    "info": Command(
        captures.info,
        _FILES,
        ("elements", "sample_rate", "real", groups.CaptureFiles, groups.Output),
    ),
    "devices": Command(live.devices, None, (groups.Output,)),
    "keygen": Command(live.keygen, ("NAME", "Writes NAME.key and NAME.key_secret."), ("force",)),
}


def _parameter(name: str, kind: Any, about: Any) -> inspect.Parameter:
    return inspect.Parameter(
        name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=Annotated[kind | None, about]
    )


def _callback(command: Command) -> Callable[..., int]:
    """Every option arrives as text, to be parsed as the settings file's are."""

    def callback(arguments: list[str] | None = None, **given: object) -> int:
        return command.action(
            arguments or [], {name: value for name, value in given.items() if value is not None}
        )

    parameters = [
        _parameter(
            "config",
            str,
            typer.Option(metavar="FILE", help="A TOML file of these options, with underscores."),
        )
    ]
    if command.argument:
        metavar, text = command.argument
        parameters.append(
            _parameter(
                "arguments",
                list[str],
                typer.Argument(metavar=metavar, help=text, show_default=False),
            )
        )
    for name, option in chosen(*command.options).items():
        if not option.kind.has_flag:
            continue
        about = typer.Option(
            flag_of(name) + "/--no-realtime" * (name == "realtime"),
            metavar=option.kind.metavar or " ",
            help=option.help,
            rich_help_panel=option.group.title,
            show_default=False,
        )
        parameters.append(_parameter(name, str if option.kind.metavar else bool, about))
    callback.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    callback.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    callback.__doc__ = command.action.__doc__
    return callback


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"onebit-doa {__version__}")
        raise typer.Exit


def _top(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Direction finding from the sign of each sample. Try `onebit-doa demo`."""


def run_command(words: list[str]) -> int:
    """Returns the exit status: 2 for bad input, and 1 for a failure while running."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    show_messages()
    first_run = FirstRun()
    app = typer.Typer(
        add_completion=False, context_settings={"help_option_names": ["-h", "--help"]}
    )
    app.callback()(_top)
    for name, command in COMMANDS.items():
        if words[:1] == [name] or not words or words[0] not in COMMANDS:
            app.command(name)(_callback(command))
    try:
        return int(
            typer.main.get_command(app).main(
                words or ["--help"], "onebit-doa", standalone_mode=False
            )
            or 0
        )
    except (BrokenPipeError, SystemExit):  # the reader has seen enough
        return 0
    except KeyboardInterrupt:
        return 130
    except Exception as error:
        clear_progress()
        status, text = _explain(error)
        log.error("%s", text)
        return status
    finally:
        first_run.close()
        clear_progress()


def _explain(error: Exception) -> tuple[int, str]:
    if hasattr(error, "format_message"):  # the parser's own errors
        return 2, f"{error.format_message().rstrip('.')} (see --help)"
    if isinstance(error, InputError | RunError):
        return 2 if isinstance(error, InputError) else 1, str(error)
    if isinstance(error, MemoryError):
        return 1, OUT_OF_MEMORY
    if isinstance(error, OSError):
        return 1, f"{error.strerror or error}" + (f": {error.filename}" if error.filename else "")
    return 1, f"onebit-doa crashed: {type(error).__name__}: {error}"
