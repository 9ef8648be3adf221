"""Write a long routine's LLVM code directly, by running it once on symbols.

numba infers the type of every statement and optimises each helper twice. For the fused likelihood
that takes nine seconds of a newcomer's first fit, and this takes two. numba still passes the
arguments, optimises the result, and caches it.

A `traced` function reads like any other, with these differences. It loops over `span` or `wide`,
and branches by `when` or `choose`. Only an array or a `Sum` carries a value out of a loop or a
branch. Indices are never negative, and nothing checks them. Arrays are contiguous.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, Self

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numba.np.arrayobj import populate_array

_INTEGER, _REAL = ir.IntType(64), ir.DoubleType()
_FAST = ("reassoc", "contract", "nsz")
_intrinsic: Callable[[Any], Callable[..., Any]] = intrinsic  # retyped, as in `lanes`


@dataclass(frozen=True)
class _Trace:
    context: Any
    builder: Any
    result: Any
    end: Any


_trace = ContextVar[_Trace]("trace")


def traced(function: Callable[..., Any]) -> Callable[..., int]:
    """Make a function that compiled code can call, with all its arguments in one tuple.

    The arguments may be numbers, arrays, and named tuples of those. It must return an integer.
    """

    @_intrinsic
    def call(typing: Any, arguments: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, given: Any) -> Any:
            result, end = cgutils.alloca_once(builder, _INTEGER), builder.append_basic_block()
            token = _trace.set(_Trace(context, builder, result, end))
            try:
                leave(function(*_symbols(arguments, given[0])))
            finally:
                _trace.reset(token)
            builder.position_at_end(end)
            return builder.load(result)

        return types.int64(arguments), generate

    return call


def _symbols(kind: Any, value: Any) -> Any:
    """Wrap an LLVM value of this numba type as a `Number`, a `View`, or a tuple of those."""
    trace, named = _trace.get(), getattr(kind, "instance_class", None)
    if issubclass(type(kind), types.BaseTuple):
        each = map(_symbols, kind, cgutils.unpack_tuple(trace.builder, value))
        return named(*each) if named else [*each]
    if not isinstance(kind, types.Array):
        return Number(value)
    if kind.layout != "C":
        raise TypeError("A traced function takes contiguous arrays.")
    array = trace.context.make_array(kind)(trace.context, trace.builder, value)
    return View(array.data, tuple(map(Number, cgutils.unpack_tuple(trace.builder, array.shape))))


def _code(number: Any, kind: Any = None) -> Any:
    """The LLVM value of a symbol or a constant. An integer becomes real if `kind` asks for that."""
    if not isinstance(number, Number):
        return (kind or (_REAL if isinstance(number, float) else _INTEGER))(number)
    value = number.value
    return _trace.get().builder.sitofp(value, kind) if kind == _REAL != value.type else value


def _operator(of_reals: str, of_integers: str = "", is_reflected: bool = False) -> Any:
    """Make an operator from the names of two LLVM instructions, or from a comparison's sign."""

    def apply(left: Any, right: Any) -> "Number":
        builder, both = _trace.get().builder, (right, left) if is_reflected else (left, right)
        is_real = _REAL in (_code(left).type, _code(right).type) or of_reals == "fdiv"
        codes = [_code(one, _REAL if is_real else None) for one in both]
        if not of_integers and of_reals != "fdiv":
            return Number(
                (builder.fcmp_ordered if is_real else builder.icmp_signed)(of_reals, *codes)
            )
        if is_real:
            return Number(getattr(builder, of_reals)(*codes, flags=_FAST))
        return Number(getattr(builder, of_integers)(*codes))

    return apply


class Number:
    """An integer, a real number or a truth value. A comparison with NaN is false."""

    def __init__(self, value: Any) -> None:
        self._value = value

    @property
    def value(self) -> Any:
        return self._value

    __add__ = __radd__ = _operator("fadd", "add")
    __mul__ = __rmul__ = _operator("fmul", "mul")
    __sub__, __rsub__ = _operator("fsub", "sub"), _operator("fsub", "sub", is_reflected=True)
    __truediv__, __rtruediv__ = _operator("fdiv"), _operator("fdiv", is_reflected=True)
    __floordiv__, __and__ = _operator("", "sdiv"), _operator("", "and_")
    __lt__, __le__, __gt__, __ge__ = map(_operator, ("<", "<=", ">", ">="))

    def __neg__(self) -> "Number":
        return 0 - self

    def __invert__(self) -> "Number":
        return Number(_trace.get().builder.not_(self.value))

    def __bool__(self) -> bool:
        raise TypeError("A symbol has no value yet. Branch on it by `when` or `choose`.")


class Sum(Number):
    """A real number that `+=` changes in place."""

    def __init__(self, start: Any = 0.0) -> None:
        self._place = cgutils.alloca_once_value(_trace.get().builder, _code(start, _REAL))

    @property
    def value(self) -> Any:
        return _trace.get().builder.load(self._place)

    def __iadd__(self, term: Any) -> Self:  # type: ignore[misc]
        _trace.get().builder.store((self + term).value, self._place)
        return self


