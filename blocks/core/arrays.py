"""Names for the types of arrays. Those with a shape also tell `kernels.jit` what to compile for."""

from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Floats = NDArray[np.float64]

Vector = Annotated[Floats, "float64[::1]"]
Matrix = Annotated[Floats, "float64[:, ::1]"]
Cube = Annotated[Floats, "float64[:, :, ::1]"]
ComplexVector = Annotated[Array, "complex128[::1]"]
ComplexMatrix = Annotated[Array, "complex128[:, ::1]"]
ComplexCube = Annotated[Array, "complex128[:, :, ::1]"]
Indices = Annotated[Array, "int64[::1]"]
