"""Direction finding from the sign of each sample.

>>> for record in onebit_doa.estimate(samples, window=4096):
...     print(record.bearing_deg, record.ci95_deg)
"""

import importlib
import sys
from typing import TYPE_CHECKING, Any

if sys.platform == "win32":
    # An ImportError would come with a traceback, which buries the remedy.
    raise SystemExit("onebit-doa does not run on Windows itself: install it under WSL")

__version__ = "0.2.0"
__all__ = [
    "Bearing",
    "Bound",
    "Calibration",
    "InputError",
    "Model",
    "RunError",
    "bound",
    "calibrate",
    "covariance",
    "estimate",
    "model",
    "read",
    "simulate",
    "stream",
    "to_columns",
]

if TYPE_CHECKING:
    from blocks.core.errors import InputError, RunError
    from blocks.core.record import Bearing
    from blocks.estimation.weights.bounds import Bound
    from blocks.estimation.weights.unfolded import Model
    from onebit_doa.api import calibrate, covariance, estimate, read, simulate, stream, to_columns
    from onebit_doa.theory import bound, model
    from pipeline.settings.calibration import Calibration
else:

    def __getattr__(name: str) -> Any:
        # Lazy, so that the command can set up signals and BLAS before NumPy loads.
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        module = "theory" if name.lower() in ("bound", "model") else "api"
        found = getattr(importlib.import_module(f"onebit_doa.{module}"), name)
        return globals().setdefault(name, found)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
