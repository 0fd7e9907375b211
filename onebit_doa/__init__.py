"""Direction finding from the sign of each sample.

>>> for record in onebit_doa.estimate(samples, window=4096):
...     print(record.bearing_deg, record.ci95_deg)
"""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.2.0"
__all__ = [
    "Bearing",
    "Bound",
    "Calibration",
    "InputError",
    "RunError",
    "bound",
    "calibrate",
    "estimate",
    "stream",
    "to_columns",
]

if TYPE_CHECKING:
    from blocks.core.errors import InputError, RunError
    from blocks.core.record import Bearing
    from blocks.estimation.weights.bounds import Bound
    from onebit_doa.api import bound, calibrate, estimate, stream, to_columns
    from pipeline.settings.calibration import Calibration
else:

    def __getattr__(name: str) -> Any:
        # Lazy, so that the command can set up signals and BLAS before NumPy loads.
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return globals().setdefault(name, getattr(importlib.import_module("onebit_doa.api"), name))


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
