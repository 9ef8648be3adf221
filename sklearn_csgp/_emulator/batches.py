"""Run a pointwise method of a `Predictor` on any number of points, in chunks and on workers."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from joblib import effective_n_jobs
from sklearn.utils.parallel import delayed

from .._covariance.maps import through
from .._linalg.pairs import BoxTree
from .._runtime.cluster import using_cluster
from .._runtime.jobs import run_jobs
from .._runtime.memory import FLOAT_BYTES
from .._runtime.progress import compilation_bar, progress_bar
from .._runtime.threads import chunks, own_threads, spread
from .._typing import Floats, Ints
from .conditionals import CompiledConditionals
from .predictor import Predictor
from .variance_surface import N_NEAREST

# On the general path: the numbers in a chunk's work space, and the most points in a chunk.
_NUMBERS_PER_CHUNK, _MOST_IN_A_CHUNK = 2**23, 2**15
# On the compiled path: the numbers in a chunk's work space, and the fewest points in a chunk and in
# a job. Each chunk reads all the draws' factors, so it must not be too small.
_NUMBERS_IN_CACHE, _FEWEST_IN_A_CHUNK, _FEWEST_FOR_A_JOB = 2**18, 96, 2**12
_FEWEST_FOR_A_FIELD = 32  # each point has a mean for every draw and every output of a block
_TOO_FEW_FOR_THREADS = 2**15  # numbers; even asking BLAS for its threads would take a while

Pointwise = Callable[[Predictor, Floats], Floats]


@dataclass(frozen=True)
class Workers:
    """The estimator's arguments `n_jobs` and `verbose`."""

    n_jobs: int | None = None
    verbose: int = 0


HERE = Workers()  # in this process, and in silence


def in_batches(
    predictor: Predictor, method: Pointwise, inputs: Floats, workers: Workers, width: int = 1
) -> Floats:
    """Return `method(predictor, inputs)`, which takes `width` times the work space of a mean."""
    process, own = predictor.process, predictor.factorised.conditionals(noisy=True)
    q, t, m, count = len(process.scale_index), len(process.outputs), len(inputs), len(own.of_means)
    order: Ints | slice = slice(None)
    if is_compiled := isinstance(own, CompiledConditionals):
        each: float = width * count * (len(process.runs) + q + t)
        if m == 1 or m * each <= _TOO_FEW_FOR_THREADS:
            return method(predictor, inputs)
        fewest = _FEWEST_IN_A_CHUNK if predictor.factorised is predictor else _FEWEST_FOR_A_FIELD
        size = max(fewest // width, int(_NUMBERS_IN_CACHE // each), 1)
    else:
        each = 2 * predictor.factorised.krigings.typical_count + q + FLOAT_BYTES * count * t
        each += N_NEAREST * (process.surface is not None) + len(process.gaps.sds)
        size = int(np.clip(_NUMBERS_PER_CHUNK // (width * each), 1, _MOST_IN_A_CHUNK))
        if m > 1:  # nearby points go together, so that each solve touches little of a sparse factor
            order = BoxTree(through(process.maps, inputs), process.draws.ranges[0]).order
    run = partial(_chunk_by_chunk, predictor, method, size, is_compiled, workers.verbose)
    n_jobs = min(effective_n_jobs(workers.n_jobs), m // max(size, _FEWEST_FOR_A_JOB * is_compiled))
    if n_jobs > 1:
        tasks = (delayed(run)(part) for part in np.array_split(inputs[order], n_jobs))
        with using_cluster(n_jobs):
            found = np.concatenate(run_jobs(n_jobs, tasks))
    else:
        found = run(inputs[order])
    return found if isinstance(order, slice) else found[np.argsort(order)]


def _chunk_by_chunk(
    predictor: Predictor,
    method: Pointwise,
    size: int,
    is_compiled: bool,
    verbose: int,
    inputs: Floats,
) -> Floats:
    """Apply the method to chunks of `size` points. Threads share the compiled path's small ones."""
    parts = chunks(len(inputs), size)
    shown = progress_bar(verbose * (len(parts) > 1), "predict", len(inputs))

    def run(part: slice) -> Floats:
        result = method(predictor, inputs[part])
        bar(len(result))
        return result

    with own_threads(), compilation_bar(verbose), shown as bar:
        first = run(parts[0])  # the first chunk fills the caches that the others share
        rest = spread(run, parts[1:]) if is_compiled else map(run, parts[1:])
        return np.concatenate([first, *rest])
