"""A map in kilometres, with north up."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from blocks.places.geodesy import frames_at, seen_from
from pipeline.console import printable
from pipeline.maps.features import AREAS, Feature

_STYLES: dict[str, dict[str, Any]] = {
    "fan": {"alpha": 0.12, "linewidth": 0, "label": "bearing, 95%"},
    "mirror": {"alpha": 0.04, "linewidth": 0, "label": "its mirror image"},
    "ellipse": {"alpha": 0.45, "label": "fix, 95%"},
    "route": {"color": "C2", "label": "route"},
    "station": {"color": "k", "marker": "^", "linestyle": "", "label": "station"},
    "fix": {"color": "k", "marker": "+", "linestyle": ""},
    "truth": {"color": "k", "marker": "x", "linestyle": "", "label": "truth"},
}
_MOST_NAMES = 30


def _style_of(feature: Feature) -> dict[str, Any]:
    outdated = {"alpha": 0.15, "fill": False} if feature.kind in AREAS else {"alpha": 0.25}
    return (
        {"color": feature.colour}
        | _STYLES[feature.kind]
        | (outdated if feature.is_outdated else {})
    )


def draw_map(figure: Any, features: Sequence[Feature]) -> None:
    warnings.filterwarnings("ignore", "Glyph .* missing")  # a name may be in any script
    axes = figure.subplots()
    anchors = [each for each in features if each.kind not in ("fan", "mirror")]
    origin = next((each for each in anchors if each.kind == "fix"), anchors[-1]).positions[0]
    here = frames_at(*origin)
    shown = []
    names = 0
    for feature in features:
        points = frames_at(*np.transpose(feature.positions)).point
        east, north = (metres[:, 0] / 1e3 for metres in seen_from(here, points))
        (axes.fill if feature.kind in AREAS else axes.plot)(east, north, **_style_of(feature))
        if feature.kind not in ("fan", "mirror"):
            shown.append(np.c_[east, north])
        is_named = feature.kind in ("station", "fix") and not feature.is_outdated
        if is_named and (names := names + 1) <= _MOST_NAMES:
            where = {"xytext": (6, 6), "textcoords": "offset points"}
            axes.annotate(
                printable(feature.name)[:40], (east[0], north[0]), parse_math=False, **where
            )
    low = np.vstack(shown).min(axis=0)
    high = np.vstack(shown).max(axis=0)
    half_km = 0.6 * max(high - low) or 10
    (x, y) = (low + high) / 2
    (handles, labels) = axes.get_legend_handles_labels()
    axes.set(xlim=(x - 1.4 * half_km, x + 1.4 * half_km), ylim=(y - half_km, y + half_km), aspect=1)
    axes.set(xlabel=f"km east of {origin[0]:.5f}°, {origin[1]:.5f}°", ylabel="km north")
    arrow = {"xycoords": "axes fraction", "ha": "center", "arrowprops": {"arrowstyle": "->"}}
    axes.annotate("N", (0.04, 0.97), (0.04, 0.87), **arrow)
    key = dict(zip(labels, handles, strict=True))
    axes.legend(key.values(), key.keys(), fontsize="small", loc="lower right")
    axes.grid(alpha=0.3)
