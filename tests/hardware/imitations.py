"""Stand-ins for radios: the SoapySDR driver's build, and a strict Heimdall server."""

import contextlib
import itertools
import socket
import struct
import subprocess
import threading
import time
from pathlib import Path

from tests import scenes


def build_soapy_driver(folder):
    """Returns the environment in which SoapySDR finds it."""
    source = Path(__file__).with_name("imitation_radio.cpp")
    flags = ["-std=c++17", "-O1", "-shared", "-fPIC"]
    subprocess.run(["g++", *flags, source, "-o", folder / "imitation.so", "-lSoapySDR"], check=True)
    # An empty root keeps out any installed driver, which could probe the network.
    return {"SOAPY_SDR_PLUGIN_PATH": str(folder), "SOAPY_SDR_ROOT": str(folder)}


def kraken_samples(bearing_deg, count, spacing=0.5, seed=0):
    return scenes.receive(scenes.line(5, bearing_deg, spacing).conj(), 5, count, seed)


def kraken_frame(
    samples,
    counter,
    kind=0,
    frequency_hz=400_000_000,
    rate_hz=2_400_000,
    synced=(1, 1),
    noise_source=0,
):
    header = bytearray(1024)
    fields = {0: 0x2BF7B95A, 4: kind, 28: len(samples), 64: samples.shape[1], 84: counter, 100: 32}
    for offset, value in (
        fields | {236: synced[0], 240: synced[1], 248: noise_source, 1020: 7}
    ).items():
        struct.pack_into("<I", header, offset, value)
    for offset, value in {40: frequency_hz, 56: rate_hz, 72: time.time_ns() // 10**6}.items():
        struct.pack_into("<Q", header, offset, value)
    return bytes(header) + samples.tobytes()


class Heimdall:
    """Serves `frames` to one client at a time. A frame of odd length is cut off there."""

    def __init__(self, frames, port=0):
        self._listener = socket.create_server(("127.0.0.1", port))
        self.port, self.violations, self.connections = self._listener.getsockname()[1], [], 0
        self._frames = iter(frames)
        threading.Thread(target=self._serve, daemon=True).start()

    def _serve(self):
        with contextlib.suppress(OSError):
            while True:
                link = self._listener.accept()[0]
                self.connections += 1
                with link, contextlib.suppress(ConnectionError):
                    self._talk(link)

    def _talk(self, link):
        for expected in itertools.chain([b"streaming"], itertools.repeat(b"IQDownload")):
            request = link.recv(1024)
            if request != expected:
                self.violations += [request] * (request not in (b"", b"q", expected + b"q"))
                return
            if (frame := next(self._frames, None)) is not None:
                link.sendall(frame)
                if len(frame) % 2:
                    return

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()
        assert not self.violations
