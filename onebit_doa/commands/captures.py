"""Commands that describe and convert captures."""

import contextlib
import logging
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import msgspec

from blocks.core.chunks import Bits
from blocks.core.errors import InputError
from pipeline.console import progress
from pipeline.description.band import check_conjugation
from pipeline.description.describer import Describer
from pipeline.exporting.channels import Wanted, exported
from pipeline.files import check_writable, replacing
from pipeline.graph.pipeline import Pipeline
from pipeline.printing.rows import Column, RowWriter
from pipeline.service.session import stop_on_signals
from pipeline.settings.load import load_settings
from pipeline.sources.opening import checked_replay_of, hints_for
from replay_data.detect import open_capture
from replay_data.facts import facts_of
from replay_data.sigmf_reader import DATA, META
from replay_data.sigmf_writer import pair_paths, write_sigmf

log = logging.getLogger("onebit_doa")


class _Fact(msgspec.Struct):
    name: str
    value: str


def info(arguments: list[str], options: dict[str, object]) -> int:
    """Describe a capture, with each channel's sign bias."""
    describer = Describer(load_settings(options))
    paths = [Path(name) for name in arguments]
    capture = open_capture(paths, hints_for(describer))
    facts = facts_of(capture, describer.settings.sample_rate)
    with contextlib.closing(
        RowWriter(
            describer.settings,
            [Column("name", "capture", 16), Column("value", str(paths[0].name), 0)],
            [file.path for file in capture.files],
        )
    ) as rows:
        if rows.format != "table":
            rows.write([facts])
            return 0
        fields = msgspec.structs.asdict(facts)
        biases = fields.pop("sign_bias")
        lines = [_Fact(name, _in_words(value)) for name, value in fields.items()]
        lines += [
            _Fact(f"sign_bias {k}", "  ".join(f"{bias:+.4f}" for bias in parts))
            for k, parts in enumerate(biases)
        ]
        rows.write(lines)
    return 0


def _in_words(value: object) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    return (
        "not stated"
        if value is None
        else f"{value:,.10g}"
        if isinstance(value, int | float)
        else str(value)
    )


def convert(arguments: list[str], options: dict[str, object]) -> int:
    """Write any capture's signs as .1bit, or as SigMF.

    SigMF holds the whole band or one channel. Of a recording of several, --channel-offset chooses.
    """
    if len(arguments) < 2:
        raise InputError("convert needs an input and an output: try `convert in.npy out.1bit`")
    *paths, output = map(Path, arguments)
    to_sigmf = output.suffix in (META, DATA)
    if not to_sigmf and output.suffix != ".1bit":
        raise InputError(f"cannot tell what to write {output} as: end it in .1bit or {META}")
    settings = replace(
        load_settings(options),
        record=None if to_sigmf else str(output),
        record_size=None,
        rotate_size=None,
        rotate_time=None,
        history=None,
    )
    uncut = replace(settings, channel_offset=None, channel_bandwidth=None)
    wanted = Wanted()
    capture = open_capture(paths, hints_for(Describer(replace(uncut, survey=False))))
    if to_sigmf:
        channel = Wanted.by(settings)
        check_conjugation(capture.stream, settings, is_stored=True)
        # The channel's options choose among recorded channels, and cut any other capture.
        if capture.stream.format.bank_shape or (
            capture.stream.format.band and not channel.width_hz
        ):
            settings = uncut
            wanted = channel
    describer = Describer(settings, watch_for_ghosts=False)
    source = checked_replay_of(capture, paths[0], describer)
    pipeline = Pipeline(source, describer, "bits")
    for target in pair_paths(output) if to_sigmf else []:
        check_writable(target, settings.force, pipeline.inputs)
    stopped = stop_on_signals(pipeline.stop)
    written = 0

    def chunks() -> Iterator[Bits]:
        nonlocal written
        with pipeline, progress(f"writing {output.name}", source.snapshots) as advance:
            for message in pipeline:
                if isinstance(message, Bits):
                    written += message.count
                    advance(message.count)
                    yield message

    if to_sigmf:
        meta_path, data_path = pair_paths(output)
        with replacing(meta_path) as meta, replacing(data_path) as data:
            write_sigmf(meta, data, (exported(bits, wanted) for bits in chunks()))
    elif not sum(1 for _ in chunks()):
        raise InputError("there are no usable samples to convert")
    pipeline.check_outcome()
    log.info("wrote %s snapshots to %s", f"{written:,}", output)
    return stopped[0] if stopped else 0
