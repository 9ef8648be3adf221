"""Dask's arrays and data frames: predict for them lazily, and gather them in memory for a fit."""

import sys
from typing import Any

import numpy as np

from .memory import FLOAT_BYTES, require_memory

_COPIES_IN_A_FIT = 12  # a fit takes at least this many times the memory of its table


def is_lazy(data: Any) -> bool:
    """Whether this is a Dask collection. The test never imports Dask."""
    return type(data).__module__.startswith("dask") and sys.modules["dask"].is_dask_collection(data)


def collected(*tables: Any) -> tuple[Any, ...]:
    """The tables of a fit, with any lazy ones computed, once it is clear that memory suffices."""
    if not (lazy := [one for one in tables if is_lazy(one)]):
        return tables
    dask = sys.modules["dask"]
    shapes = dask.compute(*(_shape(one) for one in lazy))
    require_memory(
        _COPIES_IN_A_FIT * FLOAT_BYTES * sum(np.prod(shape, dtype=float) for shape in shapes),
        f"A fit gathers all its rows on the client, and that of these {int(shapes[0][0]):,}",
        "Fit a sample of them, such as frame.sample(frac=0.1). predict takes any number.",
    )
    return _computed(tables)


def computed(*tables: Any) -> tuple[Any, ...]:
    """The tables with any lazy ones computed, and the first as an array. No size is checked."""
    first, *others = _computed(tables)
    return np.asarray(first), *others


def _computed(tables: tuple[Any, ...]) -> tuple[Any, ...]:
    lazy = [one for one in tables if is_lazy(one)]
    found = iter(sys.modules["dask"].compute(*lazy) if lazy else ())
    return tuple(next(found) if is_lazy(one) else one for one in tables)


def _shape(table: Any) -> Any:
    is_unknown = hasattr(table, "chunks") and np.isnan(table.shape).any()
    return table.copy().compute_chunk_sizes().shape if is_unknown else table.shape


def lazily(
    estimator: Any, method: str, X: Any, like: np.ndarray, labels: list[Any], **options: Any
) -> tuple[Any, ...]:
    """Apply the estimator's method lazily, and return each result as the kind of collection X is.

    `like` gives the results' dtype and their shape for one point: (result, 1) or (result, 1,
    label). `labels` name their columns. The estimator is one node of the graph, so a worker fetches
    it once, and the scheduler can supply it again if a worker is lost.
    """
    node = sys.modules["dask"].delayed(estimator, traverse=False)
    count, width = len(like), len(labels)
    if hasattr(X, "chunks"):
        X = X.rechunk({1: -1})
        chunks, meta = (X.chunks[0], (count * width,)), np.empty((0, 0), like.dtype)
        both = X.map_blocks(_of_block, node, method, options, like[:, :0], chunks=chunks, meta=meta)
        return tuple(
            both[:, k] if like.ndim == 2 else both[:, k * width : (k + 1) * width]
            for k in range(count)
        )
    arguments = method, options, like[:, :0]
    meta = _of_partition(X._meta, None, *arguments)
    both = X.map_partitions(_of_partition, node, *arguments, meta=meta, enforce_metadata=False)
    if like.ndim == 2:
        return tuple(both[str(k)].rename(labels[0]) for k in range(count))
    names = ({str(k * width + j): one for j, one in enumerate(labels)} for k in range(count))
    return tuple(both[list(own)].rename(columns=own) for own in names)


def _of_block(
    X: Any, estimator: Any, method: str, options: dict[str, Any], empty: np.ndarray
) -> Any:
    """The method's results for one block of rows, side by side. `empty` serves if it has none."""
    found = getattr(estimator, method)(X, **options) if len(X) else tuple(empty)
    return np.column_stack(found if isinstance(found, tuple) else [found])


def _of_partition(X: Any, *arguments: Any) -> Any:
    return type(X)(_of_block(X, *arguments), index=X.index).rename(columns=str)
