"""A hunt from the samples up: three masts, each aimed a little off, hear a weak transmitter."""

import time
from collections.abc import Iterator

from blocks.core.messages import Bearings
from blocks.core.record import Bearing
from blocks.places.geodesy import between, travelled
from pipeline.description.describer import Describer
from pipeline.graph.pipeline import Pipeline
from pipeline.settings.load import load_settings
from pipeline.sources.opening import open_live

TRUTH = 50.1234, -5.4321
_MASTS = (  # the azimuth and the range from the transmitter, the heading, and its error
    ("north mast", 350, 6000, 120, 0.9),
    ("harbour", 110, 8000, 0, -1.2),
    ("hill", 235, 4500, 275, 0.4),
)
_SCENE = {"array": "uca", "elements": 5, "radius": "27cm", "frequency": "433.92M", "waveform": "fm"}
_SCENE |= {"true_snr_db": -8, "sample_rate": "100k", "window": "100ms", "duration": 3}


def hunt() -> Iterator[tuple[float | None, Bearing]]:
    began_s = time.time()
    for seed, (name, azimuth_deg, range_m, heading_deg, error_deg) in enumerate(_MASTS):
        north, east = place = travelled(TRUTH, azimuth_deg, range_m)
        site = {"station_id": name, "latitude": north, "longitude": east, "heading": heading_deg}
        scene = {"true_bearing": between(place, TRUTH)[0] - heading_deg - error_deg, "seed": seed}
        describer = Describer(load_settings(_SCENE | site | scene | {"realtime": False}))
        with Pipeline(open_live("synthetic", describer), describer, is_threaded=False) as run:
            for message in run:
                if isinstance(message, Bearings):
                    yield from ((began_s + each.sample / 1e5, each) for each in message.records)
