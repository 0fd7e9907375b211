"""The bound for the array that the settings describe."""

from blocks.core.errors import InputError
from blocks.core.stream import Stream
from blocks.theory.bounds import Bound, compute_bound
from pipeline.blas import one_blas_thread
from pipeline.description.describer import Describer
from pipeline.settings import Settings


def bound_for(settings: Settings) -> Bound:
    describer = Describer(settings)
    if describer.channels is None:
        raise InputError("the bound needs the size of the array: add --elements")
    stream = describer.describe(Stream(0, describer.channels))
    with one_blas_thread():
        return compute_bound(
            stream.geometry, settings.bearing, settings.snr_db, stream.analysis.window
        )
