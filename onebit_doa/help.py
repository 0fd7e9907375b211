"""What --help prints: examples first, then what most people need, then the rest by name."""

import inspect
import shutil
import textwrap
from collections.abc import Iterable
from itertools import groupby

from onebit_doa.catalogue import COMMANDS
from pipeline.settings import flag_of
from pipeline.settings.option import Option

_NARROWEST, _WIDEST, _WIDEST_NAME = 60, 110, 28
_UNBROKEN = "\N{NO-BREAK SPACE}"
_CONFIG = ("--config FILE", "A TOML file of these options, with underscores.")


def overview() -> str:
    commands = [(name, _about(name)[0]) for name in COMMANDS]
    return _page(
        ["Usage: onebit-doa COMMAND [OPTIONS]"],
        _wrapped("Every emitter's bearing, from the sign of each sample."),
        ["Start with:", "  onebit-doa demo --survey --http 8081"],
        _table("Commands", commands),
        _table(
            "Options",
            [
                ("--help", "After a command, its examples and options."),
                ("--version", "Its number."),
            ],
        ),
    )


def help_of(name: str, in_full: bool) -> str:
    command = COMMANDS[name]
    options = command.options()
    leading = command.most_needed.split() or list(options)
    rest = [(key, each) for key, each in options.items() if in_full or key not in leading]
    by_group = [(title, list(same)) for title, same in groupby(rest, lambda e: e[1].group.title)]
    argument = [command.argument] if command.argument else []
    sections = [
        [" ".join(["Usage: onebit-doa", name, *(each[0] for each in argument), "[OPTIONS]"])],
        *map(_wrapped, _about(name)),
        ["Examples:", *(_example(f"onebit-doa {name} {words}") for words in command.examples)],
        _table(
            "Most needed" if command.most_needed else "Options",
            [*argument, *_rows((key, options[key]) for key in leading), _CONFIG],
        ),
    ]
    if command.most_needed and in_full:
        sections += [_table(title, _rows(same)) for title, same in by_group]
    elif command.most_needed:
        names = [
            (title, " ".join(spellings(key, " ") for key, _ in same)) for title, same in by_group
        ]
        sections.append(_table("More options, which --help-all explains", names))
    return _page(*sections)


def _about(name: str) -> list[str]:
    return (inspect.getdoc(COMMANDS[name].action) or "").split("\n\n")


def _rows(options: Iterable[tuple[str, Option]]) -> list[tuple[str, str]]:
    return [(f"{spellings(name, ', ')} {each.kind.metavar}", each.help) for name, each in options]


def spellings(name: str, joint: str) -> str:
    return flag_of(name) + f"{joint}--no-realtime" * (name == "realtime")


def _example(line: str) -> str:
    """Broken only before an option, and so that it can be pasted."""
    return " \\\n".join(
        _wrapped(line.strip().replace(" ", _UNBROKEN).replace(_UNBROKEN + "--", " --"), "  ", 6)
    ).replace(_UNBROKEN, " ")


def _table(title: str, rows: list[tuple[str, str]]) -> list[str]:
    indent = 4 + max((len(name) for name, _ in rows if len(name) <= _WIDEST_NAME), default=0)
    lines = [f"{title}:"]
    for name, text in rows:
        fits = len(name) <= _WIDEST_NAME
        lines += [] if fits else [f"  {name}"]
        lines += _wrapped(text, f"  {name * fits}".ljust(indent), indent)
    return lines


def _wrapped(text: str, first: str = "", indent: int = 0) -> list[str]:
    width = min(max(shutil.get_terminal_size().columns, _NARROWEST), _WIDEST) - 2
    return textwrap.wrap(
        text, width, initial_indent=first, subsequent_indent=" " * indent, break_on_hyphens=False
    )


def _page(*sections: list[str]) -> str:
    return "\n\n".join("\n".join(lines) for lines in sections)
