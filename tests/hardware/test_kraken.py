import itertools
import time

import pytest

from tests.hardware.imitations import Heimdall, kraken_frame, kraken_samples
from tests.pipeline.test_runner import assert_bounded_while_stalled
from tests.support import Running, command, free_port

SIZE = 20_000
GOOD, SPLITTER = kraken_samples(25, SIZE), kraken_samples(0, SIZE)


def run(frames, usable, *options):
    with Heimdall(frames) as server:
        done = command(
            f"run kraken:127.0.0.1:{server.port} --window {SIZE} --samples {usable * SIZE}",
            *options,
        )
    assert [record["bearing_deg"] for record in done.records] == pytest.approx(
        [25] * usable, abs=0.5
    )
    return done, server


def test_unusable_and_missing_frames_are_counted_gaps():
    frames = [
        kraken_frame(SPLITTER[:, :0], 0, kind=1),
        kraken_frame(SPLITTER, 1, kind=3),
        kraken_frame(GOOD, 2),
        kraken_frame(SPLITTER, 3, synced=(0, 1)),
        kraken_frame(SPLITTER, 4, synced=(1, 0)),
        kraken_frame(SPLITTER, 5, noise_source=1),
        kraken_frame(GOOD, 6),
        kraken_frame(GOOD, 7),
        kraken_frame(GOOD, 10),
    ]
    done, _ = run(frames, 4)
    assert [(record["sample"] // SIZE, record["flags"]) for record in done.records] == [
        (0, []),
        (4, ["gap"]),
        (5, []),
        (8, ["gap"]),
    ]
    for reason in (
        "finish calibrating",
        "channels' delays",
        "channels' phases",
        "noise source off",
        "2 gaps (100,000 snapshots lost)",
    ):
        assert reason in done.stderr


def test_a_retune_rebuilds_a_geometry_in_metres():
    lower = kraken_frame(kraken_samples(25, SIZE, spacing=0.25), 1, frequency_hz=200_000_000)
    done, _ = run([kraken_frame(GOOD, 0), lower], 2, "--spacing", "37.474cm")
    assert "retuned to 200 MHz" in done.stderr


@pytest.mark.parametrize(
    "damage", [kraken_frame(GOOD, 1)[:5001], kraken_frame(GOOD, 1)[:11], b"x" * 1025]
)
def test_a_cut_or_garbled_frame_reconnects(damage):
    done, server = run([kraken_frame(GOOD, 0), damage, kraken_frame(GOOD, 2)], 2)
    assert (server.connections, done.records[1]["flags"]) == (2, ["gap"])


def test_it_waits_for_the_server():
    port = free_port()
    with Running(f"run kraken:127.0.0.1:{port}") as running:
        running.said("out_data_iface_type=eth")
        with Heimdall([kraken_frame(GOOD, 0)], port):
            assert running.record()["bearing_deg"] == pytest.approx(25, abs=0.5)


def test_a_stalled_consumer():
    samples = kraken_samples(25, 100_000)
    frames = (time.sleep(0.01) or kraken_frame(samples, counter) for counter in itertools.count())
    with Heimdall(frames) as server:
        assert_bounded_while_stalled(f"run kraken:127.0.0.1:{server.port} --window 4096")
