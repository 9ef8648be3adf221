"""Read the argument `correlation`, the matrix of the Gaussian copula that joins the inputs."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
from scipy.stats import norm

from .._data.frames import column_names, is_frame
from .._data.names import Names
from .._data.validation import as_floats
from .._typing import Floats

SLACK = 1e-6  # the error of a correlation in single precision, or copied from a printed table
_RIDGE = 1e-10  # gives a matrix with a correlation of 1 a Cholesky factor


def as_marginals(given: Any, correlation: Any) -> tuple[Any, Any]:
    """Split a frozen multivariate normal into marginals and a correlation. Leave anything else."""
    if not (hasattr(given, "cov_object") and hasattr(given, "logpdf")):
        return given, correlation
    if correlation is not None:
        raise ValueError("A multivariate normal has its own correlations. Leave correlation out.")
    sds = np.sqrt(np.diagonal(given.cov))
    return list(map(norm, given.mean, sds)), given.cov / np.outer(sds, sds)


def read_correlation(
    given: Any,
    names: np.ndarray,
    is_free: np.ndarray,
    is_category: np.ndarray,
    skipped: Collection[int] = (),
) -> Floats:
    """A positive definite matrix for all the inputs. Those that are not free are independent.

    The given matrix need not cover the `skipped` inputs, which are a calibration's controls.
    """
    out = np.eye(len(names))
    if given is None:
        return out
    known = Names.of_inputs(names)
    if isinstance(given, Mapping):
        for pair, value in given.items():
            if not (isinstance(pair, tuple) and len(pair) == 2 and np.isscalar(value)):
                raise ValueError(
                    "correlation, as a dict, needs a number for each pair of inputs, such as "
                    f"{{({names[0]!r}, {names[-1]!r}): 0.5}}; got the entry {pair!r}: {value!r}."
                )
            i, j = (known.place(one, "correlation") for one in pair)
            out[i, j] = out[j, i] = as_floats(value, "correlation")
    else:
        places, matrix = _places_and_matrix(given, known, is_free, skipped)
        out[np.ix_(places, places)] = matrix

    is_valid = np.isfinite(out).all() and np.allclose(np.diagonal(out), 1, rtol=0, atol=SLACK)
    if not (is_valid and np.allclose(out, out.T, rtol=0, atol=SLACK)):
        raise ValueError(
            "correlation must be symmetric, with ones on its diagonal. If it is a covariance, give "
            "its standard deviations to the marginals, and divide it by them."
        )
    if (least := np.linalg.eigvalsh(out)[0]) < -SLACK * len(out):
        raise ValueError(
            f"No inputs can have these correlations together: their matrix has the eigenvalue "
            f"{least:.3g}. Check their signs, and that pairs which were left out are uncorrelated."
        )
    out = np.where(np.outer(is_free, is_free), (out + out.T) / 2, np.eye(len(out)))
    if len(tied := np.flatnonzero(is_category & (np.count_nonzero(out, axis=0) > 1))):
        raise ValueError(
            f"The category {names[tied[0]]!r} has no order for a correlation to act on. Give it "
            "none, or describe the inputs by a table of samples."
        )
    ridge = _RIDGE - min(least, 0) if least < _RIDGE else 0.0
    return (out + ridge * np.eye(len(out))) / (1 + ridge)


def _places_and_matrix(
    given: Any, known: Names, is_free: np.ndarray, skipped: Collection[int]
) -> tuple[list[int], Floats]:
    """The positions of the inputs that the given matrix covers, and the matrix.

    A frame names its inputs. An array covers all of them, the free ones, or all but the skipped.
    """
    free, d = np.flatnonzero(is_free).tolist(), len(is_free)
    if is_frame(given) and known.are_among(labels := column_names(given)):
        places = [known.place(str(label), "correlation") for label in labels or []]
        own = Names("input", known.all, [known.all[k] for k in places])
        matrix, choices = as_floats(own.rows(given, "correlation"), "correlation"), [places]
    else:
        rest = [k for k in range(d) if k not in skipped]
        matrix, choices = as_floats(given, "correlation"), [list(range(d)), free, rest]
    if matrix.ndim == 0:
        matrix = np.where(np.eye(len(free), dtype=bool), 1.0, matrix)
    for places in choices:
        if matrix.shape == (len(places), len(places)):
            return places, matrix
    raise ValueError(
        f"correlation must be a ({d}, {d}) matrix, a square data frame that names some inputs, a "
        f"dict of pairs, or one number for all pairs; got shape {matrix.shape}."
    )
