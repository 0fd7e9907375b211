"""Debian's real gpsd on loopback, fed NMEA by a receiver that the test steers."""

import contextlib
import functools
import operator
import shutil
import socket
import subprocess
import threading
import time
from datetime import UTC, datetime

from tests.support import require

GPSD = shutil.which("gpsd") or shutil.which("gpsd", path="/usr/sbin")


def sentence(body):
    return f"${body}*{functools.reduce(operator.xor, body.encode()):02X}\r\n"


def _angle(degrees, digits, signs):
    whole, minutes = divmod(abs(degrees) * 60, 60)
    return f"{whole:0{digits}.0f}{minutes:08.5f},{signs[degrees < 0]}"


def report(unix_s, latitude, longitude, speed_m_s, course_deg, compass_deg=None, fixed=True):
    moment = datetime.fromtimestamp(round(unix_s, 2), UTC)
    clock, day = moment.strftime("%H%M%S.%f")[:9], moment.strftime("%d%m%y")
    place = f"{_angle(latitude, 2, 'NS')},{_angle(longitude, 3, 'EW')}"
    motion = f"{speed_m_s * 3600 / 1852:.3f},{course_deg % 360:.2f}"
    text = sentence(f"GPGGA,{clock},{place},{int(fixed)},08,0.9,50.0,M,47.0,M,,")
    text += sentence(f"GPRMC,{clock},{'VA'[fixed]},{place},{motion},{day},,,{'NA'[fixed]}")
    return text + ("" if compass_deg is None else sentence(f"GPHDT,{compass_deg % 360:.2f},T"))


@contextlib.contextmanager
def gpsd(port, *receivers, clock_error_s=0.0, step_s=0.2):
    """For a time, each receiver gives `report`'s arguments, or else its own sentences."""
    require(GPSD, "needs gpsd")
    done = threading.Event()

    def talk(listener, state_at):
        with contextlib.suppress(OSError), listener.accept()[0] as link:
            while not done.wait(step_s):
                state = state_at(now_s := time.time())
                text = state if isinstance(state, str) else report(now_s + clock_error_s, *state)
                link.sendall(text.encode())

    with contextlib.ExitStack() as cleanup:
        devices = []
        for state_at in receivers:
            listener = cleanup.enter_context(socket.create_server(("127.0.0.1", 0)))
            threading.Thread(target=talk, args=(listener, state_at), daemon=True).start()
            devices.append(f"tcp://127.0.0.1:{listener.getsockname()[1]}")
        daemon = subprocess.Popen([GPSD, "-N", "-n", "-b", "-S", str(port), *devices])
        try:
            yield
        finally:
            done.set()
            daemon.terminate()
            daemon.wait()
