"""Figures of a replay and of the bound."""

import itertools
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from blocks.core.errors import InputError
from blocks.core.messages import Bearings, Message
from blocks.core.record import Bearing
from blocks.core.stream import Stream
from blocks.estimation.weights.bounds import Bound
from pipeline.console import printable
from pipeline.files import check_writable, replacing
from pipeline.plots.band import draw_band
from pipeline.plots.emitters import are_doubtful, draw_emitters, draw_sky, track_of, values_of
from pipeline.sinks import Sink

_MOST_POINTS = 20_000
_AXIS_TITLES = {
    "snr_db": "SNR per element (dB)",
    "bearing_deg": "Bearing (°)",
    "elevation_deg": "Elevation (°)",
    "elements": "Elements",
    "window": "Snapshots",
}
_LABELS = {
    "snr_db": "{:g} dB",
    "bearing_deg": "{:g}°",
    "elevation_deg": "{:g}° up",
    "elements": "K = {}",
    "window": "N = {}",
}


def new_figure(path: Path, force: bool, inputs: Iterable[Path]) -> Any:
    """Returns an empty figure. Made before the work, so that a mistake costs nothing."""
    if path.suffix.lower() not in (".png", ".svg", ".pdf", ".jpg"):
        raise InputError(f"cannot tell what to draw {path} as: end it in .png, .svg or .pdf")
    check_writable(path, force, inputs)
    try:
        from matplotlib.figure import Figure
    except ImportError:
        raise InputError("--plot needs the plot extra: run `pip install matplotlib`") from None
    return Figure(figsize=(9, 6), dpi=110, layout="constrained")


def save_figure(figure: Any, path: Path) -> None:
    with replacing(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower())


def draw_bounds(figure: Any, bounds: Sequence[Bound], quantity: str) -> None:
    """Against whatever has the most values, with a curve for each choice of the rest."""
    counts = {
        field: len({getattr(bound, field) for bound in bounds} - {None}) for field in _AXIS_TITLES
    }
    first = [bound for bound in bounds if not bound.source]
    across = max(counts, key=lambda field: len({getattr(bound, field) for bound in first}))
    varied = [field for field in counts if field != across and counts[field] > 1]
    curves: dict[str, list[Bound]] = {}
    for bound in bounds:
        curves.setdefault(
            ", ".join(_LABELS[field].format(getattr(bound, field)) for field in varied), []
        ).append(bound)
    panels = {"accuracy": ("pcrlb_deg", "√PCRLB (°)"), "loss": ("loss_db", "1-bit loss (dB)")}
    shown = [panel for name, panel in panels.items() if quantity in (name, "both")]
    all_axes = figure.subplots(len(shown), sharex=True, squeeze=False)[:, 0]
    for axes, (field, title) in zip(all_axes, shown, strict=True):
        for label, curve in curves.items():
            values = np.array(
                [(getattr(bound, across), getattr(bound, field)) for bound in curve], float
            )
            (line,) = axes.plot(*values.T, marker="." if len(curve) < 20 else "", label=label)
            if field == "pcrlb_deg" and counts["elevation_deg"]:
                up = [bound.elevation_pcrlb_deg for bound in curve]
                axes.plot(values[:, 0], up, "--", color=line.get_color())
                title = "√PCRLB (°), dashed for elevation"
        axes.set(ylabel=title, yscale="log" if field == "pcrlb_deg" else "linear")
        axes.grid(which="both", alpha=0.3)
    all_axes[-1].set(xlabel=_AXIS_TITLES[across], xscale="log" if across == "window" else "linear")
    fixed = [
        _LABELS[field].format(getattr(bounds[0], field)) for field in counts if counts[field] == 1
    ]
    all_axes[0].set_title(", ".join(fixed))
    if varied:
        all_axes[0].legend(ncols=1 + len(curves) // 7, fontsize="small")


class ReplayPlot(Sink):
    """Long replays are thinned evenly, by whole windows, so that memory stays bounded."""

    def __init__(self, path: Path, force: bool, title: str, inputs: Iterable[Path]) -> None:
        self._path = path
        self._figure = new_figure(path, force, inputs)
        self._title = title
        self._windows: list[list[Bearing]] = []
        self._gaps: list[tuple[int, int]] = []
        self._seen = 0
        self._kept = 0
        self._stride = 1
        self._end = 0
        self._stream: Stream | None = None

    def write(self, message: Message) -> None:
        assert isinstance(message, Bearings)
        self._stream = message.stream
        for sample, group in itertools.groupby(message.records, lambda record: record.sample):
            window = list(group)
            if "gap" in window[0].flags and len(self._gaps) < 1000:
                self._gaps.append((self._end, sample))
            if self._seen % self._stride == 0:
                self._windows.append(window)
                self._kept += len(window)
            self._seen = self._seen + 1
            self._end = sample + window[0].snapshots
            if self._kept >= _MOST_POINTS:
                self._windows = self._windows[::2]
                self._stride = 2 * self._stride
                self._kept = sum(map(len, self._windows))
        self._end = max([self._end, *message.spans])

    def finish(self) -> None:
        records = [record for window in self._windows for record in window]
        stream = self._stream
        if stream and stream.analysis.elevation_deg:
            self._figure.set_size_inches(7 if self._seen == 1 else 13, 6.5)
            sky, *others = [self._figure] if self._seen == 1 else self._figure.subfigures(1, 2)
            draw_sky(sky, records, stream)
        else:
            others = [self._figure]
        for figure in others:
            if stream and stream.format.has_several_channels:
                draw_band(figure, records, stream, self._stride, self._end)
            elif stream and (stream.analysis.elevation_deg or len(records) > len(self._windows)):
                draw_emitters(figure, records, stream)
            else:
                self._draw_bearings(records, stream.format.sample_rate_hz if stream else None)
        self._figure.suptitle(printable(self._title), parse_math=False)
        save_figure(self._figure, self._path)

    def _draw_bearings(self, records: list[Bearing], rate_hz: float | None) -> None:
        scale = 1 / (rate_hz or 1)
        top, bottom = self._figure.subplots(2, sharex=True, height_ratios=[3, 1])
        at = np.array([record.sample + record.snapshots / 2 for record in records]) * scale
        bearing, width, snr = values_of(records, "bearing_deg", "ci95_deg", "snr_db")
        if any(record.file for record in records):
            at = np.arange(len(records))
            self._gaps = []
        doubtful = are_doubtful(records)
        track = track_of(records)
        top.vlines(
            at, bearing - width, bearing + width, color="C0", alpha=0.35, label="95% interval"
        )
        top.plot(at[~doubtful], bearing[~doubtful], ".", color="C0", markersize=4, label="bearing")
        if doubtful.any():
            top.plot(
                at[doubtful], bearing[doubtful], "x", color="C3", markersize=4, label="flagged"
            )
        if np.isfinite(track).any():
            top.plot(at, track, color="C1", linewidth=1, label="track")
        bottom.plot(at, snr, ".", color="C2", markersize=4)
        for axes in (top, bottom):
            axes.grid(alpha=0.3)
            for index, (first, last) in enumerate(self._gaps):
                axes.axvspan(
                    first * scale,
                    last * scale,
                    color="0.5",
                    alpha=0.3,
                    label=None if index else "gap",
                )
        top.set_ylabel("Bearing (°)")
        top.legend(fontsize="small")
        unit = (
            "Record"
            if any(record.file for record in records)
            else "Time (s)"
            if rate_hz
            else "Snapshot"
        )
        bottom.set(ylabel="SNR (dB)", xlabel=unit)
