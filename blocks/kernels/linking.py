"""Lets one kernel call another by its address, as functions in a shared library do.

numba would copy each callee into its caller and optimise it again, at every level. That doubles
the time of a first run, and keeps two processes from sharing the work.
"""

import dis
import inspect
from collections.abc import Callable
from functools import cache, cached_property
from typing import Any, get_args

import numba
from llvmlite import binding
from numba.core import cgutils
from numba.core.registry import CPUDispatcher
from numba.core.sigutils import normalize_signature
from numba.core.typing.templates import make_concrete_template


class Linked(CPUDispatcher):  # type: ignore[misc]
    """A compiled function that may call kernels."""

    def compile(self, types: Any) -> Any:
        """Compiles or loads it, after telling the linker the address of each kernel it calls."""
        for callee in _kernels_called_by(self.py_func):
            callee.precompile()
            compiled = callee.overloads[callee.declared_types]
            address = compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)
            binding.add_symbol(callee.symbol, address)
        return super().compile(types)


class Kernel(Linked):
    """A compiled function whose annotations give its types. Only those can be called by address."""

    @cached_property
    def declared_types(self) -> tuple[Any, ...]:
        """The numba types of its parameters, from their annotations."""
        parameters = inspect.signature(self.py_func).parameters.values()
        return tuple(_numba_type(each.annotation) for each in parameters)

    def precompile(self) -> None:
        """Compiles it for the declared types, unless the cache has that."""
        if self.declared_types not in self.overloads:
            self.compile(self.declared_types)

    @property
    def symbol(self) -> str:
        """The name by which its callers are linked to it."""
        return f"{self.py_func.__module__}.{self.py_func.__qualname__}"

    @cached_property
    def _numba_type_(self) -> Any:
        """The type that numba sees when another kernel names this one: a call of `symbol`."""
        self.precompile()
        signature = self.overloads[self.declared_types].signature
        returned = signature.return_type
        types = signature.args

        def call(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
            kind = context.call_conv.get_function_type(returned, types)
            function = cgutils.get_or_insert_function(builder.module, kind, self.symbol)
            status, result = context.call_conv.call_function(
                builder, function, returned, types, arguments
            )
            with cgutils.if_unlikely(builder, status.is_error):
                context.call_conv.return_status_propagate(builder, status)
            return result

        self.targetctx.insert_func_defn([(call, call, types)])
        return numba.types.Function(make_concrete_template(self.symbol, call, [signature]))


@cache
def _kernels_called_by(function: Callable[..., Any]) -> list[Kernel]:
    """Returns the kernels that a function names, directly or through its helpers."""
    kernels = []
    for instruction in dis.get_instructions(function):
        if instruction.opname == "LOAD_GLOBAL":
            value = function.__globals__.get(instruction.argval)
            if isinstance(value, Kernel):
                kernels.append(value)
            elif inspect.isfunction(value):
                kernels += _kernels_called_by(value)
    return list(dict.fromkeys(kernels))


def _numba_type(annotation: Any) -> Any:
    """Returns the numba type for a type of `core.arrays`, a NamedTuple, a tuple or a scalar."""
    if hasattr(annotation, "__metadata__"):
        (array_type,), _ = normalize_signature(f"({annotation.__metadata__[0]},)")
        return array_type
    if hasattr(annotation, "_fields"):
        fields = [_numba_type(field) for field in annotation.__new__.__annotations__.values()]
        return numba.types.BaseTuple.from_types(fields, annotation)
    members = get_args(annotation)
    if members:
        return numba.types.BaseTuple.from_types([_numba_type(member) for member in members])
    return numba.typeof(annotation())
