"""Which channel is which element, and where the elements are."""

import math
from collections.abc import Callable
from typing import TypeVar

from msgspec.structs import replace

from blocks.core.errors import InputError
from blocks.core.layout import Layout
from blocks.core.stream import Stream
from hardware.kraken_rings import is_another_ring
from pipeline.settings import Settings
from pipeline.settings.units import Length

T = TypeVar("T")


def mapped(
    stream: Stream, settings: Settings, layout_is_known: bool, warn: Callable[[str], None]
) -> Stream:
    """Returns the stream with the channel map, checked against its channels."""
    stream = stream.with_format(mapped_from=stream.radio_channels)
    elements = settings.elements
    order = _among_the_inputs(settings.channel_map, stream, warn)
    if stream.format.mapped_from and stream.format.mapped_from != tuple(
        range(stream.format.inputs)
    ):
        elements = None  # it counts the radio's channels, of which some may not have been kept
    if stream.format.inputs == 1:
        raise InputError(
            "the input has one channel, and a bearing needs at least 2 elements: name a file "
            "for each, or add --elements if they are interleaved in a raw file"
        )
    if elements and elements not in (stream.format.inputs, len(order or ())):
        raise InputError(
            f"--elements is {elements}, but the input has {stream.format.inputs} channels: "
            "drop it, or choose channels with --channel-map"
        )
    if not order:
        return stream
    if max(order) >= stream.format.inputs:
        raise InputError(
            f"--channel-map names channel {max(order)}, but the input has only 0 to "
            f"{stream.format.inputs - 1}"
        )
    resized = settings.array or settings.spacing or settings.radius or settings.element_order
    if (
        len(order) < stream.format.inputs
        and stream.array.layout.kind != "custom"
        and not (settings.lists_positions or settings.response)
    ):
        if (layout_is_known or stream.array.layout.kind == "uca") and not resized:
            places = stream.array.layout.positions(stream.format.inputs)
            stream = stream.with_array(layout=Layout.listing(places, stream.array.layout.in_metres))
        elif settings.array == "uca" or settings.radius or max(order) - min(order) >= len(order):
            warn(
                f"the {len(order)} mapped channels are taken as evenly spaced: if an antenna "
                "is only left out, list the others' positions with --array FILE",
            )

    def picked(known: tuple[T, ...]) -> tuple[T, ...]:
        """Returns the values of the channels that the map picks, in its order."""
        return tuple(known[k] for k in order) if len(known) == stream.format.inputs else known

    layout = stream.array.layout
    response = stream.array.measured_response
    return (
        stream.with_pending(channel_map=order)
        .with_array(
            response=response.subset(order) if response else stream.array.response,
            phases_deg=picked(stream.array.phases_deg),
            delays_samples=picked(stream.array.delays_samples),
            layout=replace(layout, points=picked(layout.points), heights=picked(layout.heights)),
        )
        .with_format(delays_removed=picked(stream.format.delays_removed))
    )


def _among_the_inputs(
    order: tuple[int, ...] | None, stream: Stream, warn: Callable[[str], None]
) -> tuple[int, ...] | None:
    """Returns the channel map in terms of this stream's inputs.

    A map counts the radio's channels, so that one settings file serves its recordings too.
    """
    if not order:
        return None
    if not (recorded := stream.radio_channels):
        warn(
            "this recording does not say whether its channels were mapped: if they were, drop "
            "--channel-map"
        )
    if recorded in ((), tuple(range(stream.format.inputs))):
        return order
    if lacking := [channel for channel in order if channel not in recorded]:
        raise InputError(
            f"--channel-map names channel {lacking[0]}, but only the radio's "
            f"{','.join(map(str, recorded))} were kept: choose among those"
        )
    return None if order == recorded else tuple(map(recorded.index, order))


def chosen_layout(stream: Stream, settings: Settings) -> Layout:
    """Returns a line or a circle, from the settings and whatever they leave to the source."""
    layout = stream.array.layout
    kind = settings.array or ("uca" if settings.radius else layout.kind)
    if kind == "custom" and (settings.spacing or settings.element_order):
        raise InputError(
            "the capture lists its elements' positions: add --array ula to replace them"
        )
    if kind == "ula" and settings.radius:
        raise InputError("a line has no radius: use --spacing, or --array uca")
    size = settings.radius or settings.spacing
    if size is None and kind != layout.kind:
        size = Length(0.5, False)
    if size and kind == "uca" and not settings.radius:
        size = Length(size.value / (2 * math.sin(math.pi / stream.elements)), size.in_metres)
    if size:
        layout = Layout("uca" if kind == "uca" else "ula", *size, layout.left_to_right)
    if settings.element_order:
        layout = replace(layout, left_to_right=settings.element_order == "left-to-right")
    return stream.array.layout if is_another_ring(layout, stream.array.layout) else layout
