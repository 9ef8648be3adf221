"""Call the user's simulator, and turn whatever comes of it into a run."""

import traceback
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from numbers import Real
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

    def added_to(self, history: History, row: Floats, aim: Aim) -> History:
        """The history with this run added, and with a message if it failed.

        It raises ValueError or TypeError if what was returned cannot be read as the outputs.
        """
        returned = _usable(self.returned, history.output_names, aim)
        try:
            found = history.with_runs(row[None], returned, aim, self.message)
            if self.message or not found.has_failed(aim)[-1]:
                return found
        except InfiniteOutputError:
            returned = np.nan
        message = f"The simulator returned {self.returned!r}."
        return history.with_runs(row[None], returned, aim, message)


def simulate(
    simulator: Callable[[Any], Any], runs: Iterable[Any], n_jobs: int | None
) -> Iterator[tuple[int, Outcome]]:
    """Yield each run's position in `runs` and its outcome, as soon as it has finished.

    A run is taken from `runs` only once a worker is free for it.
    """
    parallel = Parallel(
        n_jobs,
        backend="sequential" if n_jobs == 1 else None,  # the Dask backend would ignore one job
        return_as="generator_unordered",
        batch_size=1,
        pre_dispatch="n_jobs",
    )
    return iter(parallel(delayed(_attempt)(simulator, *one) for one in enumerate(runs)))


def _usable(returned: Any, names: list[str] | None, aim: Aim) -> Any:
    """Keep only the outputs of a returned dict. Any other result passes unchanged.

    A dict may hold more, such as a log's name, and may lack outputs that the aim does not need. The
    outputs are its single numbers, as the first finished run had them.
    """
    if not isinstance(returned, Mapping) or not all(isinstance(one, str) for one in returned):
        return returned
    if names and not set(names).isdisjoint(returned):
        return {name: returned.get(name) for name in names}
    return {
        name: value
        for name, value in returned.items()
        if name in aim.outputs or value is None or _is_number(value)
    }


def _is_number(value: Any) -> bool:
    is_array = isinstance(value, np.ndarray | np.generic)
    return value.size == 1 and value.dtype.kind in "biuf" if is_array else isinstance(value, Real)


def _attempt(simulator: Callable[[Any], Any], place: int, inputs: Any) -> tuple[int, Outcome]:
    try:
        return place, Outcome(simulator(inputs))
    except (Exception, SystemExit) as error:
        return place, Outcome(message="".join(traceback.format_exception_only(error)).strip())
