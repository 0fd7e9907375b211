"""Stand-ins for radios: the SoapySDR driver's build, and strict servers of Kraken's two kinds."""

import contextlib
import itertools
import json
import socket
import struct
import subprocess
import threading
import time
from pathlib import Path

import numpy as np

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
    end_s=None,
    gain_tenths=297,
    overdriven=0,
):
    header = bytearray(1024)
    fields = {0: 0x2BF7B95A, 4: kind, 28: len(samples), 64: samples.shape[1], 84: counter, 100: 32}
    fields |= {104: overdriven} | {108 + 4 * k: gain_tenths for k in range(len(samples))}
    for offset, value in (
        fields | {236: synced[0], 240: synced[1], 248: noise_source, 1020: 7}
    ).items():
        struct.pack_into("<I", header, offset, value)
    for offset, value in {
        40: frequency_hz,
        56: rate_hz,
        72: round(1000 * (end_s or time.time())),
    }.items():
        struct.pack_into("<Q", header, offset, value)
    return bytes(header) + samples.tobytes()


class _Server:
    """A data port, and a control port one above it."""

    def __init__(self, port, with_control):
        self.violations, self.commands, self.connections = [], [], 0
        while True:
            self._listeners = [socket.create_server(("127.0.0.1", port))]
            self.port = self._listeners[0].getsockname()[1]
            control = socket.socket()  # bound even if it does not listen, so that no other has it
            control.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            self._listeners.append(control)
            try:
                control.bind(("127.0.0.1", self.port + 1))
                break
            except OSError:
                if port:
                    break
                self._close()
        threading.Thread(
            target=self._serve, args=(self._listeners[0], self._stream), daemon=True
        ).start()
        if with_control:
            control.listen()
            threading.Thread(target=self._serve, args=(control, self._obey), daemon=True).start()

    def _serve(self, listener, talk):
        with contextlib.suppress(OSError):
            while True:
                link = listener.accept()[0]
                self.connections += listener is self._listeners[0]
                with link, contextlib.suppress(ConnectionError):
                    talk(link)

    def _close(self):
        for listener in self._listeners:
            with contextlib.suppress(OSError):
                listener.shutdown(socket.SHUT_RDWR)
            listener.close()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._close()
        assert not self.violations


class Heimdall(_Server):
    """Serves `frames` to one client at a time. A frame of odd length is cut off there.

    As the real one does, it first sends two that are left from its last client. `killed` is set
    where the real one would die: of SIGPIPE, of a reset on its control port, or of a frequency
    that does not fit 32 bits. `frames` may be a function of the server.
    """

    def __init__(self, frames, port=0, with_control=False, answer_s=0.0):
        self._answer_s, self.control_left = answer_s, threading.Event()
        self.killed, self.left, self.frequency_hz, self.gain_tenths = (
            False,
            threading.Event(),
            400_000_000,
            0,
        )
        self._frames = iter(frames(self) if callable(frames) else frames)
        super().__init__(port, with_control)

    def _stream(self, link):
        stale = [
            kraken_frame(kraken_samples(-60, 20_000), n, end_s=time.time() - 300) for n in (7, 8)
        ]
        frames = itertools.chain(stale, self._frames)
        try:
            for expected in itertools.chain([b"streaming"], itertools.repeat(b"IQDownload")):
                request = link.recv(1024)
                if request != expected:
                    self.violations += [request] * (request not in (b"", b"q"))
                    return
                if (frame := next(frames, None)) is not None:
                    self._send(link, frame)
                    if len(frame) % 2:
                        return
        except ConnectionError:  # after a failed read, the real one obeys the last request again
            self.killed = True
        finally:
            self.left.set()

    def _send(self, link, frame):
        link.sendall(frame[:1024])
        time.sleep(0.001)  # for a reset to come back
        link.sendall(frame[1024:])

    def _obey(self, link):
        try:
            self._answer(link)
        except ConnectionError:
            self.killed = True
        self.control_left.set()

    def _answer(self, link):
        while (message := link.recv(128))[:4] not in (b"", b"EXIT"):
            name = message[:4].decode()
            self.violations += [message] * (
                len(message) != 128 or name not in ("INIT", "FREQ", "GAIN")
            )
            self.commands.append(name)
            if name == "FREQ":
                (self.frequency_hz,) = struct.unpack_from("<Q", message, 4)
                self.killed |= self.frequency_hz >= 1 << 32
            gains = set(struct.unpack_from("<5I", message, 4))
            if name == "GAIN" and len(gains) == 1 and gains <= LEGAL_GAINS:
                self.gain_tenths = gains.pop()
            time.sleep(self._answer_s)  # it answers between two frames
            link.sendall(b"FNSD".ljust(128, b"\0"))
            time.sleep(0.001)
            if link.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR):
                raise ConnectionResetError


def band_frames(hear, rate_hz, count, lost_frames=3, own_s=0.0):
    """For `Heimdall`. `hear` gives a frame's samples from the frequency and the time.

    After a retune, a queued frame bears the new frequency and old samples. Dummy and calibration
    frames then take `own_s`.
    """

    def frames(server):
        heard_hz, now_s, counter = server.frequency_hz, time.time(), itertools.count()

        def frame(samples, lasting_s=count / rate_hz, **more):
            nonlocal now_s
            now_s += lasting_s
            time.sleep(max(0.0, now_s - time.time()))
            return kraken_frame(
                samples, next(counter), frequency_hz=tuned_hz, rate_hz=rate_hz, end_s=now_s, **more
            )

        while True:
            tuned_hz = server.frequency_hz
            yield frame(hear(heard_hz, now_s))
            for kind in [1] * (lost_frames - 1) + [3] if tuned_hz != heard_hz else []:
                samples = kraken_samples(0, count)[:, : count * (kind == 3)]
                yield frame(samples, own_s / lost_frames, kind=kind, noise_source=kind == 3)
            heard_hz = tuned_hz

    return frames


