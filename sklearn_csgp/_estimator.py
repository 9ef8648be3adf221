"""The base class of the regressor and the classifier: saving, pickling and reading X.

A fitted estimator holds one `Evaluator`, and its fitted attributes describe that one's emulator.
"""

import os
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import issparse
from sklearn import config_context
from sklearn.base import BaseEstimator
from sklearn.pipeline import Pipeline
from sklearn.utils import Bunch, Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from ._data.arguments import is_auto
from ._data.frames import column_names
from ._data.kinds import learn_schema
from ._data.names import Names
from ._data.schema import Schema, named_columns
from ._data.validation import check_inputs
from ._emulator import archive
from ._emulator.attributes import fitted_attributes
from ._emulator.domain import warn_of_rare_levels, warn_of_unseen
from ._emulator.evaluator import Evaluator
from ._emulator.importances import importances
from ._emulator.older_formats import FIRST_WITH_AN_EMULATOR, converted
from ._emulator.saving import FORMAT, from_plain, require_known_format, to_plain
from ._fit.foreign_ranges import marked, warn_of_borrowed_ranges
from ._fit.recipes import Recipe, recipe_for
from ._fit.settings import check_settings
from ._fit.sizes import require_room_for_table
from ._fit.updating import UpdateOptions
from ._runtime.lazy import lazily
from ._runtime.threads import own_threads
from ._typing import Floats, Ints
from .kernels import Kernel


def checked_recipe(arguments: dict[str, Any], input_names: np.ndarray) -> Recipe:
    """Check the regressor's arguments, with any labelled `ranges` put in the inputs' order."""
    ranges = Names.of_inputs(input_names).entries(arguments["ranges"], "ranges")
    return recipe_for(check_settings(arguments | {"ranges": ranges}, len(input_names)))


