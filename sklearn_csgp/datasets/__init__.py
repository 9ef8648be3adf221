"""Data that ships with the package."""

from importlib.resources import files

import numpy as np
from sklearn.utils import Bunch

__all__ = ["load_photoz"]

_DESCRIPTION = """\
Photometric redshifts of 100,000 simulated galaxies

Inputs: magnitudes in the g, r, i and z bands. Target: redshift.
20,000 galaxies are for training and 80,000 for testing.

They come from the Buzzard synthetic sky catalogue for the Dark Energy Survey (DeRose et
al. 2019, arXiv:1901.02401), as distributed with pzflow 4.0.0 under the licence below. The
task and the sizes are those of Kaufman et al. (2011), but the catalogue is not theirs, so
scores cannot be compared with the paper's.

"""


def load_photoz() -> Bunch:
    """Load 100,000 simulated galaxies, with four magnitudes and a redshift each.

    Returns
    -------
    Bunch
        ``X_train`` (20000, 4), ``y_train``, ``X_test`` (80000, 4), ``y_test``,
        ``feature_names``, ``target_name``, and ``DESCR`` with the source and licence.

    Examples
    --------
    >>> from sklearn_csgp.datasets import load_photoz
    >>> load_photoz().X_train.shape
    (20000, 4)
    """
    folder = files(__name__)
    with (folder / "photoz_buzzard.npz").open("rb") as stream, np.load(stream) as data:
        arrays = {name: data[name].astype(float) for name in data.files if name != "columns"}
        *inputs, target = data["columns"].tolist()
    licence = (folder / "photoz_buzzard.LICENSE.txt").read_text(encoding="utf-8")
    return Bunch(**arrays, feature_names=inputs, target_name=target, DESCR=_DESCRIPTION + licence)
