"""Choose where to run the simulator next."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ._utils.pipelines import final_step
from ._utils.remarks import each_once
from ._utils.typing import Ints
from ._utils.validation import check_integer, take_rows

__all__ = ["select_next_runs"]


@each_once()
def select_next_runs(
    estimator: Any, candidates: ArrayLike, n_runs: int, *, shortlist: int = 2000
) -> Ints:
    """Pick a batch of candidates, each where the function is least certain.

    After each pick the covariance is updated as if that run had been observed, so the
    batch spreads out. Several outputs count equally, whatever their units.

    Parameters
    ----------
    estimator : CompactGPRegressor, or a pipeline or search that ends in one
        Fitted.
    candidates : array-like of shape (n_candidates, n_features)
    n_runs : int
        The size of the batch.
    shortlist : int, default=2000
        Only this many candidates (or ``n_runs``, if more), those of highest variance at
        the start, compete. Memory grows with its square.

    Returns
    -------
    ndarray of shape (n_runs,)
        Positions in ``candidates``, in the order picked.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_csgp import CompactGPRegressor
    >>> from sklearn_csgp.design import select_next_runs
    >>> X = np.r_[0:0.3:8j, 0.7:1:8j][:, None]
    >>> model = CompactGPRegressor(random_state=0).fit(X, np.sin(9 * X[:, 0]))
    >>> select_next_runs(model, [[0.1], [0.5], [0.9]], n_runs=1)
    array([1])
    """
    check_integer("n_runs", n_runs, least=1)
    check_integer("shortlist", shortlist, least=1)
    model, points = final_step(estimator, candidates)
    std = model.predict(points, return_std=True, include_noise=False)[1]
    if n_runs > len(std):
        raise ValueError(f"n_runs={n_runs} is more than the {len(std)} candidates. Give more.")
    variance = std.reshape(len(std), -1) ** 2
    units = variance.mean(axis=0) + 1e-300
    rows = np.argsort(-(variance / units).mean(axis=1), kind="stable")[: max(shortlist, n_runs)]

    points = take_rows(points, rows)
    covariance = model.predict(points, return_cov=True, include_noise=False)[1]
    covariance = (np.atleast_3d(covariance) / units).mean(axis=2)
    observed = model.predict(points, return_std=True)[1].reshape(len(rows), -1) ** 2
    remaining = np.diagonal(covariance).copy()
    noise = np.maximum((observed / units).mean(axis=1) - remaining, 0) + 1e-12

    # A pivoted Cholesky factorisation: column k is what observing pick k explains.
    explained, picks = np.zeros((len(rows), n_runs)), []
    for k in range(n_runs):
        picks.append(pick := int(np.argmax(remaining)))
        column = covariance[pick] - explained[:, :k] @ explained[pick, :k]
        explained[:, k] = column / np.sqrt(max(column[pick], 0) + noise[pick])
        remaining -= explained[:, k] ** 2
        remaining[pick] = -np.inf
    return rows[picks]
