"""Call a routine of BLAS or LAPACK from compiled code.

Its address comes as an argument, so the machine code holds none and can be kept on disk.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

# It drops the first argument of what it decorates, which type checkers do not see.
_intrinsic: Callable[[Any], Callable[..., Any]] = intrinsic


@_intrinsic
def fortran(typing: Any, address: Any, arguments: Any) -> Any:
    """Pass a tuple by reference: an array as its first entry, and a letter as its code.

    An integer takes 64 bits, of which a routine that wants fewer reads the first. Every processor
    that numba supports keeps the lowest bits there.
    """

    def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        pointers = []
        for kind, value in zip(arguments, cgutils.unpack_tuple(builder, given[1]), strict=True):
            if isinstance(kind, types.Array):
                place = context.make_array(kind)(context, builder, value).data
            else:
                place = cgutils.alloca_once_value(builder, value)
            pointers.append(builder.bitcast(place, cgutils.voidptr_t))
        routine = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * len(pointers))
        builder.call(builder.inttoptr(given[0], routine.as_pointer()), pointers)
        return context.get_dummy_value()

    return types.none(address, arguments), generate
