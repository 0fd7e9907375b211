"""One message to a webhook or an MQTT broker.

An address may hold a secret, and a library's errors may quote it. So every reason is in our words.
"""

import asyncio
import email.utils
import importlib.util
import json
import os
import re
import socket
import ssl
import string
import time
from pathlib import Path
from typing import Any
from urllib.parse import quote, unquote, urlsplit

from blocks.core.errors import InputError
from pipeline.alerts.summary import with_summary
from pipeline.settings.alerts import Rule, webhook_address
from pipeline.settings.secrets import read_secret

_PATIENCE_S = 10.0
_LONGEST_RETRY_AFTER_S = 3600.0
_ABOUT_THE_MESSAGE = (400, 409, 413, 415, 422)
_FIELD = re.compile(r"\{(alert|station|label)\}")


class UndeliveredError(Exception):
    def __init__(
        self, reason: str, is_about_the_message: bool = False, retry_after_s: float = 0.0
    ) -> None:
        super().__init__(reason)
        self.is_about_the_message = is_about_the_message
        self.retry_after_s = retry_after_s


class Destination:
    """Making one checks the rule and reads its secrets, and connects to nothing."""

    def __init__(self, rule: Rule, station: str) -> None:
        self.rule = rule
        self._station = station
        self.address = rule.webhook or rule.mqtt or _webhook_in(Path(rule.webhook_file or ""))
        self._parts = urlsplit(self.address)
        self._secret = read_secret(Path(rule.secret_file)) if rule.secret_file else None
        self._tls = _tls_of(rule, self._parts.scheme)
        if rule.mqtt and importlib.util.find_spec("paho") is None:
            raise InputError(
                f"the alert {rule.name!r} needs the mqtt extra: run `pip install paho-mqtt`"
            )
        if self._secret and bool(self._parts.username) != bool(rule.mqtt):
            raise InputError(
                f"the alert {rule.name!r} has a secret_file, so "
                + (
                    "write mqtt://USER@HOST/TOPIC"
                    if rule.mqtt
                    else "drop the user from its webhook"
                )
            )

    def send(self, message: str) -> None:
        try:
            if self.rule.mqtt:
                self._publish(with_summary(message))
            else:
                asyncio.run(self._post(with_summary(message)))
        except UndeliveredError:
            raise
        except Exception as error:  # whatever a library makes of a strange answer
            raise UndeliveredError(_reason_of(error)) from None

    async def _post(self, message: str) -> None:
        import aiohttp  # slow to import

        headers = {"Content-Type": "application/json"}
        headers |= {"Authorization": f"Bearer {self._secret}"} if self._secret else {}
        timeout = aiohttp.ClientTimeout(_PATIENCE_S)
        tls = self._tls or True
        try:
            async with (
                aiohttp.ClientSession(timeout=timeout, trust_env=True) as session,
                session.post(
                    _as_given(self.address),
                    data=message,
                    headers=headers,
                    allow_redirects=False,
                    ssl=tls,
                ) as response,
            ):
                status = response.status
                retry_after = response.headers.get("Retry-After", "")
        except aiohttp.ClientHttpProxyError as error:
            raise UndeliveredError(f"the proxy answered {error.status}") from None
        except aiohttp.ClientError as error:
            reason = _reason_of(getattr(error, "os_error", error))
            is_the_proxy = isinstance(error, aiohttp.ClientProxyConnectionError)
            raise UndeliveredError(f"at the proxy, {reason}" if is_the_proxy else reason) from None
        if not 200 <= status < 300:
            raise UndeliveredError(
                f"it answered {status}", status in _ABOUT_THE_MESSAGE, _seconds_in(retry_after)
            )

    def _publish(self, message: str) -> None:
        """Only version 5 says when a topic is forbidden. An older broker turns it down."""
        from paho.mqtt.enums import MQTTProtocolVersion as Version

        fields = {"station": self._station} | json.loads(message)
        topic = _FIELD.sub(lambda name: _level(fields.get(name[1])), unquote(self._parts.path[1:]))
        answer = self._talk(Version.MQTTv5, topic, message)
        if answer == "Unsupported protocol version":
            answer = self._talk(Version.MQTTv311, topic, message)
        if answer.is_failure:
            is_its_own = str(answer).startswith(("Topic", "Payload", "Packet"))
            raise UndeliveredError(f"the broker answered {str(answer).lower()!r}", is_its_own)

    def _talk(self, version: Any, topic: str, message: str) -> Any:
        """Returns the broker's refusal of the connection, or else its answer to the message."""
        from paho.mqtt.client import Client
        from paho.mqtt.enums import CallbackAPIVersion

        parts = self._parts
        answers: list[Any] = []
        client = Client(CallbackAPIVersion.VERSION2, protocol=version, reconnect_on_failure=False)

        def connected(_: object, __: object, ___: object, answer: Any, ____: object) -> None:
            if answer.is_failure:
                answers.append(answer)
            else:
                client.publish(topic, message, qos=1)

        client.on_connect = connected
        client.on_publish = lambda *reply: answers.append(reply[3])
        if parts.username:
            password = self._secret or (parts.password and unquote(parts.password))
            client.username_pw_set(unquote(parts.username), password)
        if self._tls:
            client.tls_set_context(self._tls)
        deadline_s = time.monotonic() + _PATIENCE_S
        port = parts.port or (8883 if parts.scheme == "mqtts" else 1883)
        try:
            client.connect(parts.hostname or "", port, keepalive=round(_PATIENCE_S))
            while not answers:
                if client.loop(0.2) and not answers:
                    raise UndeliveredError("the connection was cut")
                if time.monotonic() > deadline_s:
                    raise TimeoutError
        finally:
            client.disconnect()
            if link := client.socket():
                link.close()
            client.on_connect = None  # so that it goes at once, with its own sockets
        return answers[0]


