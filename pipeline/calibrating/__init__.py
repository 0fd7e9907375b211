"""Makes a calibration from a splitter's or pilots' captures."""
