"""A map for Google Earth and the like."""

import html
from collections.abc import Sequence
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from pipeline.console import printable
from pipeline.sinks.maps.features import AREAS, Feature

# Opacity, blue, green, red
_COLOURS = {"fan": "28d16e0a", "mirror": "18808080", "ellipse": "502828c6", "route": "ff3d8015"}


def as_kml(features: Sequence[Feature]) -> bytes:
    root = Element("kml", xmlns="http://www.opengis.net/kml/2.2")
    document = SubElement(root, "Document")
    for kind, colour in _COLOURS.items():
        style = SubElement(document, "Style", id=kind)
        _add(style, "LineStyle", "color").text = colour if kind != "ellipse" else "ff" + colour[2:]
        _add(style, "PolyStyle", "color").text = colour
    for feature in features:
        mark, name = SubElement(document, "Placemark"), printable(feature.name)
        # Viewers take a name with tags in it for HTML, even once the XML is parsed.
        _add(mark, "name").text = html.escape(name, quote=False) if "<" in name else name
        if feature.kind in _COLOURS:
            _add(mark, "styleUrl").text = f"#{feature.kind}"
        data = SubElement(mark, "ExtendedData")
        for key, value in ({"kind": feature.kind} | (feature.properties or {})).items():
            text = (
                ";".join(value) if isinstance(value, list) else "" if value is None else str(value)
            )
            _add(SubElement(data, "Data", name=key), "value").text = text
        shape: tuple[str, ...] = ("LineString",) if feature.positions[1:] else ("Point",)
        shape = ("Polygon", "outerBoundaryIs", "LinearRing") if feature.kind in AREAS else shape
        points = (f"{east:.7f},{north:.7f}" for north, east in feature.positions)
        _add(mark, *shape, "coordinates").text = " ".join(points)
    indent(root)
    return bytes(tostring(root, "utf-8", xml_declaration=True))


def _add(parent: Element, *tags: str) -> Element:
    for tag in tags:
        parent = SubElement(parent, tag)
    return parent
