"""An alert in one line, under the names that chat services read."""

import json
import re
from typing import Any

from blocks.core.budget import NO_DIRECTION_DEG
from pipeline.console import printable

_UNSEEN_BREAK = "\N{ZERO WIDTH SPACE}"
# Slack's <!channel> and links, Discord's and Mattermost's @names, and Markdown of all three
_MARKUP = str.maketrans("<>&*_~`|[]\\", "‹›＆∗＿∼ʼ¦［］⧵")
_BEGINS_A_LINK = re.compile(r"[@#]|:(?=[/\w]+:|//)|\.(?=[^\W\d]{2})")


def with_summary(message: str) -> str:
    """Returns the JSON message with `text` and `content` added."""
    fields = json.loads(message)
    line = _summary_of(fields)
    added = {"text": line, "content": line, "allowed_mentions": {"parse": []}}
    return json.dumps(fields | added, ensure_ascii=False, separators=(",", ":"))


def _summary_of(fields: dict[str, Any]) -> str:
    head = f"Alert {_as_text(fields['alert'])}"
    if station := fields.get("station"):
        head += f" at {_as_text(station)}"
    if fields.get("test"):
        return f"{head}: this is a test"
    if since := fields.get("silent_since"):
        return f"{head}: the station has been silent since {_time(since)}"
    if "bearing_deg" not in fields:
        return head
    label = fields.get("label")
    facts = [_as_text(label) if label else f"emitter {fields.get('emitter_id')}"]
    if frequency_hz := fields.get("frequency_hz"):
        facts.append(f"on {frequency_hz / 1e6:.9g} MHz")
    what = " ".join([*facts, _direction(fields)])
    return f"{head}: {what}, SNR {fields['peak_snr_db']:.0f} dB, from {_time(fields['start'])}"


def _direction(fields: dict[str, Any]) -> str:
    kind = "bearing"
    width_deg = fields["ci95_deg"]
    if fields.get("azimuth_deg") is not None:
        kind = "azimuth"
        width_deg = fields["azimuth_ci95_deg"]
    if width_deg >= NO_DIRECTION_DEG:
        return "in an unknown direction"
    text = f"at {kind} {fields[kind + '_deg']:.1f}°"
    if (mirror_deg := fields.get("mirror_azimuth_deg")) is not None:
        text += f" or {mirror_deg:.1f}°"
    return f"{text} ± {max(0.1, width_deg):.1f}°"


def _time(iso: str) -> str:
    return f"{iso[:10]} {iso[11:19]} UTC"


def _as_text(name: str) -> str:
    """Returns a user's words so that no service takes them for markup, a link or a mention.

    The services share no way of escaping, so each mark becomes a look-alike, or is parted from
    what follows it. The message's own fields keep the exact words.
    """
    return _BEGINS_A_LINK.sub(
        lambda mark: mark[0] + _UNSEEN_BREAK, printable(name).translate(_MARKUP)
    )
