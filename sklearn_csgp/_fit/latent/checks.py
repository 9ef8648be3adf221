"""Check that counts can be fitted, and warn if they vary too much for Poisson's likelihood."""

import numpy as np

from ..._data.observations import Observations
from ..._emulator.latent import SiteSums
from ..._runtime.remarks import remark
from ..._typing import Floats

_LARGEST = 2.0**53  # beyond this, a float cannot hold every whole number
# A warning needs this ratio of the variance to Poisson's, and an excess of so many standard errors.
_HARMFUL, _SURE = 1.5, 5.0


def require_counts(y: Floats, labels: list[str | int], likelihood: str) -> None:
    if (bad := (y < 0) | (y % 1 > 0) | (y > _LARGEST)).any():
        row, column = (int(k) for k in np.argwhere(bad)[0])
        raise ValueError(
            f'likelihood="{likelihood}" needs counts, which are whole numbers from zero up, but y '
            f"is {y[row, column]:g} in column {labels[column]!r}, row {row} "
            f"({bad.any(axis=1).sum()} such rows, counted by position). If those runs failed, put "
            'NaN there. For an amount that is no count, use target_transform="log1p".'
        )


def require_plain_rows(rows: Observations, gradient: Floats | None) -> None:
    given = {"noise_variance": rows.noise_variance, "gradient": gradient, "fidelity": rows.fidelity}
    if names := [name for name, value in given.items() if value is not None]:
        raise ValueError(
            f"A likelihood of counts cannot take {names[0]}. Leave it out, or fit the counts as "
            'amounts, with likelihood="gaussian" and target_transform="log1p". A fidelity can also '
            "be made an input."
        )


def warn_of_overdispersion(sums: SiteSums) -> None:
    """Test Pearson's statistic among the replicates.

    Without replicates there is no test, and short ranges take up the excess variance.
    """
    means, dof = (sums.total / sums.count)[sums.sites], np.sum((sums.count - 1) * (sums.total >= 1))
    pearson = np.sum((sums.y - means) ** 2 / np.where(means > 0, means, 1)) * sums.y.any()
    if dof and pearson > dof * max(_HARMFUL, 1 + _SURE * np.sqrt(2 / dof)):
        remark(
            f"Counts at the same inputs vary {pearson / dof:.1f} times as much as Poisson counts "
            'do, so the intervals are too narrow. Use likelihood="negative_binomial".'
        )
