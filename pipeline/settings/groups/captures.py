"""Writing captures, and reading them."""

from typing import Literal

from pipeline.settings import units
from pipeline.settings.option import DURATION, SIZE, Group, Kind, one_of, option, path, whole
from replay_data.raw import EXTENSIONS, SAMPLE_TYPES


class Recording(Group):
    title = "Recording"

    record: str | None = option(path(), "Also store the bits, as FILE.1bit.")
    record_size: int | None = option(
        SIZE, "The most that its numbered files may take, such as 50GB. The oldest are deleted."
    )
    rotate_size: int | None = option(SIZE, "Begin a new numbered file at this size, such as 1GB.")
    rotate_time: float | None = option(
        DURATION, "Begin a new numbered file after this much input, such as 1h."
    )


def _start(text: str) -> float | units.Date:
    try:
        return units.date(text) if text.count("-") > 1 else units.seconds(text)
    except ValueError:
        raise ValueError(
            "a time such as 1.5s, or a date and time such as 2026-12-24T22:00:05"
        ) from None


class Replaying(Group):
    title = "Replay"

    start: float | units.Date | None = option(
        Kind("TIME", _start), "Skip this much, such as 1.5s; or begin at a date and time, in UTC."
    )
    start_sample: int | None = option(whole(0, 1 << 62), "Skip this many snapshots.")


def _sample_type(name: str) -> str:
    return units.choice(*SAMPLE_TYPES, "bits")(EXTENSIONS.get(name.lower(), name))


class CaptureFiles(Group):
    title = "Capture files"

    variable: str | None = option(
        Kind("NAME", str, "str | Sequence[str]"),
        "Which array of a file, or recording of an archive. A list gives one array for each "
        "element.",
    )
    sample_type: str | None = option(
        Kind("TYPE", _sample_type, "str", (*SAMPLE_TYPES, "bits")),
        "Of a headerless file or a pipe, or in place of SigMF's: "
        f"{', '.join(SAMPLE_TYPES)} or bits.",
    )
    channel_layout: Literal["interleaved", "sequential"] | None = option(
        one_of("interleaved", "sequential", metavar="LAYOUT"),
        "Of a headerless file: interleaved (the default), or sequential for one whole channel "
        "after another.",
    )
    bit_order: Literal["lsb", "msb"] = option(
        one_of("lsb", "msb"), "Packed bits: which of a byte's is first; lsb by default.", "lsb"
    )
    bit_layout: Literal["iq", "qi", "planar"] | None = option(
        one_of("iq", "qi", "planar"),
        "Packed bits, or a real matrix: I0 Q0 I1… (the default), Q0 I0 Q1…, or all I then all Q. "
        "A WAV takes iq.",
    )
