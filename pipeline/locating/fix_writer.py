"""Where fixes go: rows, a map file, or a figure."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path

from blocks.core.arrays import Array
from blocks.core.warn import WarnOnce
from blocks.places.locator import Fix, Locator
from pipeline.files import check_writable, replacing
from pipeline.maps import MAP_FILES
from pipeline.maps.chart import Chart
from pipeline.maps.features import features_of
from pipeline.maps.figure import draw_map
from pipeline.plots.replay import new_figure, save_figure
from pipeline.printing.rows import Column, RowWriter
from pipeline.settings import Settings

_MOST_MAPPED_LIVE = 200
_COLUMNS = [
    Column("time", "time (UTC)", 12),
    Column("frequency_hz", "MHz", 11, ".5f", 1e6),
    Column("latitude", "latitude°", 9, ".5f"),
    Column("longitude", "longitude°", 10, ".5f"),
    Column("major95_m", "±95% m", 7, ".0f"),
    Column("minor95_m", "by m", 6, ".0f"),
    Column("major_azimuth_deg", "along°", 6, ".0f"),
    Column("stations", "stations", 8, "d"),
    Column("bearings", "bearings", 8, "d"),
    Column("flags", "flags", 0),
]


class FixWriter:
    def __init__(self, settings: Settings, inputs: Iterable[Path], is_live: bool) -> None:
        inputs = [*inputs, *settings.files_read]
        output = Path(settings.output or "-")
        self._map_path = output if output.suffix.lower() in MAP_FILES else None
        if self._map_path:
            check_writable(output, settings.force, inputs)
        self._rows = RowWriter(
            replace(settings, output=None) if self._map_path else settings, _COLUMNS, inputs
        )
        self._plot_path = Path(settings.plot) if settings.plot else None
        self._figure = self._plot_path and new_figure(self._plot_path, settings.force, inputs)
        self._is_mapped = bool(self._map_path or settings.plot or settings.http)
        self._is_live = is_live
        self._kept: list[Fix] = []
        self._warn = WarnOnce(most=20)
        self.chart = Chart(span_s=settings.span)

    def open(self) -> None:
        self._rows.open()

    def write(self, fixes: Sequence[Fix]) -> None:
        self._rows.write(fixes)
        if self._is_mapped:
            self._keep(fixes)
        for fix in fixes:
            if fix.trouble:
                self._warn(fix.trouble, kind=(fix.frequency_hz, *fix.flags))

    def _keep(self, fixes: Sequence[Fix]) -> None:
        """Live, a row with no fix stays only until the next, and takes no fix's place."""
        if self._is_live:
            room = max(0, _MOST_MAPPED_LIVE - sum(fix.latitude is not None for fix in fixes))
            placed = [fix for fix in self._kept if fix.latitude is not None]
            self._kept = placed[max(0, len(placed) - room) :]
        self._kept += fixes

    def draw(
        self, observations: Array, locator: Locator, only: Sequence[Fix] | None = None
    ) -> None:
        """With the fixes that have been written, or `only` these."""
        self._rows.check_reader()
        if not self._is_mapped:
            return
        self.chart = replace(
            self.chart,
            observations=observations,
            names=locator.stations.names,
            fixes=list(self._kept) if only is None else only,
            solve=None if self.chart.span_s else locator.fixes,
        )
        if path := self._map_path:
            with replacing(path) as file:
                file.write(MAP_FILES[path.suffix.lower()](features_of(self.chart)))

    def finish(self) -> None:
        self._rows.leave_empty()
        if self._plot_path and (features := features_of(self.chart)):
            draw_map(self._figure, features)
            save_figure(self._figure, self._plot_path)

    def close(self) -> None:
        self._rows.close()