class EmulatorEstimator(BaseEstimator):
    inference: str
    n_neighbors: int | str

    pipeline_: Pipeline
    kernel_: Kernel
    solver_: str
    ranges_: Floats
    nugget_: float
    posterior_: dict[str, Floats]
    diagnostics_: Bunch
    output_groups_: Ints
    _fitted: Evaluator
    _views: dict[str, Any]  # caches what was derived from the emulator, until that is replaced

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fitted emulator to one file of arrays and JSON, which :func:`load` opens.

        If that fails, any old file is left whole. The file holds the training data, and no code.
        Use pickle for a kernel, a basis or a subclass of your own, for labels that are dates or
        other objects, or to keep metadata requests.

        Parameters
        ----------
        path : str or path-like
        """
        emulator = to_plain(self._with_groups().emulator)
        if EmulatorEstimator not in type(self).__bases__:
            raise TypeError(f"save cannot store the subclass {type(self).__name__}. Use pickle.")
        archive.write(path, {"arguments": self.get_params(deep=False), "emulator": emulator})

    @property
    def feature_importances_(self) -> Floats:
        """Each input's total effect on the predictive mean, as a share of the sum over all.

        It is 0 for an input that was screened out, and is estimated when it is first read.
        """
        evaluator = self._evaluator
        if "importances" not in self._views:
            self._views["importances"] = importances(evaluator)
        return self._views["importances"].copy()

    def _all_or_nothing(self, change: Callable[[], Evaluator]) -> Self:
        """Adopt the evaluator that `change` returns, or restore every attribute if it raises.

        Only a shallow copy is kept, so `change` may replace attributes but must not mutate them.
        """
        before = dict(vars(self))
        try:
            with own_threads(), config_context(transform_output="default"):
                return self._adopt(change())
        except BaseException:
            self.__dict__ = before
            raise

    def _start_fit(self, X: Any, arguments: dict[str, Any]) -> tuple[Recipe, Schema, Floats]:
        """The recipe for the regressor's `arguments`, the schema of X, and X as numbers."""
        shape = X.shape if hasattr(X, "shape") else np.asarray(X, dtype=object).shape
        if issparse(X) or len(shape) != 2 or 0 in shape:
            check_inputs(self, X, reset=True)  # raises the usual error for each of these
        names = Schema(named_columns(column_names(X), shape[1])).input_names
        recipe = checked_recipe(arguments, names)
        settings, by_type = recipe.settings, recipe.reads_types
        require_room_for_table(shape[0], shape[1], 1, settings)
        wanted, joins_one_hot = arguments["categorical_features"], by_type and not settings.whiten
        schema, inputs = learn_schema(self, X, wanted, by_type, joins_one_hot)
        warn_of_borrowed_ranges(arguments["ranges"], settings.whiten)
        return replace(recipe, settings=settings.with_embedding(schema.embedding)), schema, inputs

    def _read(self, X: ArrayLike) -> Floats:
        """The coordinates of new points, with a warning if they vary where the runs did not.

        A missing input stays NaN if too few runs lacked it. Predictions then average over it.
        """
        emulator = self._evaluator.emulator
        embedding = emulator.schema.embedding
        inputs = embedding(table := emulator.schema.read(self, X))
        for k in emulator.seldom_missing:
            inputs[np.ix_(np.isnan(table[:, k]), embedding.inputs == k)] = np.nan
        warn_of_rare_levels(emulator, table)
        for process in emulator.at_level(emulator.top):
            warn_of_unseen(process, inputs, emulator.schema.coordinate_names)
        return inputs

    def _lazily(self, method: str, X: Any, like: np.ndarray, labels: Any, **options: Any) -> Any:
        """Apply a method lazily to a Dask collection, but check its columns now. See `lazily`."""
        if X.ndim != 2:
            raise ValueError(f"X must have two axes, of rows and inputs; got {X.ndim}.")
        validate_data(
            self, X if hasattr(X, "chunks") else X._meta, reset=False, skip_check_array=True
        )
        copy = self._snapshot().set_params(n_jobs=None, verbose=0)
        found = lazily(copy, method, X, like, list(labels), **options)
        return found if len(found) > 1 else found[0]

    def _snapshot(self) -> Self:
        """A shallow copy. A later fit leaves it as it is, since a fit only replaces attributes."""
        copy = object.__new__(type(self))
        copy.__dict__ = dict(vars(self))
        return copy

    def _update_options(self, old: Evaluator, is_nugget_given: bool) -> UpdateOptions:
        count, emulator = None if is_auto(self.n_neighbors) else int(self.n_neighbors), old.emulator
        names = emulator.schema.coordinate_names
        return UpdateOptions(names, is_nugget_given, count, len(emulator.table))

    def _adopt(self, evaluator: Evaluator) -> Self:
        """Predict with this evaluator from now on, and set the fitted attributes from it."""
        found = self._describe(evaluator)
        if self.inference != "fixed":
            maps = [step for _, step in found["pipeline_"].steps[:-1]]
            found["ranges_"] = marked(found["ranges_"], maps)
        self.__dict__.update(found, _fitted=evaluator, _views={"attributes": found})
        return self

    def _describe(self, evaluator: Evaluator) -> dict[str, Any]:
        return fitted_attributes(evaluator.emulator)

    def _with_groups(self) -> Evaluator:
        """The evaluator to save or update. The regressor's includes updates of output groups."""
        return self._evaluator

    @property
    def _evaluator(self) -> Evaluator:
        if "_fitted" not in vars(self):  # far quicker than check_is_fitted, which raises here
            check_is_fitted(self)
        return self._fitted

    def __getstate__(self) -> dict[str, Any]:
        saved = {**super().__getstate__(), "_format": FORMAT}
        if saved.pop("_fitted", None) is None:
            return saved
        # The fitted attributes are derived again on loading, unless the user has replaced them.
        derived = saved.pop("_views")["attributes"]
        kept = {k: own for k, own in saved.items() if k not in derived or own is not derived[k]}
        return kept | {"_emulator": to_plain(self._with_groups().emulator)}

    def __setstate__(self, saved: dict[str, Any]) -> None:
        saved = dict(saved)
        require_known_format(version := saved.pop("_format"))
        emulator = from_plain(saved.pop("_emulator", None))
        if version < FIRST_WITH_AN_EMULATOR:
            saved, emulator = converted(saved, version)
        super().__setstate__(saved)
        if emulator is not None:
            self._adopt(Evaluator(emulator))
            self.__dict__.update({k: saved[k] for k in saved.keys() & self._views["attributes"]})

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags
