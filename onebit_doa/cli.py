"""The command line, generated from the settings, and the turning of errors into one line."""

import inspect
import io
import itertools
import logging
import sys
import textwrap
from collections.abc import Callable
from typing import Annotated, Any

import typer

from blocks.core.errors import OUT_OF_MEMORY, InputError, RunError
from onebit_doa import __version__
from onebit_doa.catalogue import COMMANDS, Command
from onebit_doa.unused import Use, kinds_of
from pipeline.console import clear_progress, show_messages
from pipeline.graph.precompile import FirstRun
from pipeline.memory import use_one_steady_heap
from pipeline.settings import flag_of, options
from pipeline.settings.load import gather

log = logging.getLogger("onebit_doa")


def _parameter(name: str, kind: Any, about: Any) -> inspect.Parameter:
    return inspect.Parameter(
        name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=Annotated[kind | None, about]
    )


def _callback(name: str, explains_all: bool) -> Callable[..., int]:
    """Returns the function that Typer reads the command's options and their help from.

    Every option arrives as text, to be parsed as the settings file's are.
    """
    command = COMMANDS[name]

    def callback(arguments: list[str] | None = None, **specified: object) -> int:
        given = {key: value for key, value in specified.items() if value is not None}
        _check_use(name, arguments or [], given)
        return command.action(arguments or [], given)

    hidden = [] if explains_all else _rarely_needed(command)
    parameters = []
    if command.argument:
        argument = typer.Argument(metavar=command.argument[0].rstrip("…"), hidden=True)
        parameters.append(_parameter("arguments", list[str], argument))
    for key, option in command.options().items():
        flags = "--realtime/--no-realtime" if key == "realtime" else flag_of(key)
        about = typer.Option(
            flags, metavar=option.kind.metavar or None, help=option.help, hidden=key in hidden
        )
        parameters.append(_parameter(key, str if option.kind.metavar else bool, about))
    about = typer.Option(metavar="FILE", help="A TOML file of these options, with underscores.")
    parameters.append(_parameter("config", str, about))
    callback.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    callback.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return callback


def _rarely_needed(command: Command) -> list[str]:
    needed = command.most_needed.split()
    return [key for key in command.options() if needed and key not in needed]


def _epilog(name: str, explains_all: bool) -> str:
    """A paragraph that begins with a backspace is not wrapped, so examples can be pasted."""
    command = COMMANDS[name]
    examples = [f"  onebit-doa {name} {words}".rstrip() for words in command.examples]
    paragraphs = ["\n".join(["\b", "Examples:", *examples])]
    if not explains_all and _rarely_needed(command):
        flags = textwrap.wrap(
            " ".join(map(flag_of, _rarely_needed(command))), 74, break_on_hyphens=False
        )
        lines = ["\b", "More options, which --help-all explains:", *(f"  {each}" for each in flags)]
        paragraphs.append("\n".join(lines))
    return "\n\n".join(paragraphs)


def _app_for(words: list[str]) -> typer.Typer:
    """Making a command's options takes time, so only the one that is named is made."""
    app = typer.Typer(
        help="Every emitter's bearing, from the sign of each sample.",
        epilog="Start with: onebit-doa demo --survey --http 8081",
        add_completion=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["--help", "-h", "--help-all"]},
    )
    app.callback()(_top)
    explains_all = "--help-all" in words
    for name in words[:1] if words and words[0] in COMMANDS else COMMANDS:
        about = inspect.getdoc(COMMANDS[name].action) or ""
        summary = about.partition("\n\n")[0]
        if argument := COMMANDS[name].argument:
            about += "\n\n" + ": ".join(argument)
        register = app.command(
            name, help=about, short_help=summary, epilog=_epilog(name, explains_all)
        )
        register(_callback(name, explains_all))
    return app


def _check_use(name: str, arguments: list[str], given: dict[str, object]) -> None:
    present = gather(given)
    if name == "demo":
        arguments = ["synthetic"]
        if "survey" in given or "scan" in given:
            present = {"busy_band": True, **present}
    elif not arguments and "source" in present and "pilots" not in present:
        arguments = [str(present["source"])]
    use = Use(name, COMMANDS[name].options(), kinds_of(arguments, present))
    use.check(given.keys() - {"config"}, present)


def _check_flags(words: list[str]) -> None:
    """The parser would take another command's flag for a slip of the pen."""
    if words and words[0] in COMMANDS:
        settings = {flag_of(name): name for name, each in options().items() if each.kind.has_flag}
        flags = (word.partition("=")[0] for word in itertools.takewhile("--".__ne__, words))
        use = Use(words[0], COMMANDS[words[0]].options())
        use.check_taken(settings[flag] for flag in flags if flag in settings)


def _print_the_version(is_wanted: bool) -> None:
    if is_wanted:
        print(f"onebit-doa {__version__}")
        raise typer.Exit


def _top(
    version: Annotated[
        bool,
        typer.Option("--version", help="Its number.", callback=_print_the_version, is_eager=True),
    ] = False,
) -> None:
    pass


def run_command(words: list[str]) -> int:
    """Returns the exit status: 2 for bad input, and 1 for a failure while running."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    show_messages()
    use_one_steady_heap()
    first_run = FirstRun()
    try:
        _check_flags(words)
        command = typer.main.get_command(_app_for(words))
        return int(command.main(words or ["--help"], "onebit-doa", standalone_mode=False) or 0)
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
