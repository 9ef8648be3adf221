"""A numba type that holds eight numbers, so that scalar code runs on eight problems at once.

The compiler will not vectorise across small matrices by itself. An array whose last axis
has length LANES, flattened, is read and written here one such row at a time, without
bounds checks. LLVM splits a row into whatever vector registers the processor has.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

LANES = 8
_FRACTION_BITS = 52
ROUNDER = 2.0**_FRACTION_BITS  # adding it rounds a number, and leaves that in the lowest bits
# `intrinsic` drops the first argument of what it decorates, which type checkers do not see.
_intrinsic: Callable[[Any], Callable[..., Any]] = intrinsic
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


_lanes = _Lanes()


@register_model(_Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


def _is_flat(array: Any) -> bool:
    return (array.dtype, array.ndim, array.layout) == (types.float64, 1, "C")


def _address(context: Any, builder: Any, signature: Any, arguments: Any, step: int) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    offset = builder.mul(arguments[1], arguments[1].type(step))
    return builder.bitcast(builder.gep(data, [offset]), _VECTOR.as_pointer())


def _accessors(step: int) -> tuple[Callable[..., Any], Callable[..., Any]]:
    """Functions that read and write array[place * step : place * step + LANES]."""

    @_intrinsic
    def read(typing: Any, array: Any, place: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return builder.load(_address(context, builder, signature, arguments, step), align=8)

        return (_lanes(array, types.intp), generate) if _is_flat(array) else None

    @_intrinsic
    def write(typing: Any, array: Any, place: Any, value: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            address = _address(context, builder, signature, arguments, step)
            builder.store(arguments[2], address, align=8)
            return context.get_dummy_value()

        return (types.none(array, types.intp, _lanes), generate) if _is_flat(array) else None

    return read, write


load, store = _accessors(LANES)  # by rows
load_at, store_at = _accessors(1)  # from any entry


@_intrinsic
def everywhere(typing: Any, number: Any) -> Any:
    """The number in every lane."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        out = _VECTOR(ir.Undefined)
        for lane in range(LANES):
            out = builder.insert_element(out, arguments[0], ir.IntType(32)(lane))
        return out

    return _lanes(types.float64), generate


@_intrinsic
def pick(typing: Any, array: Any, starts: Any, offset: Any) -> Any:
    """array[starts[lane] + offset] in each lane, for an array of LANES integers."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data, places = (
            context.make_array(kind)(context, builder, value).data
            for kind, value in zip(signature.args[:2], arguments, strict=False)
        )
        out, data = _VECTOR(ir.Undefined), builder.gep(data, [arguments[2]])
        for lane in map(ir.IntType(32), range(LANES)):
            place = builder.load(builder.gep(places, [lane]))
            out = builder.insert_element(out, builder.load(builder.gep(data, [place])), lane)
        return out

    return (_lanes(array, starts, types.intp), generate) if _is_flat(array) else None


@_intrinsic
def below(typing: Any, value: Any, limit: Any) -> Any:
    """An integer with a bit set for each lane that is below the limit."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        bits = builder.bitcast(builder.fcmp_ordered("<", *arguments), ir.IntType(LANES))
        return builder.zext(bits, ir.IntType(64))

    return types.int64(_lanes, _lanes), generate


@_intrinsic
def lowest_bit(typing: Any, bits: Any) -> Any:
    """The place of the lowest bit that is set."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.cttz(arguments[0], ir.IntType(1)(0))

    return types.int64(types.int64), generate


@_intrinsic
def sqrt(typing: Any, value: Any) -> Any:
    """The square root of each lane."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind, name = ir.FunctionType(_VECTOR, [_VECTOR]), f"llvm.sqrt.v{LANES}f64"
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)

    return _lanes(_lanes), generate


@_intrinsic
def minimum(typing: Any, value: Any, limit: Any) -> Any:
    """The lesser in each lane. A value that is NaN stays so."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        own, most = arguments
        return builder.select(builder.fcmp_ordered("<", most, own), most, own)

    return _lanes(_lanes, _lanes), generate


@_intrinsic
def halved(typing: Any, value: Any, times: Any) -> Any:
    """value / 2**k, for a whole k that is given as k + ROUNDER. It must not underflow."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = ir.VectorType(ir.IntType(64), LANES)
        bits, count = (builder.bitcast(argument, kind) for argument in arguments)
        exponent = builder.shl(count, kind([_FRACTION_BITS] * LANES))
        return builder.bitcast(builder.sub(bits, exponent), _VECTOR)

    return _lanes(_lanes, _lanes), generate


def _define(instruction: str, *operators: Callable[..., Any]) -> None:
    """Overload these Python operators on lanes with one LLVM instruction."""

    @_intrinsic
    def apply(typing: Any, a: Any, b: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return getattr(builder, instruction)(*arguments, flags=("contract",))

        return _lanes(_lanes, _lanes), generate

    def choose(a, b):  # type: ignore[no-untyped-def]  # numba compares the two signatures
        return (lambda a, b: apply(a, b)) if a == b == _lanes else None

    for symbol in operators:
        overload(symbol)(choose)


_define("fadd", operator.add, operator.iadd)
_define("fsub", operator.sub, operator.isub)
_define("fmul", operator.mul, operator.imul)
_define("fdiv", operator.truediv)