def _level(text: object) -> str:
    """Returns the text as one level of an MQTT topic, with its separators escaped as in a URL."""
    return "".join(
        quote(char, safe="") if char in "/+#$%" or not char.isprintable() else char
        for char in str(text or "-")
    )


def _webhook_in(path: Path) -> str:
    try:
        return webhook_address(read_secret(path))
    except InputError:
        raise
    except ValueError as error:
        raise InputError(f"{path} holds no webhook: write {error}") from None


def _tls_of(rule: Rule, scheme: str) -> ssl.SSLContext | None:
    if scheme not in ("https", "mqtts"):
        if rule.ca_file:
            raise InputError(
                f"the alert {rule.name!r} has a ca_file but no TLS: write {scheme}s://, or drop it"
            )
        return None
    try:
        return ssl.create_default_context(cafile=rule.ca_file)
    except OSError as error:
        reason = "it holds no certificate" if isinstance(error, ssl.SSLError) else error.strerror
        raise InputError(
            f"cannot use {rule.ca_file} ({reason}): give the CA's certificate, as PEM"
        ) from None


def _as_given(address: str) -> Any:
    """Returns the address as a URL.

    A signed address breaks if its escapes are rewritten, so only what cannot be sent is.
    """
    from yarl import URL

    parts = urlsplit(address)
    path, query = (quote(each, safe=string.punctuation) for each in (parts.path, parts.query))
    origin = URL(f"{parts.scheme}://{parts.netloc}")
    return URL(f"{origin}{path}{'?' if query else ''}{query}", encoded=True)


def _seconds_in(retry_after: str) -> float:
    """Returns how long a Retry-After asks us to wait.

    The header is a number of seconds, or a date.
    """
    try:
        wait_s = float(retry_after)
    except ValueError:
        try:
            wait_s = email.utils.parsedate_to_datetime(retry_after).timestamp() - time.time()
        except (ValueError, OverflowError):
            return 0.0
    return min(wait_s, _LONGEST_RETRY_AFTER_S) if wait_s > 0 else 0.0


def _reason_of(error: BaseException) -> str:
    if isinstance(error, TimeoutError):
        return f"it did not answer in {_PATIENCE_S:g} s"
    if isinstance(error, socket.gaierror):
        return "its host was not found"
    if isinstance(error, ssl.SSLError):
        is_untrusted = isinstance(error, ssl.SSLCertVerificationError)
        return "its certificate is not trusted" if is_untrusted else "it does not speak TLS"
    if isinstance(error, OSError) and (error.errno or 0) > 0:
        return os.strerror(error.errno or 0).lower()
    return "the connection failed"
