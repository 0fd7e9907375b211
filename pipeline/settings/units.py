"""Numbers as people write them. Each parser raises ValueError with what it expected."""

import math
import re
import time
from collections.abc import Callable
from typing import NamedTuple

from blocks.core.errors import InputError
from blocks.core.times import unix_ns_of

_NUMBER = re.compile(r"([-+]?(?:\d[\d_]*\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*(.*)")
_COMMA_WITHIN_A_NUMBER = re.compile(
    r"\d,0\d\d(?!\d)|(?<![\d.])[1-9]\d{0,2},\d{3}(?!\d)|^[-+]?[1-9]\d{0,2},\d{1,2} *[kKM]\w*$"
)
"""As in 0,050k, 25,500 and 12,5k, any of which could be a list too."""
_GROUPED_DIGITS = re.compile(r"^[-+]?[1-9]\d{0,2}(?:,\d{3}){2,}(?![\d,])")
"""As in 433,920,000. With a single comma, it could be a decimal one."""
_UNIT_ON_THE_LAST_ALONE = re.compile(r"[1-9]\d{0,3}(\.\d*)? *[:,] *[\d.]+ *[MG]\w*")
"""As in 433:434M."""
_MULTIPLES = {"": 1.0, "k": 1e3, "m": 1e6, "g": 1e9}
_HERTZ = {
    prefix + unit: size for prefix, size in _MULTIPLES.items() for unit in ("", "hz", "s/s", "sps")
}
_SECONDS = {
    "ns": 1e-9,
    "us": 1e-6,
    "µs": 1e-6,
    "ms": 1e-3,
    "s": 1.0,
    "min": 60.0,
    "h": 3600.0,
    "d": 86400.0,
}
_SECONDS_IN_WORDS = {
    word + plural: size
    for word, size in {
        "second": 1,
        "minute": 60,
        "hour": 3600,
        "day": 86400,
        "week": 604800,
    }.items()
    for plural in ("", "s")
}
_METRES = {"mm": 1e-3, "cm": 1e-2, "m": 1.0, "in": 0.0254, "ft": 0.3048}
_BYTES = {prefix + unit: size for prefix, size in _MULTIPLES.items() for unit in ("", "b")}
_BYTES |= {"kib": 2.0**10, "mib": 2.0**20, "gib": 2.0**30}
_PLAIN = dict.fromkeys(("", "°", "deg", "db"), 1.0)


class Span(NamedTuple):
    """A number of snapshots, or of seconds."""

    value: float
    in_seconds: bool

    def snapshots(self, rate_hz: float | None, option: str) -> int:
        if not self.in_seconds:
            return int(self.value)
        if rate_hz is None:
            raise InputError(
                f"{option} is a time, but the sample rate is not known: add --sample-rate"
            )
        return round(self.value * rate_hz)


class Date(NamedTuple):
    unix_us: int


class Length(NamedTuple):
    value: float
    in_metres: bool


def _quantity(text: str, units: dict[str, float]) -> float:
    """Returns the number in base units, or NaN, which fails every range check, if it is none."""
    text = text.strip().replace("\N{MINUS SIGN}", "-")
    found = _NUMBER.fullmatch(_GROUPED_DIGITS.sub(lambda digits: digits[0].replace(",", ""), text))
    if not found or found[2].lower() not in units:
        return math.nan
    return float(found[1].replace("_", "")) * units[found[2].lower()]


def number(low: float, high: float) -> Callable[[str], float]:
    def parse(text: str) -> float:
        if not low <= (value := _quantity(text, _PLAIN)) <= high:
            raise ValueError(f"a number from {low:g} to {high:g}")
        return value

    return parse


def whole(low: int, high: int) -> Callable[[str], int]:
    def parse(text: str) -> int:
        # A lone "m" could as well be minutes or milliseconds.
        value = math.nan if text.endswith("m") else round(_quantity(text, _MULTIPLES), 6)
        if not low <= value <= high or value % 1:
            raise ValueError(f"a whole number from {low} to {high}")
        return int(text) if text.isdecimal() else int(value)

    return parse


def offset_hertz(text: str) -> float:
    if not abs(value := _quantity(text, _HERTZ)) <= 1e13:
        raise ValueError("a frequency such as -25k or 433.92MHz")
    return round(value, 6)


def hertz(text: str) -> float:
    if not 1e-3 <= (value := _quantity(text, _HERTZ)) <= 1e13:
        raise ValueError("a positive frequency such as 2400000, 2.4e6, 2.4M or 433.92MHz")
    return round(value, 6)


def seconds(text: str) -> float:
    if not 0 <= (value := _quantity(text, _SECONDS | {"": 1.0})) <= 1e10:
        raise ValueError("a time such as 5, 50ms, 2s, 10min or 1h")
    return value


def positive_seconds(text: str) -> float:
    if not (value := seconds(text)):
        raise ValueError("a time longer than 0")
    return value


