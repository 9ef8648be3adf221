"""How many neighbours a site gets."""

_USUAL = 30  # in the fit
_ALL_UP_TO = 64  # so few sites are cheap to condition on in full, and the model is then exact
_PREDICTION_MULTIPLE = 4  # a prediction is made once, and a likelihood many times
_MOST_IN_PREDICTION = 240  # unless the fit itself has more; the cost grows with the cube


def usual_counts(n_sites: int, requested: int | None) -> tuple[int, int]:
    """The numbers of neighbours in the fit and in prediction."""
    count = requested or (n_sites if n_sites <= _ALL_UP_TO else _USUAL)
    wider = max(count + 1, min(_PREDICTION_MULTIPLE * count, _MOST_IN_PREDICTION))
    return max(1, min(count, n_sites - 1)), min(wider, n_sites)


def doubled(in_prediction: int, n_sites: int) -> int:
    """Twice the neighbours in prediction, within the limit and the number of sites."""
    return max(in_prediction, min(2 * in_prediction, _MOST_IN_PREDICTION, n_sites))
