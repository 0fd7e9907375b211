"""The command line, generated from the settings, and the turning of errors into one line."""

import inspect
import io
import itertools
import logging
import sys
from collections.abc import Callable
from functools import partial
from typing import Annotated, Any

import typer

from blocks.core.errors import OUT_OF_MEMORY, InputError, RunError
from onebit_doa import __version__
from onebit_doa.catalogue import COMMANDS
from onebit_doa.help import help_of, overview, spellings
from onebit_doa.unused import Use, kinds_of
from pipeline.console import clear_progress, show_messages
from pipeline.memory import use_one_steady_heap
from pipeline.running.precompile import FirstRun
from pipeline.settings import flag_of, options
from pipeline.settings.load import gather

log = logging.getLogger("onebit_doa")


def _parameter(name: str, kind: Any, about: Any) -> inspect.Parameter:
    return inspect.Parameter(
        name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=Annotated[kind | None, about]
    )


def _printing(text_of: Callable[[], str], *flags: str) -> Any:
    """A switch that prints, and ends the command."""

    def show(wanted: bool) -> None:
        if wanted:
            print(text_of())
            raise typer.Exit

    return typer.Option(*flags, callback=show, is_eager=True)


def _callback(name: str) -> Callable[..., int]:
    """Every option arrives as text, to be parsed as the settings file's are."""
    command = COMMANDS[name]

    def callback(arguments: list[str] | None = None, **specified: object) -> int:
        given = {key: value for key, value in specified.items() if value is not None}
        _check_use(name, arguments or [], given)
        return command.action(arguments or [], given)

    parameters = [
        _parameter("config", str, typer.Option()),
        _parameter("help", bool, _printing(partial(help_of, name, False), "--help", "-h")),
        _parameter("help_all", bool, _printing(partial(help_of, name, True), "--help-all")),
    ]
    if command.argument:
        parameters.append(_parameter("arguments", list[str], typer.Argument()))
    for key, option in command.options().items():
        kind = str if option.kind.metavar else bool
        parameters.append(_parameter(key, kind, typer.Option(spellings(key, "/"))))
    callback.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    callback.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return callback


def _check_use(name: str, arguments: list[str], given: dict[str, object]) -> None:
    present = gather(given)
    if name == "demo":
        arguments = ["synthetic"]
        if "survey" in given or "scan" in given:
            present = {"busy_band": True, **present}
    elif not arguments and "source" in present and "pilots" not in present:
        arguments = [str(present["source"])]
    use = Use(name, COMMANDS[name].options(), kinds_of(arguments, present))
    use.check(given.keys() - {"config", "help", "help_all"}, present)


def _check_flags(words: list[str]) -> None:
    """The parser would take another command's flag for a slip of the pen."""
    if words and words[0] in COMMANDS:
        settings = {flag_of(name): name for name, each in options().items() if each.kind.has_flag}
        flags = (word.partition("=")[0] for word in itertools.takewhile("--".__ne__, words))
        use = Use(words[0], COMMANDS[words[0]].options())
        use.check_taken(settings[flag] for flag in flags if flag in settings)


def _top(
    wants_version: Annotated[
        bool, _printing(lambda: f"onebit-doa {__version__}", "--version")
    ] = False,
    wants_help: Annotated[bool, _printing(overview, "--help", "-h")] = False,
) -> None:
    pass


def run_command(words: list[str]) -> int:
    """Returns the exit status: 2 for bad input, and 1 for a failure while running."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    show_messages()
    use_one_steady_heap()
    first_run = FirstRun()
    app = typer.Typer(add_completion=False, context_settings={"help_option_names": []})
    app.callback()(_top)
    for name in COMMANDS:
        if words[:1] == [name] or not words or words[0] not in COMMANDS:
            app.command(name)(_callback(name))
    try:
        _check_flags(words)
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
