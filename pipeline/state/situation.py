"""What a page's map is drawn from."""

from collections.abc import Sequence
from typing import NamedTuple

from pipeline.maps.chart import Chart
from pipeline.maps.features import Feature


class StationStatus(NamedTuple):
    """A station, and the age of the last word from it."""

    name: str
    age_s: float | None
    trouble: str | None


class Situation(NamedTuple):
    chart: Chart
    stations: Sequence[StationStatus] = ()
    """Only of those that are live."""
    own: Sequence[Feature] | None = None
    """On a station's own map: its route and its mark, which need no bearing."""
    cautions: Sequence[str] = ()
