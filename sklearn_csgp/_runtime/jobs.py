"""Hand tasks to joblib's workers."""

from collections.abc import Iterable
from typing import Any

from sklearn.utils.parallel import Parallel


def run_jobs(n_jobs: int | None, tasks: Iterable[Any]) -> list[Any]:
    """Run `delayed` tasks. With one job they run in this process, even under the Dask backend."""
    tasks = list(tasks)
    if n_jobs is not None and n_jobs > max(1, len(tasks)):  # spare jobs would be idle processes
        n_jobs = max(1, len(tasks))
    return Parallel(n_jobs, backend="sequential" if n_jobs == 1 else None)(tasks)
