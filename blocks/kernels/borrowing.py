"""Spares a kernel the counting of references to its arguments, which its caller keeps alive.

numba counts each array in a tuple, by a call, whenever the tuple is passed on.
"""

from typing import Any

from numba import types

from blocks.kernels.jit import intrinsic


@intrinsic
def borrowed(typing: Any, argument: Any) -> Any:
    """Returns an argument whose arrays own nothing. No view of them may be returned to Python."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _disowned(context, builder, argument, args[0])

    return argument(argument), emit


def _disowned(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    if isinstance(kind, types.Array):
        array = context.make_array(kind)(context, builder, value)
        array.meminfo = array.meminfo.type(None)
        return array._getvalue()
    if isinstance(kind, types.BaseTuple):
        for index, member in enumerate(kind):
            own = _disowned(context, builder, member, builder.extract_value(value, index))
            value = builder.insert_value(value, own, index)
    return value
