"""Which of gpsd's reports give the route."""

import contextlib
import json
import socket
import time

import numpy as np
import pytest

from blocks.core.chunks import Bits
from hardware.gpsd import Gpsd
from tests.gps import gpsd, sentence
from tests.streams import stream_of
from tests.support import free_port, wait_for

SEATTLE, DECLINATION_DEG = (47.6, -122.3), 15.5  # east, by the World Magnetic Model for 2020


@contextlib.contextmanager
def following(port):
    """Gives a function for the latest route."""

    def route():
        client.stamp(chunk := Bits.pack(stream_of(0, 1), 0, np.ones((2, 1), bool)))
        return chunk.stream.telemetry.route

    with contextlib.closing(client := Gpsd(("127.0.0.1", port))):
        yield route


def headings(route):
    return [pose for pose in route() if pose.heading_deg is not None]


def test_two_receivers_are_not_mixed_and_a_magnetic_compass_is_corrected():
    receivers = [
        lambda _, north=north: (SEATTLE[0] + north, SEATTLE[1], 0, 0) for north in (0, 1e-3)
    ]
    compass = sentence("OHPR,100.0,0,0,20,0,500,1,2,3,1,0,0,1,0,0,0,0,0")
    with gpsd(port := free_port(), *receivers, lambda _: compass), following(port) as route:
        wait_for(lambda: headings(route))
        time.sleep(2)  # for the first reports to be forgotten
        assert len({pose.position for pose in route()} - {None}) == 1
        pose = headings(route)[-1]
    assert pose.heading_deg == pytest.approx(100 + DECLINATION_DEG, abs=1.5)
    assert pose.heading_error_deg > DECLINATION_DEG  # the compass may have been told of it


def test_mheading_serves_until_a_true_heading_comes():
    """Debian's gpsd is older than this field."""
    fix = {
        "class": "TPV",
        "mode": 2,
        "time": "2026-01-01T00:00:00Z",
        "lat": 1,
        "lon": 2,
        "speed": 0,
    }
    magnetic = {"class": "ATT", "device": "a", "mheading": 5.0}
    true = {"class": "ATT", "device": "b", "heading": 40.0}
    server = socket.create_server(("127.0.0.1", 0))
    with server, following(server.getsockname()[1]) as route, server.accept()[0] as link:
        for report in (magnetic, fix | {"magvar": -10.0}, magnetic, true, magnetic, true):
            link.sendall(json.dumps(report).encode() + b"\n")
            time.sleep(0.15)
        assert [(pose.heading_deg, pose.heading_error_deg) for pose in headings(route)] == [
            (5, 25),
            (355, 2),
            (40, 0),
            (40, 0),
        ]
