"""One likelihood of a million rows, on Dask workers with one thread each."""

from argparse import Namespace

from distributed import Client, LocalCluster
from joblib import parallel_config

from sklearn_csgp._model.split import condition
from sklearn_csgp._utils.cluster import using_cluster
from sklearn_csgp._utils.threads import own_threads

from .harness import Table, load_compiled_code, median_time, timed
from .vecchia import problem

ROWS, INPUTS = 1_000_000, 3


def run(options: Namespace) -> None:
    load_compiled_code()
    table, (model, at) = Table(options.output / "cluster.csv"), problem(ROWS, INPUTS)

    def likelihood() -> float:
        return condition(model, at).log_likelihood

    with own_threads():
        expected = likelihood()
    seconds = []
    for n_workers in (1, 2):
        local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
        with (
            LocalCluster(n_workers=n_workers, **local) as cluster,
            Client(cluster),
            parallel_config(backend="dask"),
            using_cluster(n_jobs=-1),
        ):
            first, found = timed(likelihood)
            seconds.append(median_time(likelihood, repeats=7))
        table.add(
            {
                "workers": n_workers,
                "seconds with placing": first,
                "seconds afterwards": seconds[-1],
                "speed-up": seconds[0] / seconds[-1],
                "relative difference from one process": f"{abs(found / expected - 1):.0e}",
            }
        )