@dataclass(frozen=True)
class View:
    """An array. A slice may cut its first axis."""

    data: Any
    shape: tuple[Any, ...]

    @property
    def length(self) -> Any:
        return self.shape[0]

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            start = 0 if index.start is None else index.start
            stop = self.length if index.stop is None else index.stop
            return View(self._at(start).data, (stop - start, *self.shape[1:]))
        found = self._at(index)
        return found if found.shape else Number(_trace.get().builder.load(found.data))

    def __setitem__(self, index: Any, number: Any) -> None:
        _trace.get().builder.store(_code(number, self.data.type.pointee), self._at(index).data)

    def _at(self, index: Any) -> "View":
        indices = index if isinstance(index, tuple) else (index,)
        offset = indices[0]
        for axis, size in enumerate(self.shape[1:], start=1):
            offset = offset * size + indices[axis] if axis < len(indices) else offset * size
        data = _trace.get().builder.gep(self.data, [_code(offset)], inbounds=True)
        return View(data, self.shape[len(indices) :])


def span(start: Any, stop: Any = None, step: int = 1, is_wide: bool = False) -> Iterator[Any]:
    """A loop like one over `range`. Python runs its body once, to write its code."""
    builder, ends = _trace.get().builder, (0, start) if stop is None else (start, stop)
    with cgutils.for_range_slice(builder, *map(_code, (*ends, step))) as (index, _):
        yield Number(index)
        last = builder.block
    # Unrolled and vectorised copies of every loop would take most of the time to compile.
    module, false = builder.module, ir.IntType(1)(0)
    hints = [["llvm.loop.unroll.disable"], ["llvm.loop.vectorize.enable", false]]
    if is_wide:
        hints[1] = ["llvm.loop.interleave.count", ir.IntType(32)(2)]
    loop = ir.MDValue(module, [], name=str(len(module.metadata)))
    loop.operands = (loop, *map(module.add_metadata, hints))
    last.terminator.set_metadata("llvm.loop", loop)


def wide(stop: Any) -> Iterator[Any]:
    """As `span`, for a loop that is worth vectorising."""
    return span(stop, is_wide=True)


@contextmanager
def when(condition: Any) -> Iterator[None]:
    with _trace.get().builder.if_then(condition.value):
        yield


def leave(result: Any) -> None:
    """Return from the traced function."""
    trace = _trace.get()
    trace.builder.store(_code(result), trace.result)
    trace.builder.branch(trace.end)


def choose(condition: Any, if_so: Any, otherwise: Any) -> Any:
    """Select one of two values, both of which are computed. Arrays must have the same shape."""
    if isinstance(if_so, View):
        data = _trace.get().builder.select(condition.value, if_so.data, otherwise.data)
        return View(data, if_so.shape)
    return Number(_trace.get().builder.select(condition.value, _code(if_so), _code(otherwise)))


def elementary(name: str) -> Callable[[Any], Any]:
    """Wrap a function from reals to reals, by its name in the C library or in LLVM."""

    def apply(number: Any) -> Number:
        builder, kind = _trace.get().builder, ir.FunctionType(_REAL, [_REAL])
        function = cgutils.get_or_insert_function(builder.module, kind, name)
        return Number(builder.call(function, [_code(number, _REAL)]))

    return apply


def call(function: Any, *arguments: Any) -> None:
    """Call a `compiled` function that takes real arrays and truth values, and returns nothing."""
    context, builder = _trace.get().context, _trace.get().builder
    kinds, values = [], []
    for one in arguments:
        is_array = isinstance(one, View)
        kinds.append(types.Array(types.float64, len(one.shape), "C") if is_array else types.boolean)
        if is_array:
            array, strides = context.make_array(kinds[-1])(context, builder), [8]
            for size in one.shape[:0:-1]:
                strides.insert(0, size * strides[0])
            shape, steps = ([*map(_code, sizes)] for sizes in (one.shape, strides))
            populate_array(array, one.data, shape, steps, itemsize=8, meminfo=None)
        values.append(array._getvalue() if is_array else _code(one, ir.IntType(1)))
    kind = types.Dispatcher(function)
    signature = context.typing_context.resolve_function_type(kind, kinds, {})
    context.get_function(kind, signature)(builder, values)


def fortran(address: Any, *arguments: Any) -> None:
    """Call BLAS or LAPACK, passing everything by reference. Each letter of a text is one argument.

    Integers are stored in 64 bits. A routine that wants 32 reads the first half, which holds the
    lowest bits on every processor that numba supports.
    """
    builder, pointers = _trace.get().builder, []
    for given in arguments:
        for one in given.encode() if isinstance(given, str) else [given]:
            place = (
                one.data
                if isinstance(one, View)
                else cgutils.alloca_once_value(builder, _code(one))
            )
            pointers.append(builder.bitcast(place, cgutils.voidptr_t))
    routine = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * len(pointers))
    builder.call(builder.inttoptr(address.value, routine.as_pointer()), pointers)
