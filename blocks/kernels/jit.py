"""The decorators that compile functions with numba, and the options that they all share.

@kernel         a short step, which other kernels call by its address
@lean_kernel    the same, for one that neither makes nor returns an array
@bulk_kernel    a pass over a chunk, which releases the GIL
@helper         a function that is copied into each kernel that calls it. Python can call it too.
@array_helper   the same, for one that makes or returns an array
@intrinsic      a function that emits LLVM code in place of its call
"""

import contextlib
from collections.abc import Callable
from types import ModuleType
from typing import Any, TypeVar, cast

import numba
from numba.core.codegen import get_host_cpu_features

from blocks.kernels.cache import KernelCache
from blocks.kernels.linking import Kernel, Linked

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
    """Returns whether kernels may use this feature of the CPU. numba's settings can forbid it."""
    features = numba.config.CPU_FEATURES
    if features is None:
        features = get_host_cpu_features()
    return f"+{feature}" in features.split(",")


def _compile(function: F, *, nogil: bool, has_arrays: bool = True) -> F:
    compiled = numba.njit(nogil=nogil, _nrt=has_arrays, **_OPTIONS)(function)
    with contextlib.suppress(RuntimeError):  # no cache folder is writable
        compiled._cache = KernelCache(function)
    return cast(F, compiled)


def kernels_in(*modules: ModuleType) -> list[Kernel]:
    """Returns every `@kernel` that the modules define, in their order."""
    return [
        value
        for module in modules
        for value in vars(module).values()
        if isinstance(value, Kernel) and value.__module__ == module.__name__
    ]


def bulk_kernel(function: F) -> F:
    """Compiles a pass over a chunk. It releases the GIL, so blocks run side by side."""
    compiled: Any = _compile(function, nogil=True)
    compiled.__class__ = Linked
    return cast(F, compiled)


def kernel(function: F) -> F:
    """Compiles a step of microseconds, for which handing over the GIL would cost more."""
    compiled: Any = _compile(function, nogil=False)
    compiled.__class__ = Kernel
    return cast(F, compiled)


def lean_kernel(function: F) -> F:
    """Compiles a kernel that, like a `helper`, neither makes nor returns an array."""
    compiled: Any = _compile(function, nogil=False, has_arrays=False)
    compiled.__class__ = Kernel
    return cast(F, compiled)


def intrinsic(function: Callable[..., Any]) -> Callable[..., Any]:
    """Declares a function that emits LLVM code in place of its call."""
    return cast(Callable[..., Any], numba.extending.intrinsic(function))


def helper(function: F) -> F:
    """Declares a function that is compiled into each kernel that calls it.

    It counts no references to arrays, which would cost more than a short loop. So it may not
    make or return one, nor be given one back by a call.
    """
    return cast(F, numba.extending.register_jitable(_nrt=False, **_OPTIONS)(function))


def array_helper(function: F) -> F:
    """Declares a helper that may make or return arrays."""
    return cast(F, numba.extending.register_jitable(_nrt=True, **_OPTIONS)(function))
