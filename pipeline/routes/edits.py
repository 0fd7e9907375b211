"""Completes what was edited on a page, from the settings that run when it is applied.

So a page sends only its own edit, and cannot undo another client's with an old copy of the rest.
"""

from collections.abc import Mapping

from blocks.core.errors import InputError
from pipeline.settings import Settings, units
from pipeline.settings.load import changed
from pipeline.settings.units import Span

CHANNEL_EDITS = ("add_channel", "remove_channel")
_OFFSETS = "channel_offset"
_WIDTHS = "channel_bandwidth"
_USUAL_WIDTH_HZ = 12_500.0
_USUAL_WINDOW = "200ms"
_STEPS_IN_A_CHANNEL = 5


class Editor:
    def __init__(self) -> None:
        self._set_aside: dict[str, object] = {_OFFSETS: [], _WIDTHS: []}
        """The channels from before the survey."""

    def completed(self, asked: Mapping[str, object], now: Settings) -> dict[str, object]:
        """Returns the change of settings that a page's edit stands for.

        It takes settings, and also `add_channel` or `remove_channel` with an offset.
        """
        edits = dict(asked)
        added_hz, removed_hz = (_offset_hz(edits.pop(name, None)) for name in CHANNEL_EDITS)
        edits |= {"survey": False} if added_hz is not None and now.survey else {}
        edits = self._about_the_survey(edits, now) | edits
        if (added_hz, removed_hz) != (None, None):
            edits |= _listed(changed(now, edits), added_hz, removed_hz)
        new = changed(now, edits)
        if not (new.survey or new.channel_offset):
            return {_WIDTHS: None} | edits if _OFFSETS in edits else edits
        if not new.channel_bandwidth:
            edits[_WIDTHS] = (now.channel_bandwidth or [_USUAL_WIDTH_HZ])[0]
        is_a_time = isinstance(new.window, Span) and new.window.in_seconds
        if not (now.channel_bandwidth or is_a_time or "window" in edits):
            edits |= {
                "window": _USUAL_WINDOW,
                "hop": None,
            }  # snapshots of a channel last far longer
        return edits

    def _about_the_survey(self, edits: dict[str, object], now: Settings) -> dict[str, object]:
        if (is_survey := changed(now, edits).survey) == now.survey:
            return {}
        if not is_survey:
            return self._set_aside if _OFFSETS not in edits else {}
        self._set_aside = {name: [*(getattr(now, name) or ())] for name in (_OFFSETS, _WIDTHS)}
        return {_OFFSETS: None, _WIDTHS: (now.channel_bandwidth or [None])[0]}


def _offset_hz(given: object) -> float | None:
    try:
        return None if given is None else units.offset_hertz(str(given))
    except ValueError as error:
        raise InputError(f"a channel's offset is {error}") from None


def _listed(now: Settings, added_hz: float | None, removed_hz: float | None) -> dict[str, object]:
    if now.survey:
        raise InputError("a survey has no list of channels: end it first")
    offsets_hz = now.channel_offset or (0.0,)
    widths_hz = now.channel_bandwidth or ()
    channels = [*zip(offsets_hz, widths_hz * len(offsets_hz), strict=False)]
    if added_hz is not None:
        width_hz = (widths_hz or [_USUAL_WIDTH_HZ])[-1]
        step_hz = width_hz / _STEPS_IN_A_CHANNEL
        channels = [*dict.fromkeys([*channels, (round(added_hz / step_hz) * step_hz, width_hz)])]
    channels = [each for each in channels if each[0] != removed_hz]
    widths = [width_hz for _, width_hz in channels]
    offsets = [offset_hz for offset_hz, _ in channels]
    return {_OFFSETS: offsets, _WIDTHS: widths if len({*widths}) > 1 else widths[:1]}
