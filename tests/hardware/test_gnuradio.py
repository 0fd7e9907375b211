"""Against real flowgraphs, and against a socket where loss must be exact."""

import contextlib
import struct
import subprocess

import numpy as np
import pytest
import zmq
from hypothesis import given
from hypothesis import strategies as st

from hardware.protocols.gnuradio_tags import split_tags
from tests import scenes
from tests.pipeline.test_runner import assert_bounded_while_stalled
from tests.support import ROOT, Running, command, free_port, refusal, require

SYSTEM_PYTHON = "/usr/bin/python3"
EVERY_KIND_OF_TAG = """
import sys, pmt
values = [True, False, None, "text", 5, 2.5, 1j, 2**40, {"a": [1, (2, 3)], "b": 1}, (1, "x")]
values = [*map(pmt.to_pmt, values), pmt.from_uint64(7)]
values += [pmt.cons(pmt.PMT_T, pmt.PMT_NIL), pmt.make_vector(2, pmt.PMT_F)]
for kind in "u8 s8 u16 s16 u32 s32 u64 s64 f32 f64 c32 c64".split():
    values.append(getattr(pmt, f"make_{kind}vector")(3, 1))
key = pmt.serialize_str(pmt.intern("key"))
print(len(values), b"".join(bytes(8) + key + pmt.serialize_str(v) + key for v in values).hex())
"""


@pytest.fixture(scope="module")
def flowgraph():
    found = subprocess.run(
        f"{SYSTEM_PYTHON} -c 'import gnuradio.zeromq'", shell=True, capture_output=True
    )
    require(found.returncode == 0, "needs Debian's gnuradio")

    @contextlib.contextmanager
    def start(*options, port=None):
        address = f"tcp://127.0.0.1:{port or free_port()}"
        with subprocess.Popen(
            [SYSTEM_PYTHON, ROOT / "examples/gnuradio_array.py", "--address", address, *options]
        ) as graph:
            try:
                yield f"gnuradio:{address}"
            finally:
                graph.kill()

    return start


@pytest.mark.parametrize(
    "options", ["", "--key iq", "--no-tags --key iq", "--push", "--push --no-tags"]
)
def test_each_kind_of_sink(flowgraph, options):
    with flowgraph("--elements", "5", *options.split()) as source:
        records = command("run --elements 5 --samples 100000", source).records
    assert [record["bearing_deg"] for record in records] == pytest.approx([25] * 6, abs=0.6)


@pytest.mark.parametrize("elements", [2, 8])
def test_a_wrong_channel_count_is_named(flowgraph, elements):
    with flowgraph() as source:
        text = command(f"run --elements {elements} --samples 1e6", source, status=2).stderr
    assert f"sends 4 channels, not {elements}" in text


def test_a_restarted_flowgraph_is_a_gap(flowgraph):
    port = free_port()
    with Running(f"run gnuradio:tcp://127.0.0.1:{port} --elements 4") as running:
        with flowgraph(port=port):
            # A restart shows in the offsets, so the next one's first must not meet this one's last.
            running.record(lambda record: record["sample"] > 500_000)
        with flowgraph("--bearing", "-10", port=port):
            assert "gap" in running.record(lambda record: record["bearing_deg"] < 0)["flags"]


def test_a_stalled_consumer(flowgraph):
    with flowgraph("--sample-rate", "2e6") as source:
        assert_bounded_while_stalled(f"run {source} --elements 4 --window 1024")


def test_tags_that_gnu_radio_serialised_are_walked_over(flowgraph):
    count, tags = subprocess.check_output(
        [SYSTEM_PYTHON, "-c", EVERY_KIND_OF_TAG], text=True
    ).split()
    frame = struct.pack("=HBQQ", 0x5FF0, 1, 99, int(count)) + bytes.fromhex(tags) + b"samples"
    assert split_tags(memoryview(frame)) == (99, b"samples")


@given(st.integers(0, 3), st.binary(max_size=60))
def test_damaged_tags_are_refused_or_passed_over(count, body):
    with contextlib.suppress(ValueError):
        assert body.endswith(
            split_tags(memoryview(struct.pack("=HBQQ", 0x5FF0, 1, 0, count) + body))[1]
        )


@pytest.fixture
def sink():
    with zmq.Context() as context, context.socket(zmq.PUSH) as socket:
        socket.linger, socket.sndtimeo = 0, 60_000
        yield socket, f"gnuradio:tcp://127.0.0.1:{socket.bind_to_random_port('tcp://127.0.0.1')}"


def test_the_offset_shows_loss(sink):
    items = np.ascontiguousarray(scenes.receive(scenes.line(4, 25), 5, 1000).T).tobytes()
    with Running("run --elements 4 --window 1000 --samples 6000", sink[1]) as running:
        for offset in (500, 1500, 2500, 3777, 4777, 5777):
            sink[0].send(struct.pack("=HBQQ", 0x5FF0, 1, offset, 0) + items)
        assert running.wait() == 0
        assert [record["sample"] for record in running.rest() if record["flags"]] == [3277]
        assert "1 gap (277 snapshots lost)" in running.errors


def test_without_tags_the_sizes_show_a_wrong_count(sink):
    with Running("run --elements 4", sink[1]) as running:
        for _ in range(4):
            sink[0].send(np.ones((999, 5), np.complex64))
        assert running.wait() == 2
        assert "not a whole number of 4 channels" in running.errors
    assert "add --elements" in refusal("run", sink[1])


@pytest.mark.parametrize("count", [1, 2, 3, 8])
@pytest.mark.parametrize(("subtype", "parts"), [(8, 1), (10, 2)])
@pytest.mark.parametrize("form", "fd")
def test_float_vectors_as_versions_3_10_and_3_8_write_them(form, subtype, parts, count):
    values = [0.0, 1.5, -2e-3, 7.0] * 4
    vector = struct.pack(
        f">BBIBx{count * parts}{form}", 0x0A, subtype, count, 1, *values[: count * parts]
    )
    tag = bytes(8) + b"\2\0\1k" + vector + b"\1"
    frame = struct.pack("=HBQQ", 0x5FF0, 1, 5, 2) + 2 * tag + bytes(32)
    assert split_tags(memoryview(frame), 16) == (5, bytes(32))


def test_an_ipv6_address():
    with zmq.Context() as context, context.socket(zmq.PUSH) as socket:
        socket.ipv6, socket.linger = True, 0
        try:
            port = socket.bind_to_random_port("tcp://[::1]", max_tries=3)
        except zmq.ZMQBaseError:
            pytest.skip("needs IPv6 on loopback")
        with Running(f"run gnuradio:tcp://[::1]:{port} --elements 4") as running:
            for _ in range(4):
                socket.send(scenes.receive(scenes.line(4, 25), 5, 5000).T.tobytes())
            assert running.record()["bearing_deg"] == pytest.approx(25, abs=1)
