"""One likelihood of a million rows, on Dask workers with one thread each."""

from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
from distributed import Client, LocalCluster
from joblib import parallel_config

from sklearn_csgp._model.blockwise import condition
from sklearn_csgp._model.likelihood import Model, Parameters
from sklearn_csgp._runtime.cluster import using_cluster
from sklearn_csgp._runtime.threads import own_threads

from .harness import Table, load_compiled_code, timed
from .vecchia import problem

ROWS, INPUTS = 1_000_000, 3
TURNS = 15  # the clusters alternate, so that a change in the machine's speed falls on both


@contextmanager
def on_workers(n_workers: int, model: Model, at: Parameters) -> Iterator[Callable[[], float]]:
    """The likelihood, on a cluster of its own."""
    own = replace(model)  # a model's rows lie on one cluster at a time
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with LocalCluster(n_workers=n_workers, **local) as cluster, Client(cluster) as client:

        def likelihood() -> float:
            with parallel_config(backend="dask", client=client), using_cluster(n_jobs=-1):
                return condition(own, at).log_likelihood

        yield likelihood


def run(options: Namespace) -> None:
    load_compiled_code()
    table, (model, at) = Table(options.output / "cluster.csv"), problem(ROWS, INPUTS)
    with own_threads():
        expected = condition(model, at).log_likelihood
    with on_workers(1, model, at) as one, on_workers(2, model, at) as two:
        firsts = [timed(one), timed(two)]
        seconds = np.median([(timed(one)[0], timed(two)[0]) for _ in range(TURNS)], axis=0)
    for k, (with_placing, found) in enumerate(firsts):
        table.add(
            {
                "workers": k + 1,
                "seconds with placing": with_placing,
                "seconds afterwards": seconds[k],
                "speed-up": seconds[0] / seconds[k],
                "relative difference from one process": f"{abs(found / expected - 1):.0e}",
            }
        )
