"""`Study`, the public class that chooses a simulator's runs and keeps their results."""

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import BrokenExecutor
from dataclasses import replace
from itertools import takewhile
from typing import Any, Self

import numpy as np
from sklearn.exceptions import NotFittedError
from sklearn.utils import Bunch

from .._data.arguments import check_integer
from .._data.replicates import FEWEST_ROWS
from .._runtime.progress import progress_bar
from .._runtime.remarks import held_back, remark, remarking
from .._typing import Floats
from .aim import Aim
from .history import History, read_output_names, require_same_rows
from .leaders import front_of, progress_of
from .planner import Planner
from .setup import Setup
from .simulating import simulate
from .storage import StudyFile, as_plain, from_plain
from .surrogates import prepared


class Study:
    """Choose a simulator's runs, to find an optimum, trace a contour or learn the whole function.

    It starts from a Latin hypercube. Each later run is the best that a search of the space finds,
    under emulators that it keeps up to date. Either :meth:`ask` for runs and :meth:`tell` their
    results, or let it :meth:`run` the simulator. Bad arguments change nothing.

    Parameters
    ----------
    bounds : dict, sequence or table
        For each input, by name or in order: a pair ``(low, high)``, a SciPy distribution, a number
        to hold it fixed, or a list of labels. So ``scipy.stats.loguniform(low, high)`` gives a log
        scale. A ``range`` gives integers, as ``scipy.stats.randint`` does. A set of numbers, or a
        list of three or more, allows just those.
    minimize, maximize : int, str or a list of them, optional
        Outputs, by position or name. Several give a Pareto front.
    constraints : dict, optional
        ``{output: (low, high)}``, with None for no limit. A limit on an objective marks the part of
        the front that is of interest.
    contour : (output, threshold), optional
        Find where an output crosses a threshold, wherever the inputs are likely to lie. That is
        what a probability of failure needs. With no aim at all, it learns the whole function.
    estimator : CompactGPRegressor or a pipeline that ends in one, optional
        It is cloned. The default has ``robust=False``, since a lone far value may be the optimum,
        and may follow the logarithm of a lone objective.
    outputs : list of str, optional
        The outputs' names, for a simulator that returns a plain sequence.
    noisy : bool or "auto", default="auto"
        Whether a repeated run would differ. If so, runs may be repeated, and the best is judged by
        the emulator. "auto" believes replicates, and otherwise the emulator, which can take a rough
        function for a noisy one.
    n_initial : int or "auto", default="auto"
        The size of the first design, with any earlier runs. For d free inputs, "auto" is the least
        of 2d + 2 and d + 10, and at least two for each label of a category.
    path : str or path-like, optional
        A new file, in which every change is saved at once. :func:`~sklearn_csgp.load` resumes it.
    random_state : int, RandomState, Generator or None, default=None

    Attributes
    ----------
    X_ : data frame or ndarray
        The inputs of the runs, in the order told. It is a frame if they have names.
    y_ : data frame or ndarray
        Their outputs, likewise. A lone output without a name is a vector.
    failed_ : ndarray of bool
        True for each run that lacks an output which the aim needs, or all of them.
    messages_ : dict
        Why each run failed, by its row, where :meth:`run` knows.
    pending_ : data frame or ndarray
        The runs that were asked for, and not yet told.
    model_ : CompactGPRegressor or Pipeline
        Fitted to all the runs and outputs when it is read, in the units of ``X_``.
    best_ : Bunch
        The best run within the bounds and the constraints: its ``row``; its inputs ``x`` and its
        outputs ``y``, as dicts if they have names; and the objective's ``estimate`` and ``std``.
        Under noise, those two are the emulator's.
    pareto_ : Bunch
        Likewise, for each run that no other beats in every objective: ``rows``, ``X``, ``y``, and
        ``estimates`` and ``stds`` with a column for each of the ``objectives``.
    progress_ : Bunch
        For each run: the observed ``targets`` (the objectives, or the contour's output) with their
        ``names``, whether it is ``feasible``, and the ``best`` value or hypervolume so far.

    Examples
    --------
    >>> from sklearn_csgp.design import Study
    >>> def simulator(x):
    ...     return {"drag": (x["angle"] - 3) ** 2 + x["ribs"], "lift": x["angle"] * x["ribs"]}
    >>> bounds = {"angle": (0, 10), "ribs": range(1, 5)}
    >>> study = Study(bounds, minimize="drag", constraints={"lift": (3.5, None)}, random_state=0)
    >>> best = study.run(simulator, 15, verbose=0).best_
    >>> round(best.x["angle"], 1), best.x["ribs"]
    (3.5, 1)
    """

    def __init__(
        self,
        bounds: Any,
        *,
        minimize: Any = None,
        maximize: Any = None,
        constraints: Mapping[Any, Any] | None = None,
        contour: tuple[int | str, float] | None = None,
        estimator: Any = None,
        outputs: Sequence[str] | None = None,
        noisy: bool | str = "auto",
        n_initial: int | str = "auto",
        path: str | os.PathLike[str] | None = None,
        random_state: Any = None,
    ) -> None:
        aim = Aim.of(minimize, maximize, constraints, contour)
        setup = Setup.of(bounds, aim, estimator, noisy, n_initial, random_state)
        history = History.empty(len(setup.space), read_output_names(outputs, aim))
        self._start(setup, history, None if path is None else StudyFile.new(path))
        self._commit(history)

    def _start(self, setup: Setup, history: History, file: StudyFile | None) -> None:
        self._setup, self._history, self._file = setup, history, file
        self._planner, self._model = Planner(setup), None

    @remarking
    def ask(self, n: int = 1) -> Any:
        """Choose runs. They count as pending until they are told, so later ones avoid them.

        Parameters
        ----------
        n : int, default=1

        Returns
        -------
        data frame or ndarray, of shape (n, n_inputs)
            A frame if the inputs have names.
        """
        rows = self._propose(check_integer("n", n, least=1))
        self._commit(replace(self._history, pending=np.vstack([self._history.pending, rows])))
        return self._setup.space.table(rows)

    @remarking
    def tell(self, X: Any, y: Any) -> Self:
        """Add the results of runs, in any order, whether they were asked for or not.

        Runs outside the bounds inform the emulators, but cannot be the best.

        Parameters
        ----------
        X : table of shape (n, n_inputs), or one run
            Columns with names are matched by those. They may have been rounded.
        y : array-like of shape (n,) or (n, n_outputs), a data frame, or dicts
            NaN or None marks a run that failed.

        Returns
        -------
        self
        """
        space = self._setup.space
        require_same_rows(X, y)
        history = self._history.with_runs(rows := space.read(X), y, self._setup.aim)
        self._commit(history.without_pending(rows, space))
        return self

    def cancel(self, X: Any = None) -> Self:
        """Forget pending runs that will never be told: those in ``X``, or else all of them.

        Parameters
        ----------
        X : table of shape (n, n_inputs), or one run, optional

        Returns
        -------
        self
        """
        space, history = self._setup.space, self._history
        rows = history.pending if X is None else space.read(X)
        self._commit(history.without_pending(rows, space))
        return self

    @remarking
    def run(
        self,
        simulator: Callable[[Any], Any],
        n_runs: int,
        batch_size: int = 1,
        n_jobs: int | None = None,
        *,
        verbose: int = 1,
    ) -> Self:
        """Make ``n_runs`` more runs. Each is kept as soon as it finishes, so Ctrl-C loses none.

        Parameters
        ----------
        simulator : callable
            It takes one run's inputs, as a dict if they have names and otherwise as a vector. It
            returns a number, a sequence, or a dict whose single numbers are the outputs. An
            exception, None or NaN is a failed run. A result that cannot be read is a
            ``ValueError``, which quotes it and leaves that run pending.
        n_runs : int
        batch_size : int, default=1
            How many are chosen at once, and so can run side by side. The first design is one batch.
        n_jobs : int or None, default=None
            joblib workers. Its "dask" backend sends the runs to a cluster.
        verbose : int, default=1
            Show a progress bar if positive.

        Returns
        -------
        self
        """
        n_runs = check_integer("n_runs", n_runs, least=0)
        batch_size = check_integer("batch_size", batch_size, least=1)
        if not callable(simulator):
            raise TypeError(f"simulator must be a function of one run's inputs; got {simulator!r}.")
        setup, first = self._setup, len(self._history)
        with progress_bar(verbose, "runs", n_runs) as progress:
            while left := first + n_runs - len(self._history):
                to_fill = setup.n_initial - len(self._history) - len(self._history.pending)
                rows = self._propose(min(left, max(batch_size, to_fill)))
                self._run_batch(simulator, rows, n_jobs, progress)
        if n_runs and self.failed_.all():
            remark(f"Every run so far has failed. The last said: {self._history.messages[-1]}")
        return self

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the study to one file that holds no code. :func:`~sklearn_csgp.load` opens it.

        The study that it returns saves every change to the same file. Use pickle if the
        ``estimator`` is a pipeline, or has a kernel or a basis of your own.

        Parameters
        ----------
        path : str or path-like
        """
        file = self._file if self._file and self._file.is_at(path) else StudyFile(path)
        file.write(self._setup, self._history)

    @property
    def X_(self) -> Any:
        return self._setup.space.table(self._history.X)

    @property
    def y_(self) -> Any:
        return self._history.outputs(slice(None))

    @property
    def failed_(self) -> np.ndarray:
        return self._history.has_failed(self._setup.aim)

    @property
    def messages_(self) -> dict[int, str]:
        return {row: one for row, one in enumerate(self._history.messages) if one is not None}

    @property
    def pending_(self) -> Any:
        return self._setup.space.table(self._history.pending)

    @property
    def model_(self) -> Any:
        if (count := int(np.sum(~self.failed_))) < FEWEST_ROWS:
            raise NotFittedError(
                f"The study has {count} finished run(s), and an emulator needs {FEWEST_ROWS}."
            )
        if self._model is None:
            setup = self._setup
            fresh = prepared(setup.template(), setup.space, [setup.seed, len(self._history)])
            y = self.y_ if self._history.y.shape[1] > 1 else self._history.lone_output()
            self._model = fresh.fit(self.X_, y)
        return self._model

    @property
    def best_(self) -> Bunch:
        if (count := len(self._setup.aim.objectives)) != 1:
            instead = "pareto_" if count else "model_"
            raise AttributeError(
                f"best_ needs one objective, but there are {count}. See {instead}."
            )
        if not len((front := self.pareto_).rows):
            raise NotFittedError(
                "No run has yet finished within the bounds and the constraints. Make more runs."
            )
        row = int(front.rows[0])
        return Bunch(
            row=row,
            x=self._setup.space.one_run(self._history.X[row]),
            y=self._history.outputs_of_run(row),
            estimate=float(front.estimates[0, 0]),
            std=float(front.stds[0, 0]),
        )

    @property
    def pareto_(self) -> Bunch:
        if not self._setup.aim.objectives:
            raise AttributeError("The study has nothing to minimize or maximize. See model_.")
        with held_back():
            return front_of(self._setup, self._history, lambda: self.model_)

    @property
    def progress_(self) -> Bunch:
        return progress_of(self._setup, self._history)

    def __repr__(self) -> str:
        failed, pending = self.failed_.sum(), len(self._history.pending)
        return f"<Study: {len(self._history)} runs, {failed} failed, {pending} pending>"

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the study's file, so that a copy does not write to it."""
        return as_plain(self._setup, self._history) | {"estimator": self._setup.estimator}

    def __setstate__(self, saved: dict[str, Any]) -> None:
        self._start(*from_plain(saved), saved.get("file"))

    def _run_batch(
        self, simulator: Any, rows: Floats, n_jobs: int | None, progress: Callable[[int], object]
    ) -> None:
        """Run the simulator at these rows, and commit each result as it arrives.

        A run whose result is lost or cannot be read has not failed, so it is left pending. No
        further run is started after that.
        """
        setup, unfinished, errors = self._setup, set[int](), list[str]()

        def runs() -> Iterator[Any]:
            for place, row in takewhile(lambda _: not errors, enumerate(rows)):
                unfinished.add(place)
                yield setup.space.one_run(row)

        try:
            for place, outcome in simulate(simulator, runs(), n_jobs):
                try:
                    history = outcome.added_to(self._history, rows[place], setup.aim)
                except (TypeError, ValueError) as cause:
                    run = setup.space.one_run(rows[place])
                    errors.append(
                        f"For {run}, the simulator returned {outcome.returned!r}, which does not "
                        f"fit: {cause}"
                    )
                    continue
                self._commit(history)
                unfinished.remove(place)
                progress(1)
        except BrokenExecutor:
            errors.append("A worker died, as it does if the simulator crashes its whole process.")
        if errors:
            pending = np.vstack([self._history.pending, rows[sorted(unfinished)]])
            self._commit(replace(self._history, pending=pending))
            advice = "The runs without a result are in pending_: tell them, as NaN if they failed."
            raise ValueError(" ".join([*errors, advice]))

    def _propose(self, count: int) -> Floats:
        with held_back():  # the warnings would be about fits that the user never sees
            rows = self._planner.propose(self._history, count)
        if (penalty := self._history.penalty(self._setup.aim)) is not None:
            remark(
                f"Several runs gave {penalty:g}, which dwarfs the other values and hides their "
                "shape. If it marks a run that failed, give NaN or None instead."
            )
        if self._planner.repeats(self._history, rows):
            remark(
                "Few points of the space are left, so some runs repeat others. Stop here, or set "
                "noisy=True if repeats would differ."
            )
        return rows

    def _commit(self, history: History) -> None:
        """Adopt the history, and then save it, so that a failure to write loses no run."""
        self._model = self._model if len(history) == len(self._history) else None
        self._history = history
        if self._file is not None:
            self._file.write(self._setup, history)


def resumed(content: dict[str, Any], path: Any) -> Study:
    """Rebuild the study whose file has this content. It goes on saving to `path`."""
    study = object.__new__(Study)
    study.__setstate__(content | {"file": StudyFile(path)})
    return study