def date(text: str) -> Date:
    """Returns the time that the text names. A time with no zone is in UTC."""
    text = re.sub(r"\s*UTC$", "", text.strip().upper())
    # A URL's + arrives as a space.
    text = re.sub(r"(\d[T ]\d\d:\d\d[\d:.]*) \+?(\d\d:?\d\d)$", r"\1+\2", text)
    try:
        if re.match(r"\d{4}-\d\d-\d\d", text) and 1 < int(text[:4]) < 9999:
            return Date(unix_ns_of(text) // 1000)
    except ValueError:
        pass
    raise ValueError("a date and time such as 2026-12-24T22:00, which is in UTC")


def moment_us(text: str) -> int:
    words = text.strip().lower().replace("now", "0s ago")
    ago_s = _quantity(words.removesuffix("ago"), _SECONDS | _SECONDS_IN_WORDS)
    if words.endswith("ago") and 0 <= ago_s <= 1e10:
        return time.time_ns() // 1000 - round(1e6 * ago_s)
    try:
        return date(text).unix_us
    except ValueError:
        raise ValueError(
            'a time such as 2026-12-24, 2026-12-24T22:00 in UTC, or "8h ago"'
        ) from None


def span(text: str) -> Span:
    if 0 < (value := _quantity(text, _SECONDS)) <= 1e10:
        return Span(value, True)
    try:
        return Span(whole(1, 1 << 62)(text), False)
    except ValueError:
        raise ValueError("a positive number of snapshots, or a duration such as 50ms") from None


def metres(text: str) -> float:
    return _quantity(text, _METRES)


def length(text: str) -> Length:
    for in_metres, value in ((True, metres(text)), (False, _quantity(text, {"": 1.0, "λ": 1.0}))):
        if 1e-6 <= value <= 1e6:
            return Length(value, in_metres)
    raise ValueError("a positive number of wavelengths, or a length such as 17.3cm")


def speed(text: str) -> float:
    if not 1 <= (value := _quantity(text, {"": 1.0, "m/s": 1.0, "km/s": 1e3})) <= 3e8:
        raise ValueError("metres a second, from 1 to 3e8, such as 343")
    return value


def byte_size(text: str) -> int:
    if not 1e5 <= (value := _quantity(text, _BYTES)) <= 1e15:
        raise ValueError("a size of at least 100kB, such as 500MB or 2GiB")
    return int(value)


def pair(parse: Callable[[str], float], form: str) -> Callable[[str], tuple[float, float]]:
    def parse_pair(text: str) -> tuple[float, float]:
        try:
            first, second = text.split(":" if ":" in text else ",")
            return parse(first), parse(second)
        except ValueError:
            raise ValueError(form) from None

    return parse_pair


def band(text: str) -> tuple[float, float]:
    form = "FROM:TO in rising frequency, each with its unit, such as 433.8M:434M"
    low_hz, high_hz = pair(offset_hertz, form)(text)
    is_one_number = ":" not in text and _COMMA_WITHIN_A_NUMBER.search(text.strip())
    if (
        not 0 <= low_hz <= high_hz
        or is_one_number
        or _UNIT_ON_THE_LAST_ALONE.fullmatch(text.strip())
    ):
        raise ValueError(form)
    return low_hz, high_hz


arc = pair(number(-360, 360), "FROM:TO in degrees, clockwise, such as 200:260 or 350:10")


def short_text(text: str) -> str:
    if not 0 < len(text := text.strip()) <= 200 or re.search("[\0\ud800-\udfff]", text):
        raise ValueError("text of 1 to 200 characters, in UTF-8")
    return text


def listed(parse: Callable[[str], float]) -> Callable[[str], tuple[float, ...]]:
    def parse_list(text: str) -> tuple[float, ...]:
        if _COMMA_WITHIN_A_NUMBER.search(text.strip()):
            raise ValueError("a number with no comma in it, or a list with a unit on each")
        try:
            return tuple(map(parse, text.split(",")))
        except ValueError as error:
            raise ValueError(f"{error}, or several with commas between") from None

    return parse_list


def index_list(text: str) -> tuple[int, ...]:
    words = text.replace(",", " ").split()
    indices = tuple(int(word) for word in words if word.isdecimal() and len(word) < 4)
    if len(set(indices)) != len(words) or len(words) < 2:
        raise ValueError("two or more different channel numbers from 0, such as 0,2,1,3")
    return indices


def choice(*names: str) -> Callable[[str], str]:
    def parse(text: str) -> str:
        if (name := text.strip().lower()) not in names:
            raise ValueError("one of " + ", ".join(names))
        return name

    return parse


def switch(text: str) -> bool:
    return choice("true", "false")(text) == "true"


def host_and_port(text: str) -> tuple[str, int]:
    host, _, port = text.removeprefix("http://").rstrip("/").rpartition(":")
    if not port.isdecimal() or len(port) > 5 or int(port) > 65535:
        raise ValueError("HOST:PORT or PORT, such as 127.0.0.1:8081")
    return host.strip("[]") or "127.0.0.1", int(port)


def host_with_port(text: str, default_port: int) -> tuple[str, int]:
    """Returns the host and the port of HOST or HOST:PORT."""
    try:
        host, port = host_and_port(
            text if ":" in text.rpartition("]")[2] else f"{text}:{default_port}"
        )
        return host.encode("idna").decode(), port
    except ValueError:
        raise ValueError("HOST or HOST:PORT") from None


def expand_range(text: str, most: int = 100_000) -> list[str]:
    """Returns the values of a list such as 2,4,8, in which FROM:TO[:STEP] may stand."""
    values = []
    for item in text.split(","):
        if ":" not in item:
            values.append(item)
            continue
        first, last, step, *extra = (
            *(_quantity(part, _PLAIN | _MULTIPLES) for part in item.split(":")),
            1.0,
        )
        steps = (last - first) / step if step and len(extra) < 2 else math.nan
        if not 0 <= steps < most:
            raise ValueError(
                f"FROM:TO:STEP that leads from one to the other in under {most:,} steps"
            )
        if len(values) > most:
            raise ValueError(f"at most {most:,} values")
        values += [f"{first + n * step:.12g}" for n in range(int(steps + 1e-9) + 1)]
    return values
