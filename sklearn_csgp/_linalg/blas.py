"""SciPy's BLAS and LAPACK, called in place on views of row-major arrays.

SciPy's Python wrappers copy any view and hold the GIL; its Cython entry points, reached
through ctypes, do neither. Fortran sees each row-major matrix transposed, so the upper
triangles here are its lower ones, and left and right swap.
"""

import ctypes
from functools import cache
from typing import Any

import numpy as np
import scipy
from numba.extending import get_cython_function_address

from .._utils.typing import Floats


@cache
def _integer() -> Any:
    """From SciPy 1.18, a build's Cython BLAS and LAPACK may take 64-bit integers."""
    build = scipy.show_config(mode="dicts").get("Build Dependencies", {}).get("blas", {})
    return ctypes.c_int64 if build.get("cython blas ilp64") else ctypes.c_int


@cache
def _routine(library: str, name: str, n_arguments: int) -> Any:
    address = get_cython_function_address(f"scipy.linalg.cython_{library}", name)
    return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * n_arguments)(address)


def _call(library: str, name: str, *arguments: Any) -> None:
    """Pass everything by reference, and each matrix with its leading dimension."""
    pointers: list[Any] = []
    for argument in arguments:
        if isinstance(argument, np.ndarray):
            rows, columns = argument.shape
            if not argument.size:
                return
            if argument.dtype != float or (columns > 1 and argument.strides[1] != 8):
                raise TypeError("BLAS needs float64 matrices whose rows are contiguous.")
            lead = argument.strides[0] // 8 if rows > 1 else columns
            pointers += [argument.ctypes.data, ctypes.byref(_integer()(lead))]
        elif isinstance(argument, float):
            pointers.append(ctypes.byref(ctypes.c_double(argument)))
        elif isinstance(argument, int):
            pointers.append(ctypes.byref(_integer()(argument)))
        else:
            pointers.append(argument)
    _routine(library, name, len(pointers))(*pointers)


def _flag(transpose: bool) -> bytes:
    return b"T" if transpose else b"N"


def add_product(out: Floats, scale: float, a: Floats, b: Floats) -> None:
    """out += scale * a' b."""
    _call("blas", "dgemm", b"N", b"T", *out.shape[::-1], len(a), scale, b, a, 1.0, out)


def add_gram(out: Floats, scale: float, a: Floats) -> None:
    """out += scale * a' a, in the upper triangle."""
    _call("blas", "dsyrk", b"L", b"N", len(out), len(a), scale, a, 1.0, out)


def solve(upper: Floats, b: Floats, transpose: bool) -> None:
    """b = upper^-1 b, or upper^-T b."""
    _call("blas", "dtrsm", b"R", b"L", _flag(transpose), b"N", *b.shape[::-1], 1.0, upper, b)


def multiply(b: Floats, upper: Floats) -> None:
    """b = b upper."""
    _call("blas", "dtrmm", b"L", b"L", b"N", b"N", *b.shape[::-1], 1.0, upper, b)


def _lapack(name: str, *arguments: Any) -> None:
    info = _integer()(0)
    _call("lapack", name, b"L", *arguments, ctypes.byref(info))
    if info.value:
        raise np.linalg.LinAlgError("The matrix is not positive definite.")


def cholesky(a: Floats) -> None:
    """Replace the upper triangle of a by U, where a = U' U."""
    _lapack("dpotrf", len(a), a)


def invert_triangle(upper: Floats) -> None:
    """upper = upper^-1."""
    _lapack("dtrtri", b"N", len(upper), upper)


def invert_from_cholesky(upper: Floats) -> None:
    """Replace U by the upper triangle of (U' U)^-1."""
    _lapack("dpotri", len(upper), upper)
