"""How kernels are compiled and cached."""

import hashlib
import inspect
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core.codegen import get_host_cpu_features

F = TypeVar("F", bound=Callable[..., Any])

# Sums may be reordered so that they vectorise; NaN and infinity keep their meaning.
_OPTIONS: dict[str, Any] = {
    "fastmath": {"reassoc", "contract", "nsz", "arcp"},
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
    # Each caller optimises its own copy of a callee, and the copies round differently. A call would
    # reach whichever was loaded first, so records would depend on what a process had run before.
    "forceinline": True,
}


def target_has(feature: str) -> bool:
    """Of the CPU that kernels are compiled for, which numba's settings may make a plainer one."""
    features = numba.config.CPU_FEATURES
    return f"+{feature}" in (get_host_cpu_features() if features is None else features).split(",")


@cache
def _source_digest(folder: Path) -> str:
    sources = (path.read_bytes() for path in sorted(folder.glob("*.py")))
    return hashlib.sha256(b"".join(sources)).hexdigest()[:8]


def _compile(function: F, *, nogil: bool) -> F:
    # numba's cache misses edits to callees in other files, so the folder's digest joins the key.
    function.__qualname__ += "_" + _source_digest(Path(inspect.getfile(function)).parent)
    try:
        return cast(F, numba.njit(cache=True, nogil=nogil, **_OPTIONS)(function))
    except RuntimeError:  # no cache folder is writable
        return cast(F, numba.njit(nogil=nogil, **_OPTIONS)(function))


def bulk_kernel(function: F) -> F:
    """Compile a pass over a chunk. It releases the GIL, so blocks run side by side."""
    return _compile(function, nogil=True)


def kernel(function: F) -> F:
    """Compile a step of microseconds, for which handing over the GIL would cost more."""
    return _compile(function, nogil=False)


def intrinsic(function: Callable[..., Any]) -> Callable[..., Any]:
    """Declare a function that emits LLVM code in place of its call."""
    return cast(Callable[..., Any], numba.extending.intrinsic(function))


def helper(function: F) -> F:
    """Compile a function that only kernels call."""
    return cast(F, numba.extending.register_jitable(**_OPTIONS)(function))
