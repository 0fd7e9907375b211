"""A WAV's header may say less than the file holds."""

import struct

import numpy as np
import pytest

from replay_data.capture import Hints
from replay_data.detect import open_capture

SNAPSHOT_BYTES = 16
TAGS = b"LIST" + struct.pack("<I", 13) + b"INFOISFT\1\0\0\0x\0" + b"id3 " + bytes(4)


def write(path, stated, held, following=b""):
    """The file is sparse after its first samples."""
    layout = struct.pack("<IHHIIHH", 16, 1, 8, 48000, 48000 * SNAPSHOT_BYTES, SNAPSHOT_BYTES, 16)
    with path.open("wb") as file:
        file.write(b"RIFF" + struct.pack("<I", (stated + 36) % 2**32) + b"WAVEfmt " + layout)
        file.write(b"data" + struct.pack("<I", stated % 2**32))
        file.write(np.random.default_rng(0).integers(-9000, 9000, 80_000, "<i2").tobytes())
        file.truncate(44 + held)
        file.seek(44 + held)
        file.write(following)
    return path


@pytest.mark.parametrize(
    ("stated", "held", "following"),
    [
        (16_000, 160_000, b""),
        (2**32 + 16_000, 2**32 + 16_000, b""),
        (2**33 + 16_000, 2**33 + 16_000, TAGS),
        (2**32 + 16_000, 2**32 + 480_000, b""),
    ],
    ids=["stale", "wrapped", "wrapped twice, with tags", "wrapped and stale"],
)
def test_every_sample_is_read_and_the_header_is_named(stated, held, following, tmp_path, caplog):
    capture = open_capture([write(tmp_path / "a.wav", stated, held, following)], Hints())
    assert capture.snapshots == held // SNAPSHOT_BYTES
    assert "though its header says 16,000" in caplog.text


@pytest.mark.parametrize("following", [TAGS, bytes(65536), b"TAG" + b"title".ljust(125)], ids=len)
def test_tags_and_padding_after_the_samples_are_not_samples(following, tmp_path, caplog):
    capture = open_capture([write(tmp_path / "a.wav", 160_000, 160_000, following)], Hints())
    assert (capture.snapshots, caplog.text) == (10_000, "")
