"""A request's query, read as the settings of the same names are."""

import reprlib
from collections.abc import Callable, Mapping
from typing import Any

from aiohttp import web

from blocks.core.errors import InputError
from pipeline.settings import options
from pipeline.settings.load import check_period

Parser = Callable[[str], Any]


def parameters_of(request: web.Request, parsers: Mapping[str, Parser | None]) -> dict[str, Any]:
    """Returns the request's parameters, parsed.

    `parsers` names all that may be given. Those with None are read as their settings are.
    """
    values: dict[str, Any] = {}
    for name, text in request.query.items():
        if name not in parsers:
            raise InputError(
                f"{reprlib.repr(name)} is no parameter here: give {', '.join(parsers)}"
            )
        if len(request.query.getall(name)) > 1:
            raise InputError(f"{name} is given twice: give it once")
        field = "from_" if name == "from" else name
        values[field] = parsed(name, text, parsers[name] or options()[field].kind.parse)
    check_period(values.get("from_"), values.get("to"), dashes="")
    return values


def parsed(name: str, text: str, parse: Parser) -> Any:
    try:
        return parse(text)
    except ValueError as error:
        raise InputError(f"{name} is {reprlib.repr(text)}: give {error}") from None
