"""Who may look, and who may change things."""

import hmac
import ipaddress
import re
import socket
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import NamedTuple
from urllib.parse import urlsplit

from blocks.core.errors import InputError
from pipeline.settings import Settings
from pipeline.settings.secrets import warn_if_others_can_read
from replay_data.text import read_text

_PRIVATE_DOMAINS = ("local", "lan", "home", "home.arpa", "internal", "localdomain")
_PROXY_HEADERS = ("Forwarded", "X-Forwarded-For", "X-Real-IP")


class Refusal(NamedTuple):
    status: int
    reason: str


class Guard:
    def __init__(self, settings: Settings) -> None:
        self.allows_control = settings.control
        self._names = _names_in(settings.http_host or "")
        self._token = b""
        if settings.control_token and settings.control:
            self._token = _read_token(Path(settings.control_token))
        if settings.control and settings.http is None:
            raise InputError("--control works through the page and the API: add --http")
        if (
            settings.control
            and settings.http
            and not (self._token or _is_loopback(settings.http[0]))
        ):
            raise InputError(
                "--control beyond loopback needs a secret: add --control-token FILE, with a line "
                "such as `openssl rand -hex 16` prints"
            )

    @property
    def needs_token(self) -> bool:
        return bool(self._token)

    def refuses_reading(self, headers: Mapping[str, str]) -> Refusal | None:
        """Returns the refusal of a request that does not name this station.

        A stranger's name can be made to lead here, and its pages would then be of our origin.
        """
        if "Host" not in headers:  # HTTP/1.0, which no browser speaks
            return None
        name = _host_of("//" + headers["Host"])
        if name in self._names or _address_of(name) or _is_this_machine(name):
            return None
        return Refusal(403, "this station does not answer to that name: add it to --http-host")

    def refuses_control(self, headers: Mapping[str, str]) -> Refusal | None:
        if not self.allows_control:
            return Refusal(403, "control is off: start the station with --control")
        if refusal := self.refuses_reading(headers):
            return refusal
        if not self._is_own_origin(headers):
            return Refusal(403, "another site's page may not control this station")
        if not self._token:
            proxied = any(name in headers for name in _PROXY_HEADERS)
            return (
                Refusal(403, "control through a proxy needs --control-token") if proxied else None
            )
        scheme, _, given = headers.get("Authorization", "").partition(" ")
        if scheme.lower() == "bearer" and hmac.compare_digest(
            given.strip().encode(errors="replace"), self._token
        ):
            return None
        return Refusal(401, "the token is missing or wrong: send Authorization: Bearer TOKEN")

    def _is_own_origin(self, headers: Mapping[str, str]) -> bool:
        if (origin := headers.get("Origin")) is None:
            return headers.get("Sec-Fetch-Site", "none") in ("none", "same-origin")
        own = {f"{scheme}://{headers.get('Host', '')}".lower() for scheme in ("http", "https")}
        # A proxy may put its own address in Host, and leave the browser's Origin.
        behind_proxy = (
            _host_of(origin) in self._names
            and _host_of("//" + headers.get("Host", "")) not in self._names
        )
        return origin.lower() in own or behind_proxy


def _is_this_machine(name: str) -> bool:
    """Returns whether the host of a request is one of this machine's names.

    The name itself is never looked up, since a stranger's server would answer.
    """
    own = socket.gethostname().lower().rstrip(".")
    short = own.partition(".")[0]
    if name in ("localhost", own, short, *(f"{short}.{each}" for each in _PRIVATE_DOMAINS)):
        return True
    return name.startswith(f"{short}.") and name == _full_name()


@cache
def _full_name() -> str:
    """Returns this machine's qualified name.

    It can take a name server's time, so it is found only when a request may bear it.
    """
    return socket.getfqdn().lower()


def _names_in(text: str) -> list[str]:
    names = [name.lower().rstrip(".") for name in text.replace(",", " ").split()]
    if not all(re.fullmatch(r"[\w.-]+", name) for name in names):
        raise InputError(
            f"--http-host is {text!r}: give names with no scheme or port, such as mast.example.org"
        )
    return names


def _read_token(path: Path) -> bytes:
    token = read_text(path).strip()
    if not token or not token.isascii() or not token.isprintable():
        raise InputError(f"{path} holds no token: write one line of letters and digits in it")
    warn_if_others_can_read(path, "holds a secret")
    return token.encode()


def _host_of(url: str) -> str:
    try:
        parts = urlsplit(url)
        return "" if "@" in parts.netloc or parts.path else (parts.hostname or "").rstrip(".")
    except ValueError:
        return ""


def _address_of(name: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    try:
        return ipaddress.ip_address(name)
    except ValueError:
        return None


def _is_loopback(host: str) -> bool:
    return host == "localhost" or bool((address := _address_of(host)) and address.is_loopback)
