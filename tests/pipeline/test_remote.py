"""The wire format, and pipelines that span hosts."""

import contextlib
import json
import signal

import msgspec
import numpy as np
import pytest
import zmq
from hypothesis import given
from hypothesis import strategies as st
from zmq.auth import load_certificate

from blocks.core.analysis import Analysis
from blocks.core.chunks import Bits
from blocks.core.layout import Layout
from pipeline.network.codec import MalformedError
from pipeline.network.wire import Wire
from tests.scenes import random
from tests.streams import stream_of
from tests.support import ROOT, Running, command, free_port, metrics, refusal, wait_for

CAPTURE = ROOT / "replay_data/samples/beacon.1bit"
BITS = Bits.pack(stream_of(1, 2, analysis=Analysis(64, 64)), 0, random(0).random((4, 64)) < 0.5)


def frames_of(message):
    return [bytes(frame) for frame in Wire().encode(message)]


def test_the_wire_format_as_the_manual_gives_it():
    header = {
        "type": "Bits",
        "stream": {"id": 1, "channels": 1},
        "start": 7,
        "count": 3,
        "words": [1, "<u8", [2, 1]],
    }
    unaligned = memoryview(b"x" + np.array([5, 2], "<u8").tobytes())[1:]
    bits = Wire().decode([b"1bit\x04" + msgspec.msgpack.encode(header), unaligned])
    assert (bits.start, bits.unpack().tolist(), bits.words.flags.aligned) == (
        7,
        [[1, 0, 1], [0, 1, 0]],
        True,
    )
    with pytest.raises(MalformedError, match=r"wire version 5.* on this host"):
        Wire().decode([b"1bit\x05" + msgspec.msgpack.encode(header), unaligned])


