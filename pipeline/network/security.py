"""Who may listen and connect: CURVE keys, the allow-list, and the loopback rule."""

import contextlib
import ipaddress
import re
from collections.abc import Iterator
from pathlib import Path

import zmq

from blocks.core.errors import InputError
from pipeline.files import check_writable, replacing
from pipeline.settings import Settings
from pipeline.settings.secrets import warn_if_others_can_read
from replay_data.text import read_text

_LINGER_MS = 500


def make_keys(stem: Path, force: bool) -> tuple[Path, Path]:
    """Writes a CURVE key pair, and returns its two files.

    In ZeroMQ's own certificate format, so that other programs' subscribers can use them.
    """
    public_path = Path(f"{stem}.key")
    secret_path = Path(f"{stem}.key_secret")
    for path in (public_path, secret_path):
        check_writable(path, force)
    public, secret = (key.decode() for key in zmq.curve_keypair())
    text = f'metadata\ncurve\n    public-key = "{public}"\n'
    with replacing(public_path) as public_file, replacing(secret_path, 0o600) as secret_file:
        public_file.write(text.encode())
        secret_file.write(f'{text}    secret-key = "{secret}"\n'.encode())
    return public_path, secret_path


def read_key(path: str | Path, kind: str) -> bytes:
    found = re.search(
        kind + r'-key\s*=\s*"([-0-9a-zA-Z.:+=^!/*?&<>()\[\]{}@%$#]{40})"', read_text(Path(path))
    )
    if found is None:
        suffix = ".key_secret" if kind == "secret" else ".key"
        raise InputError(
            f"{path} holds no {kind} key: give a {suffix} file from `onebit-doa keygen`"
        )
    return found[1].encode()


class AllowList:
    def __init__(self, path: Path) -> None:
        files = sorted(path.glob("*.key")) if path.is_dir() else [path]
        self.keys = {read_key(file, "public") for file in files}
        if not self.keys:
            raise InputError(f"{path} holds no .key file: copy each client's public key into it")

    def callback(self, domain: str, key: bytes) -> bool:
        return key in self.keys


def check_security(settings: Settings) -> None:
    if (settings.curve_clients or settings.curve_server) and not settings.curve_key:
        raise InputError(
            "CURVE needs this end's own key: add --curve-key, made by `onebit-doa keygen`"
        )
    if settings.curve_key:
        if not (settings.curve_clients or settings.curve_server):
            raise InputError(
                "--curve-key needs the other end's: add --curve-clients to listen, or "
                "--curve-server to connect"
            )
        read_key(settings.curve_key, "secret")
        warn_if_others_can_read(Path(settings.curve_key), "holds a secret")
    for server in settings.curve_servers:
        read_key(server, "public")
    if settings.curve_clients:
        AllowList(Path(settings.curve_clients))
    for address in filter(None, (settings.publish, settings.publish_bits)):
        check_address(address)
        if not (_is_local(address) or settings.curve_clients or settings.allow_insecure):
            raise InputError(
                f"{address} is open to the network: add --curve-key and --curve-clients, "
                "or --allow-insecure to let anyone listen"
            )


def check_address(address: str) -> None:
    form = re.fullmatch(r"ipc://.+|tcp://[^;]+:(?:(\d{1,5})|\*)", address)
    if not form or int(form[1] or 0) > 65535:
        raise InputError(
            f"{address!r} is not a ZeroMQ address: write tcp://HOST:PORT or ipc://PATH"
        )


def _is_local(address: str) -> bool:
    host = address.removeprefix("tcp://").rpartition(":")[0].strip("[]")
    with contextlib.suppress(ValueError):
        return ipaddress.ip_address(host).is_loopback
    return address.startswith("ipc://") or host == "localhost"


@contextlib.contextmanager
def listening(address: str, settings: Settings, depth: int) -> Iterator[zmq.Socket[bytes]]:
    """Yields a bound XPUB socket."""
    with contextlib.ExitStack() as cleanup:
        context = zmq.Context()
        cleanup.callback(context.term)
        socket = cleanup.enter_context(context.socket(zmq.XPUB))
        socket.linger = _LINGER_MS
        socket.sndhwm = depth
        socket.maxmsgsize = 4096
        socket.ipv6 = "[" in address
        if settings.curve_clients and settings.curve_key:
            from zmq.auth.thread import ThreadAuthenticator  # slow to import

            guard = ThreadAuthenticator(context)
            guard.configure_curve_callback("*", AllowList(Path(settings.curve_clients)))
            guard.start()
            cleanup.callback(guard.stop)
            socket.curve_secretkey = read_key(settings.curve_key, "secret")
            socket.curve_server = True
        try:
            socket.bind(address.replace("//localhost:", "//127.0.0.1:"))
        except zmq.ZMQError as error:
            raise InputError(
                f"cannot listen on {address} ({error.strerror}): choose another address"
            ) from None
        yield socket


def secure_client(socket: zmq.Socket[bytes], settings: Settings) -> None:
    if settings.curve_server and settings.curve_key:
        socket.curve_secretkey = read_key(settings.curve_key, "secret")
        socket.curve_publickey = read_key(settings.curve_key, "public")
        socket.curve_serverkey = read_key(settings.curve_server, "public")
