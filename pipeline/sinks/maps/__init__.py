"""Stations, bearings and fixes as shapes, and those as GeoJSON, KML or a figure."""
