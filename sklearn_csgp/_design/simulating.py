"""Call the user's simulator, and turn whatever comes of it into a run."""

import traceback
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from sklearn.utils.parallel import Parallel, delayed

from .._typing import Floats
from .aim import Aim
from .history import History, InfiniteOutputError


@dataclass(frozen=True)
class Outcome:
    """What the simulator returned, or the `message` of what it raised."""

    returned: Any = None
    message: str | None = None

    def added_to(self, history: History, row: Floats, aim: Aim) -> tuple[History, str | None]:
        """Also the words for an error, if the outputs cannot be read. Their text is then kept."""
        message, error = self.message, None
        try:
            found = history.with_runs(row[None], self.returned, aim, message)
            if message or not found.has_failed(aim)[-1]:
                return found, None
            message = f"The simulator returned {self.returned!r}."
            return history.with_runs(row[None], self.returned, aim, message), None
        except InfiniteOutputError:
            message = f"The simulator returned {self.returned!r}."
        except (TypeError, ValueError) as cause:
            message = error = (
                f"The simulator returned {self.returned!r}, which does not fit: {cause}"
            )
        return history.with_runs(row[None], np.nan, aim, message), error


def simulate(
    simulator: Callable[[Any], Any], runs: list[Any], n_jobs: int | None
) -> Iterator[tuple[int, Outcome]]:
    """Each run's place and outcome, as soon as it has finished."""
    backend = "sequential" if n_jobs == 1 else None  # the Dask backend would ignore one job
    parallel = Parallel(n_jobs, backend=backend, return_as="generator_unordered", batch_size=1)
    return iter(parallel(delayed(_attempt)(simulator, *one) for one in enumerate(runs)))


def _attempt(simulator: Callable[[Any], Any], place: int, inputs: Any) -> tuple[int, Outcome]:
    try:
        return place, Outcome(simulator(inputs))
    except (Exception, SystemExit) as error:
        return place, Outcome(message="".join(traceback.format_exception_only(error)).strip())
