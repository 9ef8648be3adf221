"""Leave-one-out predictions and the likelihood of the rows, for a process of classes or counts.

The runs of such a latent process are only Gaussian pseudo-observations. So these functions go back
to the table for the rows themselves, which enter by their number and their sum at each site.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from .._covariance.maps import unit_scaled
from .._data.observations import Observations
from .._data.sites import Sites
from .._inference.propagation import LatentModel
from .._inference.quick import MOST_FOR_WHOLE
from .._model.blockwise import condition
from .._model.kriging import Kriging
from .._model.likelihood import Parameters
from .._model.tallies import Tallies, count_constants
from .._model.tilted import Tilted, moments
from .._typing import Floats, Ints
from .discrete import Counts, Discrete
from .frozen import Emulator, Process
from .left_out import without_run
from .predictor import Predictor

_TOLERANCE = 1e-6  # expectation propagation is run to this tolerance for a reported likelihood


@dataclass(frozen=True)
class SiteSums:
    """The rows of one output: each one's `y` and its site, and the `inputs` of each site."""

    y: Floats
    sites: Ints
    inputs: Floats

    @classmethod
    def of(cls, emulator: Emulator, process: Process) -> Self:
        rows, sites = emulator.table[process.rows.numbers], process.rows.runs
        first = np.unique(sites, return_index=True)[1]
        return cls(rows.y[:, process.outputs[0]], sites, emulator.schema.embedding(rows.X[first]))

    def __getitem__(self, first: slice) -> Self:
        """The first sites, with their rows."""
        is_kept = self.sites < first.stop
        return type(self)(self.y[is_kept], self.sites[is_kept], self.inputs[first])

    @property
    def count(self) -> Floats:
        return np.bincount(self.sites).astype(float)

    @property
    def total(self) -> Floats:
        """The sum of y at each site.

        If every y is zero, a flat prior gives no posterior. Then a half is shared among the rows,
        as under Jeffreys's prior.
        """
        sums = np.bincount(self.sites, self.y).astype(float)
        return sums if self.y.any() else self.count / (2 * len(self.y))

    def tallies(self, link: Discrete, output: int, f: Floats) -> Tallies:
        return link.tallies(output, self.total, self.count, (self.inputs, f))


def site_sums(table: Observations, rng: np.random.Generator) -> SiteSums:
    """The sums of a table of one output. The sites are shuffled, whatever the rows' order."""
    X = unit_scaled(table.X)
    sites = Sites.of(X[order := np.lexsort(X.T)])
    if len(sites) == 1:  # a cavity needs another site, so the rows make two at the same inputs
        sites = Sites(np.arange(2), np.arange(len(X)) % 2)
    shuffler = np.random.default_rng(0) if len(sites) <= MOST_FOR_WHOLE else rng
    shuffle = shuffler.permutation(len(sites))
    of_rows = np.argsort(shuffle)[sites.of_rows][np.argsort(order)]
    return SiteSums(table.y[:, 0], of_rows, table.X[order[sites.first[shuffle]]])


def latent_left_out(
    emulator: Emulator, predictor: Predictor, parameters: Parameters, whole_sites: bool
) -> Floats:
    """The mean and the std of f at each row (row, 2, 1), without that row or its whole site."""
    process, link = predictor.process, emulator.link
    assert isinstance(link, Discrete)
    kriging = Kriging.of(condition(predictor.krigings.model(), parameters))
    errors, latent = without_run(predictor, parameters, kriging)
    sums, output = SiteSums.of(emulator, process), int(process.outputs[0])
    mean = (process.runs.y - errors)[sums.sites, 0]
    variance = parameters.variance * latent[sums.sites]
    if not whole_sites and len(rows := np.flatnonzero(sums.count[sums.sites] > 1)):
        sites, at = sums.sites[rows], (sums.inputs[sums.sites[rows]], mean[rows])
        others = np.maximum(sums.total[sites] - sums.y[rows], 0), sums.count[sites] - 1
        tilted = Tilted(link.tallies(output, *others, at), mean[rows], variance[rows])
        mean[rows], variance[rows] = moments(*tilted.quadrature)
    return np.stack([mean, np.sqrt(variance)], axis=1)[..., None]


def latent_model(emulator: Emulator, predictor: Predictor, parameters: Parameters) -> LatentModel:
    """The model of a fitted process, with its pseudo-observations and any dispersion as fitted."""
    link, sums = emulator.link, SiteSums.of(emulator, process := predictor.process)
    assert isinstance(link, Discrete)
    tallies = sums.tallies(link, int(process.outputs[0]), predictor.mean(sums.inputs)[:, 0])
    return LatentModel(predictor.krigings.model(), parameters, tallies)


def latent_log_likelihood(
    emulator: Emulator, predictor: Predictor, parameters: Parameters
) -> float:
    """The evidence under expectation propagation."""
    process, link = predictor.process, emulator.link
    latent = latent_model(emulator, predictor, parameters).propagated(_TOLERANCE)[0]
    total = latent.log_evidence() - latent.model.dof * np.log(2 * np.pi) / 2
    if isinstance(link, Counts):
        sums = SiteSums.of(emulator, process)
        total += count_constants(sums.y, sums.sites, latent.tallies.offset).sum()
    return float(total - process.basis.log_volume)
