"""From the inputs to the regression terms of the mean."""

from typing import Any

from joblib import parallel_config
from sklearn import config_context
from sklearn.pipeline import FeatureUnion, Pipeline

from .._utils.typing import Floats
from .._utils.validation import as_matrix


def join_features(legendre: Any, extra: Any) -> Any:
    """One transformer for the Legendre terms and any others."""
    if extra is None:
        return legendre
    return FeatureUnion([("legendre", legendre), ("basis", extra)], n_jobs=1)


def build_pipeline(maps: dict[str, Any], legendre: Any, extra: Any) -> Pipeline:
    """Join fitted steps: the named maps of the inputs, then the features of the mean."""
    return Pipeline([*maps.items(), ("features", join_features(legendre, extra))])


def regression_terms(features: Any, projection: Floats | None, X: Floats) -> Floats:
    """The terms of the mean at scaled inputs."""
    # joblib's Dask backend would send a union's parts to the cluster, whatever its n_jobs.
    with config_context(transform_output="default"), parallel_config(backend="sequential"):
        terms = as_matrix(features.transform(X))
    return terms if projection is None else terms @ projection
