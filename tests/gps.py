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
def gpsd(port, state_at, clock_error_s=0.0, step_s=0.2):
    """`state_at` gives `report`'s arguments for a time."""
    require(GPSD, "needs gpsd")
    done = threading.Event()

    def talk():
        with contextlib.suppress(OSError), listener.accept()[0] as link:
            while not done.wait(step_s):
                now_s = time.time()
                link.sendall(report(now_s + clock_error_s, *state_at(now_s)).encode())

    with socket.create_server(("127.0.0.1", 0)) as listener:
        threading.Thread(target=talk, daemon=True).start()
        receiver = f"tcp://127.0.0.1:{listener.getsockname()[1]}"
        daemon = subprocess.Popen([GPSD, "-N", "-n", "-b", "-S", str(port), receiver])
        try:
            yield
        finally:
            done.set()
            daemon.terminate()
            daemon.wait()
