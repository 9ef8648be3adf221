"""What numba passes to the fused likelihood, and the arrays in which that works.

Vectors are rows here, and a matrix is its lower triangle, with zeros above. Fortran sees vectors as
columns, and upper triangles.
"""

from typing import NamedTuple

from ..._typing import Floats, Ints

VALUE, GRADIENT, CURVATURE = range(3)  # how much is wanted; each includes those before it


class Routines(NamedTuple):
    """Their addresses."""

    dgemm: int
    dsyrk: int
    dtrmm: int
    dtrsm: int
    dlacpy: int
    dlauum: int
    dpotrf: int
    dtrtri: int


class Geometry(NamedTuple):
    """The parameters that move the points come first in `Work.theta`: the log ranges, then the
    warp's, then the metric's. The logits of `Anova` follow.

    Each of those moves every point along one direction, at a speed of the point's own. The first
    directions are the axes. Under a metric, each warped input has a further one.
    """

    points: Floats  # (input, point): the runs, and then any monitored points
    series: Floats  # the kernel's, for `sum_series`
    is_anova: bool
    warped: Ints
    shapes: Floats  # (shape, knot): the terms of a warp's log slope
    widths: Floats  # (warped input, knot): the weights of the trapezoidal rule
    integrals: Floats  # (warped input, point, knot): from a spline's slopes to its values
    steepest: float
    pairs: Ints  # (parameter, 2): the input that a metric's parameter adds, and to which axis
    ratios: Floats  # what each of those parameters is multiplied by
    spans: Floats
    movers: Ints  # the free parameters that move points, in the order of their directions
    starts: Ints  # where each direction begins among those, and where the last one ends


class Data(NamedTuple):
    """The log of the nugget above `floor`, and the log scales, come last in `Work.theta`."""

    columns: Floats  # (term and then output, run)
    scale_index: Ints
    noise: Floats  # each run's, for a nugget of 1
    scatter: Floats  # of each output's replicates, for a nugget of 1
    n_repeats: float
    constant: float  # what the replicates add to the log determinant, for a nugget of 1
    dof: float
    power: float
    floor: float
    least_pivot: float
    least_squares: float
    least_precision: float  # as a share of what the runs give a term
    at_nugget: int
    sources: Ints  # the entry of x that sets each of theta, or -1
    shown: Ints  # the outputs that give the curvature


class Work(NamedTuple):
    """What a call leaves behind. With G = L L' and A = R R', it is in the names of `Fit`."""

    theta: Floats
    knots: Floats  # (shape and one more, knot)
    lines: Floats  # (3, padded row)
    mapped: Floats  # (input, point): after the warp
    scales: Floats  # (input,): what turns those into coordinates
    shares: Floats  # (input, 2): the weights of `Anova`, and what they leave of 1
    along: Floats  # (direction, point): the coordinates' products with each direction
    speeds: Floats  # (parameter, point)
    pulls: Floats  # (direction, run): the likelihood's slope as each run moves along it
    root: Floats  # (point, run): L, and below it L^-1 r; with a gradient, L^-1 in place of L
    kept: Floats  # (run, run): `Anova`'s values, or a radial kernel's slopes over the distances
    outer: Floats  # (run, run): the sum over the outputs of w w' / scale - P
    white: Floats  # (term and then output, run): L^-1 F R^-T, and L^-1 (y - F b) / sd
    weights: Floats  # the same times L^-T
    coef_root: Floats  # R^-1
    precision: Floats
    coef: Floats  # (output, term)
    sd: Floats  # of each output's process
    images: Floats  # (shown output, entry of x, run): D w / sd, but for the scales
    gradient: Floats
    failure: Ints


class Flight(NamedTuple):
    """A trajectory from x, along `axes` (axis, entry of x) that whiten the mass."""

    x: Floats
    momentum: Floats
    force: Floats  # the log posterior's slope along the axes
    slopes: Floats  # and along x
    axes: Floats
    prior: Floats  # `JointPrior.coefficients`
    limits: Floats  # (3, entry of x): a box, and `JointPrior.sum_weights`
    found: Floats  # the log likelihood, and that plus the log prior
