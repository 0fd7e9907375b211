"""One message to a webhook or an MQTT broker.

An address may hold a secret, and a library's errors may quote it. So every reason is in our words.
"""

import asyncio
import importlib.util
import json
import os
import re
import socket
import ssl
import time
from pathlib import Path
from typing import Any
from urllib.parse import quote, unquote, urlsplit

from blocks.core.errors import InputError
from pipeline.settings.alerts import Rule
from replay_data.text import read_text

_PATIENCE_S = 10.0
_ABOUT_THE_MESSAGE = (400, 409, 413, 415, 422)
_FIELD = re.compile(r"\{(alert|station|label)\}")


class UndeliveredError(Exception):
    def __init__(self, reason: str, is_about_the_message: bool = False) -> None:
        super().__init__(reason)
        self.is_about_the_message = is_about_the_message


class Destination:
    """Making one checks the rule and reads its secret, and connects to nothing."""

    def __init__(self, rule: Rule, station: str) -> None:
        self.rule, self._station = rule, station
        self._parts = urlsplit(rule.webhook or rule.mqtt or "")
        self._secret = _secret_in(Path(rule.secret_file)) if rule.secret_file else None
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
            if self.rule.webhook:
                asyncio.run(self._post(message))
            else:
                self._publish(message)
        except UndeliveredError:
            raise
        except Exception as error:  # whatever a library makes of a strange answer
            raise UndeliveredError(_reason_of(error)) from None

    async def _post(self, message: str) -> None:
        import aiohttp  # slow to import

        headers = {"Content-Type": "application/json"}
        headers |= {"Authorization": f"Bearer {self._secret}"} if self._secret else {}
        try:
            async with (
                aiohttp.ClientSession(timeout=aiohttp.ClientTimeout(_PATIENCE_S)) as session,
                session.post(
                    self.rule.webhook or "", data=message, headers=headers, allow_redirects=False
                ) as response,
            ):
                status = response.status
        except aiohttp.ClientError as error:
            raise UndeliveredError(_reason_of(getattr(error, "os_error", error))) from None
        if not 200 <= status < 300:
            raise UndeliveredError(f"it answered {status}", status in _ABOUT_THE_MESSAGE)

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
        """Gives the broker's refusal of the connection, or else its answer to the message."""
        from paho.mqtt.client import Client
        from paho.mqtt.enums import CallbackAPIVersion

        parts, answers = self._parts, list[Any]()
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
        if parts.scheme == "mqtts":
            client.tls_set()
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
    """Text as one level of a topic, with whatever would make it more written as in a URL."""
    return "".join(
        quote(char, safe="") if char in "/+#$%" or not char.isprintable() else char
        for char in str(text or "-")
    )


def _secret_in(path: Path) -> str:
    secret = read_text(path).strip()
    if not secret or not secret.isprintable():
        raise InputError(f"{path} holds no secret: write it on one line")
    return secret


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