LEGAL_GAINS = {0, 9, 14, 27, 37, 77, 87, 125, 144, 157, 166, 197, 207, 229, 254, 280, 297, 328}
LEGAL_GAINS |= {338, 364, 372, 386, 402, 421, 434, 439, 445, 480, 496}


class KrakenSuite(_Server):
    """Hears 25° at 400 MHz and −30° anywhere else. After a retune, two packets with the new
    frequency still hold old samples, and it calibrates with its noise source, which stays in the
    samples for 50 ms after its flag clears. `hop` retunes as its scanner does, with no calibration.

    Each receiver has a phase of its own, which is taken out of the 8-bit samples afterwards. Every
    retune draws new ones, but only one of over 1,000 Hz, or a new gain, leads to a calibration.
    In `manual` Kerberos mode even those only mark the calibration stale, until `recalibrate`.

    With `rings` it has a downconverter, and hears 40° through the ring that suits its frequency.
    """

    RADII_M = (0.1275, 0.051, 0.0204)

    def __init__(
        self, with_control=True, rate_hz=1_200_000, rms_steps=30, seed=0, manual=False, rings=False
    ):
        self.frequency_hz, self.gain_db, self._rate_hz = 400e6, 20.0, rate_hz
        self.rms_steps, self._hops, self._random = rms_steps, 0, np.random.default_rng(seed)
        self._phases = self._compensation = self._new_phases()
        self._calibration_due, self._hop_due_hz = False, None
        self._manual, self.is_stale, self.ring = manual, False, 0 if rings else None
        self._lock = threading.Lock()
        super().__init__(0, with_control)

    def hop(self, frequency_hz):
        self._hop_due_hz = frequency_hz

    def recalibrate(self):
        self._calibration_due = True

    def _new_phases(self):
        return np.exp(2j * np.pi * self._random.random((5, 1)))

    def _heard(self, heard_hz):
        if self.ring is None:
            return kraken_samples(25 if heard_hz == 400e6 else -30, 16384)
        radius = self.RADII_M[self.ring] * heard_hz / 299_792_458
        return scenes.receive(scenes.circle(5, 40, radius), 5, 16384)

    def _packet(self, samples, state=4, noise=0):
        state |= 0x100 * self._manual | 0x200 * self.is_stale
        header = struct.pack(">4s7I", b"MCHQ", 5, 16384, state, noise, self._hops, 0, 0)
        tuning = struct.pack("<2f", self.frequency_hz, self.gain_db) * 5
        samples = samples * self._phases * self.rms_steps / samples.real.std()
        adc = (np.floor(samples.view(float)) + 0.5).view(complex)
        values = (adc / self._compensation).view(float) + 127.5
        return header + tuning + values.round().clip(0, 255).astype(np.uint8).tobytes()

    def _stream(self, link):
        heard_hz, noise = self.frequency_hz, kraken_samples(0, 16384)
        while True:
            with self._lock:
                if self._hop_due_hz:
                    self._tune(self._hop_due_hz)
                    self._hops, self._hop_due_hz = self._hops + 1, None
                packets = [self._packet(self._heard(heard_hz))]
                if self._calibration_due:
                    packets += [*packets, self._packet(noise, 5), self._packet(noise, 2, noise=1)]
                    self._calibration_due = self.is_stale = False
                    self._compensation = self._phases
                    packets += [self._packet(noise, noise=1)]
                    packets += [self._packet(noise)] * -int(-0.05 * self._rate_hz // 16384)
                heard_hz = self.frequency_hz
            for packet in packets:
                link.sendall(packet)
                time.sleep(16384 / self._rate_hz)

    def _tune(self, frequency_hz):
        self.frequency_hz, self._phases = frequency_hz, self._new_phases()
        if self.ring is not None:
            self.ring = (frequency_hz >= 1e9) + (frequency_hz >= 2.5e9)

    def _status(self):
        status = {"settings": {"center_freq": self.frequency_hz, "sample_rate": self._rate_hz}}
        if self.ring is not None:
            status["downconverter"] = {"enabled": True, "array": self.ring}
        return json.dumps(status).encode() + b"\n"

    def _obey(self, link):
        link.sendall(self._status())
        for line in link.makefile():
            self.commands.append(order := json.loads(line))
            with self._lock:
                reply = self._reply_to(order)
            link.sendall(self._status() + json.dumps(reply).encode() + b"\n")

    def _reply_to(self, order):
        has_changed = False
        if order["command"] == "set_frequency":
            if not 24e6 <= order["frequency"] <= (1766e6 if self.ring is None else 6668e6):
                return {"status": "error", "message": "out of range"}
            has_changed = abs(order["frequency"] - self.frequency_hz) > 1000
            self._tune(order["frequency"])
        elif order["command"] == "set_gain":
            has_changed, self.gain_db = order["gain"] != self.gain_db, order["gain"]
        self.is_stale |= has_changed and self._manual
        self._calibration_due |= has_changed and not self._manual
        return {"status": "success"}
