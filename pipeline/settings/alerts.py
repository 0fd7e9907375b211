"""The [[alert]] tables of a settings file. No message quotes a destination, which may be secret."""

import difflib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any
from urllib.parse import unquote, urlsplit

from blocks.core.errors import InputError
from pipeline.settings import units

MAX_RULES = 100
FILE_KEYS = ("secret_file", "webhook_file", "ca_file")
_LONGEST_PLAIN_PATH = 8  # such as /hook or /alerts: too short to be a token
_FORM = "write each rule as an [[alert]] table, with a name and a webhook or mqtt"


@dataclass(frozen=True)
class Rule:
    """Its fields are the table's keys. Times are in seconds."""

    name: str
    band: tuple[float, float] | None = None
    azimuth: tuple[float, float] | None = None
    min_snr_db: float | None = None
    min_duration: float = 0.0
    new: bool = False
    silent_for: float = 0.0
    hold_off: float = 0.0
    webhook: str | None = field(default=None, repr=False)
    mqtt: str | None = field(default=None, repr=False)
    secret_file: str | None = None
    """Holds the webhook's bearer token, or the broker's password."""
    webhook_file: str | None = None
    """Holds the webhook's address, in place of `webhook`."""
    ca_file: str | None = None
    """The certificate of a private CA, which is trusted in place of the system's."""

    @property
    def spells_out_a_secret(self) -> bool:
        """Whoever has the address of a chat service's webhook can post to it."""
        if self.webhook:
            parts = urlsplit(self.webhook)
            return bool(parts.password or parts.query or len(parts.path) > _LONGEST_PLAIN_PATH)
        return bool(self.mqtt and urlsplit(self.mqtt).password)


def _address(form: str, *schemes: str) -> Callable[[str], str]:
    def parse(text: str) -> str:
        try:
            parts = urlsplit(text := text.strip())
            host = (parts.hostname or "").encode("idna")
            is_sound = parts.scheme in schemes and host and parts.port != 0 and text.isprintable()
        except ValueError:
            is_sound = False
        if not is_sound or b" " in host:
            raise ValueError(form)
        return text

    return parse


webhook_address = _address("an address such as http://HOST:PORT/PATH", "http", "https")


def _file_name(text: str) -> str:
    if ":/" in text:  # its path has been joined to the settings' folder
        raise ValueError("the name of a file that holds it")
    return text


def _broker(text: str) -> str:
    form = "an address such as mqtt://HOST:1883/station/alerts, with no + or # in its topic"
    parts = urlsplit(text := _address(form, "mqtt", "mqtts")(text))
    topic = unquote(parts.path[1:])
    if not topic or len(topic) > 1000 or {*"+#\0"} & {*topic} or {*"#?"} & {*text}:
        raise ValueError(form)
    return text


_PARSERS: dict[str, Callable[[str], Any]] = {
    "name": units.short_text,
    "band": units.band,
    "azimuth": units.arc,
    "min_snr_db": units.number(-100, 100),
    "min_duration": units.seconds,
    "new": units.switch,
    "silent_for": units.positive_seconds,
    "hold_off": units.seconds,
    "webhook": webhook_address,
    "mqtt": _broker,
    **dict.fromkeys(FILE_KEYS, _file_name),
}
_OF_EMISSIONS = ("band", "azimuth", "min_snr_db", "min_duration", "new")


def rules_from(tables: object) -> tuple[Rule, ...]:
    if not isinstance(tables, list | tuple) or not all(isinstance(each, dict) for each in tables):
        raise InputError(f"alert is no list of tables: {_FORM}")
    if len(tables) > MAX_RULES:
        raise InputError(f"there are {len(tables):,} alerts: give {MAX_RULES} at most")
    rules = tuple(_rule(table, number) for number, table in enumerate(tables, 1))
    names = [rule.name for rule in rules]
    if twice := [name for name in names if names.count(name) > 1]:
        raise InputError(f"two alerts are named {twice[0]!r}: give each its own name")
    return rules


def _rule(table: Mapping[str, object], number: int) -> Rule:
    given = {key.lower().replace("-", "_"): value for key, value in table.items()}
    which = f"the alert {str(given['name'])[:60]!r}" if "name" in given else f"alert {number}"
    values = {key: _parse(key, value, which) for key, value in given.items()}
    if "name" not in values:
        raise InputError(f'{which} has no name: add one, such as name = "harbour"')
    if len(values.keys() & {"webhook", "webhook_file", "mqtt"}) != 1:
        raise InputError(f"{which} needs one destination: give webhook, webhook_file or mqtt")
    mixed = [key for key in _OF_EMISSIONS if values.get(key, False) is not False]
    if mixed and "silent_for" in values:
        raise InputError(f"{which} is for the station's silence, so it has no {mixed[0]}: drop one")
    return Rule(**values)


def _parse(key: str, value: object, which: str) -> Any:
    if key not in _PARSERS:
        nearest = difflib.get_close_matches(key, _PARSERS, 1, 0.7)
        remedy = (
            f"did you mean {nearest[0]!r}?"
            if nearest
            else f"give {', '.join(_PARSERS)}, and put other settings above the first [[alert]]"
        )
        raise InputError(f"unknown key {key[:60]!r} in {which}: {remedy}")
    text = ",".join(map(str, value)) if isinstance(value, list) else str(value)
    try:
        return _PARSERS[key](text)
    except ValueError as error:
        shown = "not valid" if key in ("webhook", "mqtt") or ":/" in text else repr(text[:60])
        raise InputError(f"{key} in {which} is {shown}: give {error}") from None
