"""Direction finding from the sign of each sample.

>>> for record in onebit_doa.estimate(samples, window=4096):
...     print(record.bearing_deg, record.ci95_deg)
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from onebit_doa.api import Bearing, Bound, InputError, RunError, bound, estimate, stream

__version__ = "0.1.0"
__all__ = ["Bearing", "Bound", "InputError", "RunError", "bound", "estimate", "stream"]


def __getattr__(name: str) -> Any:
    # Lazy, so that the command can set up signals and BLAS before NumPy loads.
    if name in __all__:
        return getattr(importlib.import_module("onebit_doa.api"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
