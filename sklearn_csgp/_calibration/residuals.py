"""The likelihood of a calibration: the residuals, the data less the emulator's mean, are normal.

Between output j at the setting c and output k at c', their covariance is

    tau^2 s s' E(c, c') R[j, k]  +  a a' M(c, c') M(j, k)  +  noise + bias

The first term is the emulator's error, with the stds s and their multiple tau. The second is a
learned discrepancy, with the sds a and Matérn correlations M. The bias is a given discrepancy.

The full matrix would be too dear to factorise at every step. So each curve is rotated until those
two terms lie mostly in its first coordinates. These are the *leading* ones, and keep their full
covariance. The others keep only their own variances.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag, eigh

from .._numerics.statistics import TINY
from .._runtime.threads import chunks, own_threads, spread
from .._typing import Floats
from ..kernels import Matern
from .emulator_error import ErrorPattern
from .experiments import Experiments, Pooled
from .misfit import JITTER, quadratic_forms
from .parameters import Parameters
from .quantities import Quantities

# The curves share so many leading coordinates, but each gets a number within these limits.
_LEADING, _IN_A_CURVE = 128, (10, 32)
_CURVE_RANGES = np.geomspace(0.02, 20, 49)  # at which the correlation along curves is tabulated
# The rotation suits a discrepancy with this range, and with this share of the spread as its sd.
_TYPICAL_RANGE, _TYPICAL_SHARE = 0.3, 0.3
_FARTHEST = 1e50  # larger coordinates and ratios are clipped, so that their squares stay finite
_NUMBERS_PER_CHUNK = 2**17
_KERNEL = Matern(2.5)


@dataclass(frozen=True)
class Blocks:
    """A covariance, as a matrix for the leading coordinates and variances for the others.

    Both may have a first axis of points.
    """

    lead: Floats
    rest: Floats


class Residuals:
    """The rotated residuals and their covariance. The first `n_leading` coordinates lead.

    Coordinate i is `rows[i]` times the residuals at the setting `at[i]`, and belongs to the
    quantity `quantity[i]`.
    """

    def __init__(
        self, experiments: Experiments, quantities: Quantities, errors: ErrorPattern
    ) -> None:
        self.experiments, self.quantities, self.errors = experiments, quantities, errors
        self.settings, t = experiments.controls.settings[0], len(experiments.outputs)
        pooled = [experiments.pooled(k) for k in range(len(self.settings))]
        self.means = np.full((len(pooled), t), np.nan)
        for own, one in zip(self.means, pooled, strict=True):
            own[one.columns] = one.mean
        self.spreads = self._spreads()
        self._curve_gaps = quantities.gaps()
        self._rotate(pooled)

        m, at, rows = self.n_leading, self.at, self.rows
        self._control_gaps = experiments.controls.gaps(self.settings, self.settings) ** 2
        self._pairs = np.ix_(at[:m], at[:m])
        self._error_rows, between = rows * errors.std[at], errors.of_settings[self._pairs]
        self._error = self._blocks_of(self._error_rows, errors.of_outputs, between)
        self._bias = self._blocks_of(rows, experiments.bias, at[:m] == at[:m, None])
        self._noise = self._noise_blocks(pooled)
        ranges = _CURVE_RANGES if quantities.has_curves and experiments.has_process else [1.0]
        each = [self._blocks_of(rows, self.along_curves(one), 1.0) for one in ranges]
        self._curves = Blocks(
            np.array([one.lead for one in each]), np.array([one.rest for one in each])
        )
        squares, dofs = experiments.scatter()
        squares = squares / quantities.units**2 if experiments.is_learned else squares
        self.scatter, self.scatter_dof = (
            np.bincount(quantities.labels, v) for v in (squares, dofs)
        )

    def __len__(self) -> int:
        return len(self.rows)

    def coordinates(self, predictions: Floats) -> Floats:
        """The rotated residuals (point, coordinate) of predictions (point, setting, output)."""
        gaps, out = np.nan_to_num(self.means - predictions), np.empty((len(predictions), len(self)))
        if gaps.shape[2] == 1:
            out = gaps[:, self.at, 0] * self.rows[:, 0]
        else:
            for setting, own in enumerate(self._of_settings):
                out[:, own] = gaps[:, setting] @ self.rows[own].T
        return np.clip(out, -_FARTHEST, _FARTHEST)

    def sizes(self, std: Floats) -> Floats:
        """The emulator's std (point, setting, output) over its usual one, for each coordinate.

        It is the root mean square of that ratio over the observed outputs of the coordinate's
        quantity.
        """
        squares = np.where(
            np.isnan(self.means), 0, np.minimum(std / self.errors.std, _FARTHEST) ** 2
        )
        means = squares @ self._members / np.maximum(~np.isnan(self.means) @ self._members, 1)
        return np.sqrt(means)[:, self.at, self.quantity]

    def covariance(self, sizes: Floats, given: Parameters) -> Blocks:
        """The covariance of the coordinates at each point, given its `sizes` and its parameters."""
        m = self.n_leading
        noise = given.noise[:, self.quantity] if given.noise.size else np.ones(sizes.shape)
        terms = [(given.inflation * sizes, self._error), (noise, self._noise)]
        if given.discrepancy.size:
            terms.append((given.discrepancy[:, self.quantity], self.discrepancy_shape(given)))
        lead = self._bias.lead + sum(s[:, :m, None] * s[:, None, :m] * own.lead for s, own in terms)
        rest = self._bias.rest + sum(s[:, m:] ** 2 * own.rest for s, own in terms)
        lead[:, range(m), range(m)] *= 1 + JITTER * m
        lead[:, range(m), range(m)] += TINY**2
        return Blocks(lead, rest + TINY**2)

    def discrepancy_shape(self, given: Parameters) -> Blocks:
        """The discrepancy's covariance for sds of 1, interpolated in the log of the curve range."""
        lead, rest = self._curves.lead, self._curves.rest
        if given.curve_range.size:
            below, share = _bracket(given.curve_range[:, 0])
            rest = (1 - share[:, None]) * rest[below] + share[:, None] * rest[below + 1]
            share = share[:, None, None]
            lead = (1 - share) * lead[below] + share * lead[below + 1]
        between = along_controls(self._control_gaps, given.control_ranges)
        return Blocks(lead * between[:, self._pairs[0], self._pairs[1]], rest)

    def forms(self, coordinates: Floats, sizes: Floats, given: Parameters) -> Floats:
        """The squared Mahalanobis distance and the log determinant (2, point)."""

        def at(points: slice) -> Floats:
            z, covariance = coordinates[points], self.covariance(sizes[points], given[points])
            squares, log_determinants = quadratic_forms(covariance.lead, z[:, : self.n_leading])
            squares += np.sum(z[:, self.n_leading :] ** 2 / covariance.rest, axis=1)
            return np.array([squares, log_determinants + np.log(covariance.rest).sum(axis=1)])

        size = _NUMBERS_PER_CHUNK // (self.n_leading**2 + len(self))
        with own_threads():
            return np.concatenate(spread(at, chunks(len(sizes), size)), axis=1)

    def log_likelihood(self, mean: Floats, sizes: Floats, given: Parameters) -> Floats:
        """The log likelihood up to a constant. With a learned noise, the replicates add theirs."""
        out = self.forms(self.coordinates(mean), sizes, given).sum(axis=0)
        if given.noise.size:
            variances = given.noise**2 + TINY**2
            out += np.sum(self.scatter / variances + self.scatter_dof * np.log(variances), axis=1)
        return -out / 2

    def with_errors(self, std: Floats, sizes: Floats, between: Floats, given: Parameters) -> Floats:
        """For one draw, the covariance of the emulator's error at new settings with the residuals.

        Its axes are (new setting, output, leading coordinate). `between` is the errors' correlation
        between the new settings and the experiments'.
        """
        m, rows = self.n_leading, self._error_rows[: self.n_leading].T
        mixed = given.inflation**2 * self.errors.of_outputs @ rows
        return std[:, :, None] * mixed * (between[:, self.at[:m]] * sizes[:m])[:, None]

    def with_discrepancy(self, settings: Floats, given: Parameters) -> tuple[Floats, Floats]:
        """As `with_errors`, for the discrepancy. Also return its variance at each output."""
        m, experiments = self.n_leading, self.experiments
        gaps = experiments.controls.gaps(settings, self.settings)[:, :, self.at[:m]] ** 2
        if not experiments.has_process:
            is_same = gaps.sum(axis=0)[:, None] == 0
            return is_same * (experiments.bias @ self.rows[:m].T), np.diagonal(experiments.bias)
        curves = self.along_curves(1.0)
        if given.curve_range.size:
            below, share = (one.item() for one in _bracket(given.curve_range[0]))
            low, high = map(self.along_curves, _CURVE_RANGES[below : below + 2])
            curves = (1 - share) * low + share * high
        curves = curves * given.discrepancy[0, self.quantities.labels, None] ** 2
        between = along_controls(gaps, given.control_ranges)[0]
        return between[:, None] * (curves @ self.rows[:m].T), np.diagonal(curves)

    def along_curves(self, length: float) -> Floats:
        """The discrepancy's covariance between the outputs, for sds of 1."""
        units = self.quantities.units
        return _KERNEL(self._curve_gaps / length) * np.outer(units, units)

    def smooth_covariance(self, control_ranges: Floats, curve_range: float) -> Floats:
        """The leading coordinates' covariance under a discrepancy whose sds are the `spreads`."""
        m, between = self.n_leading, along_controls(self._control_gaps, control_ranges)[0]
        rows = self.rows[:m] * self.spreads[self.quantity[:m], None]
        return between[self._pairs] * (rows @ self.along_curves(curve_range) @ rows.T)

    def _spreads(self) -> Floats:
        """Each quantity's sd over the prior, the settings and its curve, pooled with the data's."""
        out, quantities = [], self.quantities
        for own in (quantities.labels == k for k in range(len(quantities))):
            both = np.ma.masked_invalid([*self.errors.predictions, self.means])[..., own]
            both = both - both.mean(axis=(0, 1)) * np.any(quantities.units != 1)
            both /= quantities.units[own]
            observed = both[-1].compressed()
            gap = np.mean((observed - np.ma.median(both[:-1])) ** 2) if len(observed) else 0
            out.append(np.sqrt((both[:-1].var() + gap) / 2) or 1.0)
        return np.array(out)

    def _rotate(self, pooled: list[Pooled]) -> None:
        """Set the `rows` to generalised eigenvectors, for each quantity at each setting.

        They are those of the correlated part of the covariance, relative to the whole.
        """
        experiments, labels, errors = self.experiments, self.quantities.labels, self.errors
        units, t = self.quantities.units, len(labels)
        scales = _TYPICAL_SHARE * self.spreads[labels]
        smooth = self.along_curves(_TYPICAL_RANGE) * np.outer(scales, scales)
        scales = _TYPICAL_SHARE**2 * scales * units if experiments.is_learned else np.ones(t)
        blocks = []
        for setting, one in enumerate(pooled):
            for label in np.unique(labels[one.columns]):
                own = one.columns[is_own := labels[one.columns] == label]
                pairs, std = np.ix_(own, own), errors.std[setting, own]
                noise = one.covariance[np.ix_(is_own, is_own)] * np.outer(scales[own], scales[own])
                signal = errors.of_outputs[pairs] * np.outer(std, std)
                whole = signal + noise + experiments.bias[pairs]
                # Without a discrepancy, smooth patterns must still lead, for the test of bias.
                weight = 1 if experiments.has_process else np.trace(whole) / np.trace(smooth[pairs])
                rows = np.zeros((len(own), t))
                rows[:, own] = _axes(
                    signal + weight * smooth[pairs], whole + weight * smooth[pairs]
                )
                blocks.append((rows, np.full(len(own), setting), np.full(len(own), label)))
        count = np.clip(_LEADING // len(blocks), *_IN_A_CURVE)
        is_leading = np.concatenate([np.arange(len(rows)) < count for rows, *_ in blocks])
        order, self.n_leading = np.argsort(~is_leading, kind="stable"), int(is_leading.sum())
        self.rows, self.at, self.quantity = (
            np.concatenate(own)[order] for own in zip(*blocks, strict=True)
        )
        self._of_settings = [np.flatnonzero(self.at == k) for k in range(len(pooled))]
        self._members = (labels[:, None] == np.arange(len(self.quantities))).astype(float)

    def _blocks_of(self, rows: Floats, matrix: Floats, between: Floats | float) -> Blocks:
        """Rotate a covariance across outputs. `between` correlates the leading rows' settings."""
        m, turned = self.n_leading, rows @ matrix
        return Blocks(
            between * (turned[:m] @ rows[:m].T), np.maximum(np.vecdot(turned, rows)[m:], 0)
        )

    def _noise_blocks(self, pooled: list[Pooled]) -> Blocks:
        m, units = self.n_leading, self.quantities.units if self.experiments.is_learned else 1
        leading, variances = [], np.empty(len(self))
        for own, one in zip(self._of_settings, pooled, strict=True):
            rows = (self.rows[own] * units)[:, one.columns]
            turned = rows @ one.covariance
            variances[own] = np.vecdot(turned, rows)
            leading.append(turned[own < m] @ rows[own < m].T)
        return Blocks(block_diag(*leading), np.maximum(variances[m:], 0))


def along_controls(squared_gaps: Floats, ranges: Floats) -> Floats:
    """The discrepancy's correlation (draw, left, right)."""
    squares = np.tensordot(ranges**-2.0, squared_gaps, 1)
    return _KERNEL.correlation(np.sqrt(squares).ravel()).reshape(squares.shape)


def _bracket(lengths: Floats) -> tuple[np.ndarray, Floats]:
    """The index of the tabulated range below each length, and the weight of the next one."""
    places = np.interp(np.log(lengths), np.log(_CURVE_RANGES), np.arange(len(_CURVE_RANGES)))
    below = np.minimum(places.astype(int), len(_CURVE_RANGES) - 2)
    return below, places - below


def _axes(signal: Floats, whole: Floats) -> Floats:
    """Rows that make both matrices diagonal, from the greatest share of signal down."""
    sds = np.sqrt(np.diagonal(whole))
    signal, whole = (one / sds / sds[:, None] for one in (signal, whole))
    return eigh(signal, whole + JITTER * len(sds) * np.eye(len(sds)))[1].T[::-1] / sds
