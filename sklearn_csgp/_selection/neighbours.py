"""How many neighbours a site gets."""

from dataclasses import replace

from .._linalg.interface import Neighbourhood
from .._utils.typing import Floats

_USUAL = 30
ALL_UP_TO = 64  # sites; so few cost nothing, and the model is then exact
_PREDICTION_MULTIPLE = 4  # a prediction is made once, and a likelihood many times
_MOST_IN_PREDICTION = 240  # unless the fit itself has more; the cost grows with the cube


def first_neighbourhood(metric: Floats, n_sites: int, requested: int | None) -> Neighbourhood:
    count = requested or (n_sites if n_sites <= ALL_UP_TO else _USUAL)
    wider = max(count + 1, min(_PREDICTION_MULTIPLE * count, _MOST_IN_PREDICTION))
    return Neighbourhood(metric, max(1, min(count, n_sites - 1)), min(wider, n_sites))


def widened(narrow: Neighbourhood, n_sites: int) -> Neighbourhood | None:
    """With twice as many in prediction; None if it can have no more."""
    count = min(2 * narrow.in_prediction, _MOST_IN_PREDICTION, n_sites)
    return replace(narrow, in_prediction=count) if count > narrow.in_prediction else None
