"""A map for Google Earth and the like."""

import html
from collections.abc import Sequence
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from pipeline.console import printable
from pipeline.maps.features import AREAS, Feature

_OPACITIES = {"fan": 0.2, "mirror": 0.08, "ellipse": 0.3}
_ROUTE_COLOUR = "#15803d"
_OUTDATED_SHARE = 0.3


def as_kml(features: Sequence[Feature]) -> bytes:
    """Returns the features as a KML document.

    Each frequency has a folder, and each bearing and fix a time, for the viewer to filter by.
    """
    root = Element("kml", xmlns="http://www.opengis.net/kml/2.2")
    document = SubElement(root, "Document")
    folders: dict[str | None, Element] = {None: document}
    for feature in features:
        if feature.channel not in folders:
            folders[feature.channel] = SubElement(document, "Folder")
            _add(folders[feature.channel], "name").text = feature.channel
        _add_mark(SubElement(folders[feature.channel], "Placemark"), feature)
    indent(root)
    return bytes(tostring(root, "utf-8", xml_declaration=True))


def _add_mark(mark: Element, feature: Feature) -> None:
    about = {"kind": feature.kind} | (feature.properties or {})
    _add(mark, "name").text = _as_text(feature.name)
    if about.get("time"):
        _add(mark, "TimeStamp", "when").text = about["time"]
    if colour := _ROUTE_COLOUR if feature.kind == "route" else feature.colour:
        style = SubElement(mark, "Style")
        share = _OUTDATED_SHARE if feature.is_outdated else 1.0
        filled = share * _OPACITIES.get(feature.kind, 1.0)
        for part, opacity in (("IconStyle", share), ("LineStyle", share), ("PolyStyle", filled)):
            text = f"{round(255 * opacity):02x}{colour[5:]}{colour[3:5]}{colour[1:3]}"
            _add(style, part, "color").text = text
    data = SubElement(mark, "ExtendedData")
    for key, value in about.items():
        _add(SubElement(data, "Data", name=key), "value").text = _as_text(value)
    shape: tuple[str, ...] = ("LineString",) if feature.positions[1:] else ("Point",)
    shape = ("Polygon", "outerBoundaryIs", "LinearRing") if feature.kind in AREAS else shape
    points = (f"{east:.7f},{north:.7f}" for north, east in feature.positions)
    _add(mark, *shape, "coordinates").text = " ".join(points)


def _as_text(value: object) -> str:
    """Viewers take text with tags in it for HTML, even once the XML is parsed."""
    if isinstance(value, dict):
        value = [f"{name}={each}" for name, each in value.items()]
    text = ";".join(value) if isinstance(value, list) else "" if value is None else str(value)
    return html.escape(printable(text), quote=False) if "<" in text else printable(text)


def _add(parent: Element, *tags: str) -> Element:
    for tag in tags:
        parent = SubElement(parent, tag)
    return parent
