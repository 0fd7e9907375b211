"""Several emitters against time, and in the sky."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from blocks.core.arrays import Floats
from blocks.core.record import HARMLESS_FLAGS, Bearing
from blocks.core.stream import Stream

_MOST_NAMED = 20


def values_of(records: Sequence[Bearing], *fields: str) -> list[Floats]:
    """Returns each named field of the records as an array, with NaN where it is not known."""
    return [np.array([getattr(record, field) for record in records], float) for field in fields]


def are_doubtful(records: Sequence[Bearing]) -> Any:
    return np.array([bool(set(record.flags) - HARMLESS_FLAGS) for record in records], bool)


def track_of(records: Sequence[Bearing]) -> Floats:
    """Returns the track's angles, with NaN where its line must break: at a gap or a wrap."""
    (track,) = values_of(records, "track_deg")
    apart = np.array([bool(record.file) or "gap" in record.flags for record in records], bool)
    track[apart | (np.abs(np.diff(track, prepend=track[:1])) > 90)] = np.nan
    return track


def _by_emitter(records: Sequence[Bearing]) -> list[tuple[str, str | None, list[Bearing]]]:
    """Returns a colour, a name and the records of each. Only those heard longest are named."""
    heard: dict[object, list[Bearing]] = defaultdict(list)
    for record in records:
        if record.detected:
            heard[record.file, record.emitter_id].append(record)
    ranked = sorted(heard.values(), key=lambda own: -len(own))
    named = [
        (f"C{rank}", None if own[0].emitter_id is None else f"#{own[0].emitter_id}", own)
        for rank, own in enumerate(ranked[:_MOST_NAMED])
    ]
    rest = [record for own in ranked[_MOST_NAMED:] for record in own]
    return [*named, ("0.6", None, rest)] if rest else named


def draw_emitters(figure: Any, records: Sequence[Bearing], stream: Stream) -> None:
    rows = [("bearing_deg", "ci95_deg", "Bearing (°)"), ("snr_db", "", "SNR (dB)")]
    if stream.analysis.elevation_deg:
        rows.insert(1, ("elevation_deg", "elevation_ci95_deg", "Elevation (°)"))
    all_axes = figure.subplots(
        len(rows), sharex=True, height_ratios=[3, 2, 1] if rows[2:] else [3, 1]
    )
    files = list(dict.fromkeys(record.file for record in records if record.file))
    for colour, name, own in _by_emitter(records):
        starts, lengths = values_of(own, "sample", "snapshots")
        at = (starts + lengths / 2) / (stream.format.sample_rate_hz or 1)
        doubtful = are_doubtful(own)
        at = np.array([files.index(record.file or "") for record in own]) if files else at
        for axes, (field, width_field, _) in zip(all_axes, rows, strict=True):
            (values,) = values_of(own, field)
            if width_field:
                (widths,) = values_of(own, width_field)
                axes.vlines(at, values - widths, values + widths, color=colour, alpha=0.3)
            axes.plot(at[~doubtful], values[~doubtful], ".", color=colour, ms=4, label=name)
            axes.plot(at[doubtful], values[doubtful], "x", color=colour, ms=4)
        if name:
            all_axes[0].plot(at, track_of(own), color=colour, linewidth=1)
    for axes, (*_, title) in zip(all_axes, rows, strict=True):
        axes.set_ylabel(title)
        axes.grid(alpha=0.3)
    all_axes[-1].set_xlabel(
        "File" if files else "Time (s)" if stream.format.sample_rate_hz else "Snapshot"
    )
    if all_axes[0].get_legend_handles_labels()[0]:
        all_axes[0].legend(fontsize="small", ncols=2, title="× is flagged", title_fontsize="small")


def draw_sky(figure: Any, records: Sequence[Bearing], stream: Stream) -> None:
    """As on a map: the zenith in the middle, and bearings clockwise from the top."""
    low, high = stream.analysis.elevation_deg or (0, 90)
    axes = figure.add_subplot(projection="polar", theta_offset=np.pi / 2, theta_direction=-1)
    axes.set_rlim(90, min(low, 0))
    rings = [ring for ring in range(60, -90, -30) if ring >= min(low, 0)]
    axes.set_rgrids(rings, [f"{ring}°" for ring in rings], angle=202.5, color="0.4")
    turn = np.linspace(0, 2 * np.pi, 181)
    for outside in ((min(low, 0), low), (high, 90)):
        axes.fill_between(turn, *outside, color="0.92", linewidth=0)
    for colour, name, own in _by_emitter(records):
        bearing, across, up, rise = values_of(
            own, "bearing_deg", "ci95_deg", "elevation_deg", "elevation_ci95_deg"
        )
        angles = np.radians(bearing)
        doubtful = are_doubtful(own)
        axes.plot(angles[~doubtful], up[~doubtful], "o", color=colour, ms=4)
        axes.plot(angles[doubtful], up[doubtful], "x", color=colour, ms=5)
        arc = angles[-1] + np.radians(across[-1]) * np.linspace(-1, 1, 61)
        ends = np.clip([up[-1] - rise[-1], up[-1] + rise[-1]], low, high)
        axes.fill_between(arc, *ends, color=colour, alpha=0.2, linewidth=0)
        axes.annotate(name or "", (angles[-1], up[-1]), (5, 4), textcoords="offset points", size=8)
    axes.set_xlabel("Shaded: each emitter's last 95% intervals. × is flagged.", size="small")
