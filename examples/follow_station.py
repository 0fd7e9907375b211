"""Prints the bearings of a running station that can be trusted. Stop it with Ctrl-C.

onebit-doa run synthetic --publish tcp://127.0.0.1:5556
python examples/follow_station.py tcp://127.0.0.1:5556
"""

import contextlib
import sys

import zmq

socket = zmq.Context().socket(zmq.SUB)
socket.subscribe(b"")
socket.connect(sys.argv[1] if sys.argv[1:] else "tcp://127.0.0.1:5556")

with contextlib.suppress(KeyboardInterrupt):
    while True:
        record = socket.recv_json()
        if record["detected"] and not record["flags"]:
            print("{time}  {bearing_deg:.2f}° ± {ci95_deg:.2f}°".format(**record), flush=True)
