"""Prints onebit_doa/typed.py, the keywords as a type checker needs them. See `make keywords`."""

from onebit_doa.keywords import BOUND, CALIBRATE, COVARIANCE, ESTIMATE, READ, SIMULATE, STREAM

_TYPED_HEAD = '''"""Written by `make keywords` from the settings. Do not edit."""

import os
from collections.abc import Sequence
from typing import Any, Literal, TypedDict

import numpy as np
from numpy.typing import ArrayLike

from pipeline.settings.calibration import Calibration

Number = float | np.number[Any] | str
Pair = Sequence[Number] | np.ndarray[Any, Any] | str
FilePath = str | os.PathLike[str]


class _Config(TypedDict, total=False):
    config: FilePath | None
'''


def typed_source() -> str:
    text, written = _TYPED_HEAD, {"_Config": set[str]()}
    functions = {"Bound": BOUND, "Estimate": ESTIMATE, "Stream": STREAM, "Calibrate": CALIBRATE}
    functions |= {"Simulate": SIMULATE, "Covariance": COVARIANCE, "Read": READ}
    for function, keywords in functions.items():
        base = [name for name, known in written.items() if known <= keywords.keys()][-1]
        text += f"\n\nclass {function}Keywords({base}, total=False):\n"
        for name, option in keywords.items():
            if name not in written[base]:
                text += f"    {name}: {option.kind.keyword_type} | None\n"
        written[f"{function}Keywords"] = set(keywords)
    return text


if __name__ == "__main__":
    print(typed_source(), end="")