@given(
    st.lists(st.tuples(st.integers(0, 999), st.integers(0, 255)), min_size=1, max_size=3),
    st.integers(0, 33),
)
def test_damaged_frames_are_refused_or_consistent(changes, length):
    header, words = map(bytearray, frames_of(BITS))
    for at, value in changes:
        header[at % len(header)] = value
    with contextlib.suppress(MalformedError):
        bits = Wire().decode([header, words[: max(length, 32 * (length % 2))]])
        assert bits.words.shape == (2 * bits.stream.format.inputs, -(-bits.count // 64))


@pytest.mark.parametrize("scheme", ["tcp", "ipc"])
def test_a_remote_replay_gives_identical_records(scheme, tmp_path_factory):
    address = (
        f"tcp://127.0.0.1:{free_port()}"
        if scheme == "tcp"
        else f"ipc://{tmp_path_factory.mktemp('s')}/s"
    )
    with Running("replay", CAPTURE, "--publish-bits", address) as edge:
        assert command(f"run bits:{address}").stdout == command("replay", CAPTURE).stdout
        assert (edge.wait(), edge.rest()) == (0, [])


def test_a_replaying_edge_goes_on_when_a_second_subscriber_leaves():
    address, counted = f"tcp://127.0.0.1:{free_port()}", 0
    line = f"replay {CAPTURE} --realtime --duration 1 --publish-bits {address}"
    with Running(line) as edge, zmq.Context() as context, context.socket(zmq.SUB) as hub:
        hub.rcvtimeo = 30_000
        hub.subscribe(b"")
        hub.connect(address)
        while isinstance(bits := Wire().decode(hub.recv_multipart()), Bits):
            if not counted:
                with context.socket(zmq.SUB) as second:
                    second.subscribe(b"1bit")
                    second.connect(address)
                    second.poll(500)
            counted += bits.count
        assert (counted, edge.wait()) == (40960, 0)


def test_either_end_can_start_first_and_restart():
    address = f"tcp://127.0.0.1:{free_port()}"
    edge = f"run synthetic --elements 5 --array uca --window 5000 --publish-bits {address}"
    edge += " --true-bearing"
    with Running(f"run bits:{address}") as hub:
        hub.said("waiting for bits")
        with Running(edge, 100) as first:
            assert hub.record()["snapshots"] == 5000
            assert first.stop() == 0
        with Running(edge, 200):
            assert "gap" in hub.record(lambda record: record["bearing_deg"] > 150)["flags"]
            assert hub.stop() == 0
            assert command(f"run bits:{address} --samples 10000").records[0][
                "bearing_deg"
            ] == pytest.approx(200, abs=2)


def test_malformed_and_oversized_messages_are_counted_and_dropped():
    port, good = free_port(), frames_of(BITS)
    absurd = [
        BITS.stream.with_array(layout=Layout(size=1e9)),
        msgspec.structs.replace(BITS.stream, analysis=Analysis(2**33, 1)),
    ]
    bad = [
        [b""],
        [b"\x80\x04pickle"],
        good[:1],
        [good[0], good[1][:-1]],
        *(frames_of(Bits(stream, 0, 64, BITS.words)) for stream in absurd),
    ]
    with zmq.Context() as context, context.socket(zmq.XPUB) as edge:
        edge.linger, edge.rcvtimeo, edge.xpub_verbose = 0, 60_000, 1
        with Running(
            "daemon "
            f"bits:tcp://127.0.0.1:{edge.bind_to_random_port('tcp://127.0.0.1')} --http {port}"
        ) as hub:
            edge.recv()
            for frames in (*bad, [good[0], bytes(9 << 20)]):
                edge.send_multipart(frames)
            while edge.recv() != b"\x01":  # until it has come back
                pass
            edge.send_multipart(good)
            assert hub.record()["snapshots"] == 64
            wait_for(lambda: metrics(port)["malformed_messages_total"] == len(bad) + 1, 10)


def test_curve_admits_only_listed_keys(tmp_path):
    for name in ("edge", "hub", "stranger"):
        command("keygen", tmp_path / name)
    assert (tmp_path / "hub.key_secret").stat().st_mode & 0o077 == 0
    (tmp_path / "allowed").mkdir()
    (tmp_path / "hub.key").rename(tmp_path / "allowed/hub.key")
    address = f"tcp://127.0.0.1:{free_port()}"
    hub = f"run bits:{address} --samples 20000"
    keyed = f"{hub} --curve-server edge.key --curve-key"
    with Running(
        f"run synthetic --publish-bits {address} --curve-key edge.key_secret "
        "--curve-clients allowed",
        cwd=tmp_path,
    ) as edge:
        assert len(command(keyed, "hub.key_secret", cwd=tmp_path).records) == 1
        with Running(keyed, "stranger.key_secret", cwd=tmp_path) as stranger, Running(hub) as plain:
            for refused in (stranger, plain):
                refused.said("check both ends' CURVE keys")
                assert (refused.stop(), refused.rest()) == (0, [])
        assert edge.stop() == 0


def test_a_reload_keeps_subscribers_unless_their_key_is_withdrawn(tmp_path):
    for name in ("station", "reader", "other"):
        command("keygen", tmp_path / name)
    (allowed := tmp_path / "allowed").mkdir()
    for name in ("reader.key", "other.key"):
        (tmp_path / name).rename(allowed / name)
    address = f"tcp://127.0.0.1:{free_port()}"
    line = f"daemon synthetic --publish {address} --window 10ms --format jsonl"
    line += " --curve-key station.key_secret --curve-clients allowed"
    with (
        zmq.Context() as context,
        context.socket(zmq.SUB) as reader,
        Running(line, cwd=tmp_path) as daemon,
    ):
        reader.linger, reader.rcvtimeo = 0, 60_000
        reader.reconnect_ivl = 1000  # so that a reconnection would surely miss some
        reader.curve_serverkey, _ = load_certificate(tmp_path / "station.key")
        reader.curve_publickey, reader.curve_secretkey = load_certificate(
            tmp_path / "reader.key_secret"
        )
        reader.subscribe(b"")
        reader.connect(address)
        first = reader.recv_json()
        daemon.record(lambda record: record == first)
        daemon.process.send_signal(signal.SIGHUP)
        while "gap" not in (record := daemon.record())["flags"]:
            assert reader.recv_json() == record
        assert reader.recv_json() == record

        (allowed / "reader.key").unlink()
        daemon.process.send_signal(signal.SIGHUP)
        after = daemon.record(lambda record: "gap" in record["flags"])
        while reader.poll(2500):
            assert reader.recv_json()["sample"] < after["sample"]


@pytest.mark.parametrize("option", ["--publish", "--publish-bits"])
def test_listening_beyond_loopback_needs_an_opt_in(option):
    check = f"daemon synthetic --check {option} tcp://*:5556"  # --check binds nothing
    assert "--allow-insecure" in refusal(check)
    assert "valid" in command(check, "--allow-insecure").stderr


def test_records_are_published():
    address = f"tcp://127.0.0.1:{free_port()}"
    with (
        zmq.Context() as context,
        context.socket(zmq.SUB) as subscriber,
        Running(f"run synthetic --publish {address}") as running,
    ):
        subscriber.linger, subscriber.rcvtimeo = 0, 60_000
        subscriber.subscribe(b"")
        subscriber.connect(address)
        published = json.loads(subscriber.recv())
        assert running.record(lambda record: record["sample"] == published["sample"]) == published
