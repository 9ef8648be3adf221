"""
A cluster
=========

Under joblib's Dask backend, the rows are cut into blocks, and each block is placed on a worker
once. A likelihood then sends only the parameters, and gets back small sums.

This cluster is two threads of one process, so it shows the calls and gains no time. For a real
one, write ``Client(scheduler_address)``. Every worker needs the same version of the package.
"""

import matplotlib.pyplot as plt
import numpy as np
from dask.distributed import Client, LocalCluster, get_task_stream
from joblib import parallel_config

from sklearn_csgp import CompactGPRegressor

rng = np.random.default_rng(0)
X, X_new = rng.random((10_000, 3)), rng.random((1000, 3))
y = np.sin(12 * X[:, 0] * X[:, 1]) + np.abs(X[:, 2] - 0.5) + rng.normal(0, 0.05, len(X))

model = CompactGPRegressor(n_jobs=-1, random_state=0)
local = {"protocol": "tcp", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
with (
    LocalCluster(n_workers=2, processes=False, threads_per_worker=1, **local) as cluster,
    Client(cluster),
    parallel_config(backend="dask"),
    get_task_stream() as stream,
):
    model.fit(X, y)

# %%
# The emulator comes back whole, and predicts without the cluster.

model.set_params(n_jobs=None)
mean, std = model.predict(X_new, return_std=True)
print(f"Solver {model.solver_}, mean std {std.mean():.3f}, where the noise has 0.05")

# %%
# Dask's record of its tasks shows the workers sharing each likelihood. The choice of the model and
# the search for neighbours came before, on the client.

figure, ax = plt.subplots(figsize=(7, 2.4), layout="constrained")
workers = sorted({task["worker"] for task in stream.data})
spans = np.array(
    [
        (workers.index(task["worker"]), step["start"], step["stop"])
        for task in stream.data
        for step in task["startstops"]
    ]
)
rows, starts, stops = spans.T
ax.barh(rows, stops - starts, left=starts - starts.min())
ax.set(xlabel="seconds", ylabel="worker", yticks=range(len(workers)))
plt.show()
