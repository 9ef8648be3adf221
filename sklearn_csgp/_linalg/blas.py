"""SciPy's BLAS and LAPACK, called in place on views of row-major arrays.

SciPy's Python wrappers copy any view and hold the GIL; its Cython entry points, reached
through ctypes, do neither. Fortran sees each row-major matrix transposed, so the upper
triangles here are its lower ones, and left and right swap.

On a small matrix, ctypes takes longer than the arithmetic. So whole small arrays, which need no
copy, go through the wrappers after all.
"""

import ctypes
from functools import cache, lru_cache
from typing import Any

import numpy as np
import scipy
from numba.extending import get_cython_function_address
from scipy.linalg import blas, lapack

from .._typing import Floats

_NUMBERS_KEPT = 1024
_SMALL = 2**14  # the most entries in a matrix that goes through SciPy's Python wrappers


@cache
def _integer() -> Any:
    """From SciPy 1.18, a build's Cython BLAS and LAPACK may take 64-bit integers."""
    build = scipy.show_config(mode="dicts").get("Build Dependencies", {}).get("blas", {})
    return ctypes.c_int64 if build.get("cython blas ilp64") else ctypes.c_int


def address(library: str, name: str) -> int:
    """The address in this process of a routine of the library "blas" or "lapack"."""
    return int(get_cython_function_address(f"scipy.linalg.cython_{library}", name))


@cache
def _routine(library: str, name: str, n_arguments: int) -> Any:
    return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * n_arguments)(address(library, name))


@lru_cache(maxsize=_NUMBERS_KEPT, typed=True)
def _reference(number: float) -> Any:
    """A pointer to the number. BLAS only reads it, so one pointer serves many calls."""
    return ctypes.byref((ctypes.c_double if isinstance(number, float) else _integer())(number))


def _call(library: str, name: str, *arguments: Any) -> None:
    """Pass everything by reference, and each matrix with its leading dimension."""
    pointers: list[Any] = []
    for argument in arguments:
        if isinstance(argument, (int, float)):
            pointers.append(_reference(argument))
        elif isinstance(argument, np.ndarray):
            (rows, columns), (down, across) = argument.shape, argument.strides
            if not (rows and columns):
                return
            if argument.dtype.char != "d" or (columns > 1 and across != 8):
                raise TypeError("BLAS needs float64 matrices whose rows are contiguous.")
            pointers += [argument.ctypes.data, _reference(down // 8 if rows > 1 else columns)]
        else:
            pointers.append(argument)
    _routine(library, name, len(pointers))(*pointers)


def _is_small(a: Floats) -> bool:
    return 0 < a.size <= _SMALL and a.flags.c_contiguous and a.dtype.char == "d"


def _flag(transpose: bool) -> bytes:
    return b"T" if transpose else b"N"


def add_product(out: Floats, scale: float, a: Floats, b: Floats) -> None:
    """out += scale * a' b."""
    _call("blas", "dgemm", b"N", b"T", *out.shape[::-1], len(a), scale, b, a, 1.0, out)


def add_gram(out: Floats, scale: float, a: Floats, keep: float = 1.0) -> None:
    """out = keep * out + scale * a' a, in the upper triangle. With `keep` 0, out is not read."""
    if _is_small(out) and _is_small(a):
        blas.dsyrk(scale, a.T, keep, out.T, lower=True, overwrite_c=True)
    else:
        _call("blas", "dsyrk", b"L", b"N", len(out), len(a), scale, a, keep, out)


def solve(upper: Floats, b: Floats, transpose: bool) -> None:
    """b = upper^-1 b, or upper^-T b."""
    if _is_small(upper) and _is_small(b):
        blas.dtrsm(1.0, upper.T, b.T, side=True, lower=True, trans_a=transpose, overwrite_b=True)
    elif b.shape[1] == 1:  # the leading dimension then serves as the vector's stride
        _call("blas", "dtrsv", b"L", _flag(not transpose), b"N", len(b), upper, b)
    else:
        _call("blas", "dtrsm", b"R", b"L", _flag(transpose), b"N", *b.shape[::-1], 1.0, upper, b)


def multiply(b: Floats, upper: Floats) -> None:
    """b = b upper."""
    _call("blas", "dtrmm", b"L", b"L", b"N", b"N", *b.shape[::-1], 1.0, upper, b)


def multiply_from_left(scale: float, upper: Floats, b: Floats) -> None:
    """b = scale * upper b."""
    _call("blas", "dtrmm", b"R", b"L", b"N", b"N", *b.shape[::-1], scale, upper, b)


def copy_triangle(upper: Floats, out: Floats) -> None:
    """Copy the upper triangle into `out`, and leave the rest of `out` as it is."""
    _call("lapack", "dlacpy", b"L", len(upper), len(upper), upper, out)


def _lapack(name: str, a: Floats, *flags: bytes) -> None:
    """Call a routine that replaces the upper triangle of a, and raise if it fails."""
    if _is_small(a):
        options = (
            {"clean": False, "overwrite_a": True} if name == "dpotrf" else {"overwrite_c": True}
        )
        failure = getattr(lapack, name)(a.T, lower=True, **options)[1]
    else:
        info = _integer()(0)
        _call("lapack", name, b"L", *flags, len(a), a, ctypes.byref(info))
        failure = info.value
    if failure:
        raise np.linalg.LinAlgError("The matrix is not positive definite.")


def cholesky(a: Floats) -> None:
    """Replace the upper triangle of a by U, where a = U' U."""
    _lapack("dpotrf", a)


def invert_triangle(upper: Floats) -> None:
    """upper = upper^-1."""
    _lapack("dtrtri", upper, b"N")


def square_triangle(upper: Floats) -> None:
    """Replace R by the upper triangle of R R'."""
    _lapack("dlauum", upper)
