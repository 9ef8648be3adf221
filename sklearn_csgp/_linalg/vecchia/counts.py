"""How many neighbours a site gets."""

_USUAL = 30
_ALL_UP_TO = 64  # sites; so few cost nothing, and the model is then exact
_PREDICTION_MULTIPLE = 4  # a prediction is made once, and a likelihood many times
_MOST_IN_PREDICTION = 240  # unless the fit itself has more; the cost grows with the cube


def usual_counts(n_sites: int, requested: int | None) -> tuple[int, int]:
    """In the fit, and in prediction."""
    count = requested or (n_sites if n_sites <= _ALL_UP_TO else _USUAL)
    wider = max(count + 1, min(_PREDICTION_MULTIPLE * count, _MOST_IN_PREDICTION))
    return max(1, min(count, n_sites - 1)), min(wider, n_sites)


def doubled(in_prediction: int, n_sites: int) -> int:
    """Twice as many, as far as they can be had."""
    return max(in_prediction, min(2 * in_prediction, _MOST_IN_PREDICTION, n_sites))
