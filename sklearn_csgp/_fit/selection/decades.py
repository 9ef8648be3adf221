"""Find the inputs that span decades. The search decides whether their logarithms suit y."""

import numpy as np

from ..._typing import Floats

# A normal law must suit the logarithm better by this much at each run, as it does from about two
# decades. A warp serves for less.
_MORE_EVEN = 0.5
_MARGIN = 100.0  # this far above its scale, asinh is the logarithm to 3e-5


def log_scales(inputs: Floats) -> Floats:
    """`InputScaler.log_scales`, for all the inputs that span decades."""
    return np.array([_log_scale(x) for x in inputs.T])


def _log_scale(x: Floats) -> float:
    """The scale s for which asinh(x / s) stands in for the logarithm, or 0 if x needs none.

    Zeros or both signs need the linear middle of asinh, and get as little of it as will do.
    """
    values = np.unique(x)
    if len(values) <= 2 or np.ptp(values) < np.abs(values).min():
        return 0.0
    scale = np.abs(values[values != 0]).min()
    scale /= _MARGIN if values[0] > 0 or values[-1] < 0 else 1
    unit = np.abs(values).max()
    if scale < unit * np.finfo(float).tiny:
        return 0.0
    stretch = np.log(np.hypot(values / unit, scale / unit)).mean()
    gain = np.log(np.std(values / unit) / np.std(np.arcsinh(values / scale))) - stretch
    return float(scale) if gain > _MORE_EVEN else 0.0
