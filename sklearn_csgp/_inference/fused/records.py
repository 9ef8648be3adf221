"""What numba passes to the fused likelihood, and the arrays in which that works.

Vectors are rows here, and a matrix is its lower triangle, with zeros above. Fortran sees vectors as
columns, and upper triangles.
"""

from typing import NamedTuple

from ..._typing import Floats, Ints

VALUE, GRADIENT, CURVATURE = range(3)  # how much is wanted; each includes those before it


class Routines(NamedTuple):
    """The addresses of the BLAS routines, and from `dlacpy` on of the LAPACK ones."""

    dgemm: int
    dsyrk: int
    dtrmm: int
    dtrsm: int
    dlacpy: int
    dlauum: int
    dpotrf: int
    dtrtri: int


class Geometry(NamedTuple):
    """What is fixed about the points, the kernel and the maps.

    The parameters that move the points come first in `Work.theta`: the log ranges, then the warp's,
    then the metric's. Each moves all the points along one direction, at a speed that differs
    between them. The first directions are the axes, and under a metric each warped input has a
    further one. The logits of `Anova` follow those parameters.
    """

    points: Floats  # (input, point): the runs, and then any monitored points
    series: Floats  # the kernel's coefficients, for `sum_series`
    is_anova: bool
    warped: Ints  # the inputs that are warped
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
    """What is fixed about the mean, the outputs and the noise.

    The log of the nugget's excess over `floor`, and then the log prior variances of the coefficient
    groups, come last in `Work.theta`.
    """

    columns: Floats  # (term and then output, run)
    scale_index: Ints
    noise: Floats  # each run's noise variance, for a nugget of 1
    scatter: Floats  # each output's sum of squares among replicates, for a nugget of 1
    n_repeats: float  # the rows beyond the first at each site
    constant: float  # what the replicates add to the log determinant, for a nugget of 1
    dof: float
    power: float
    floor: float
    least_pivot: float
    least_squares: float
    least_precision: float  # as a share of what the runs give a term
    at_nugget: int  # the nugget's index in theta
    sources: Ints  # the entry of x that sets each entry of theta, or -1 if that is fixed
    shown: Ints  # the outputs that give the curvature


class Work(NamedTuple):
    """The arrays that a call writes. Here G = L L' and A = R R', in the notation of the manual."""

    theta: Floats  # all the parameters, free or fixed
    knots: Floats  # (shape + 1, knot): the derivatives of one warp's slope, and then that slope
    lines: Floats  # (3, padded row): scratch space
    mapped: Floats  # (input, point): after the warp
    inverse_ranges: Floats  # (input,): each is also divided by the metric's span
    shares: Floats  # (input, 2): the weights of `Anova`, and what they leave of 1
    along: Floats  # (direction, point): the coordinates' products with each direction
    speeds: Floats  # (parameter, point)
    pulls: Floats  # (direction, run): the likelihood's slope as each run moves along it
    root: Floats  # (point, run): L, and below it L^-1 r; with a gradient, L^-1 in place of L
    kept: Floats  # (run, run): `Anova`'s values, or a radial kernel's slopes over the distances
    outer: Floats  # (run, run): the sum over the outputs of w w' / scale - P
    white: Floats  # (term and then output, run): L^-1 F R^-T, and L^-1 (y - F b) / sd
    weights: Floats  # L^-T times `white`
    coef_root: Floats  # R^-1
    precision: Floats  # the prior precision of each term
    coef: Floats  # (output, term)
    sd: Floats  # of each output's process
    images: Floats  # (shown output, entry of x, run): D w / sd, for the covariance's parameters
    gradient: Floats
    failure: Ints  # LAPACK's `info`


class Trajectory(NamedTuple):
    """The state of a trajectory from x, along `axes` (axis, entry of x) that whiten the mass."""

    x: Floats
    momentum: Floats
    force: Floats  # the log posterior's slope along the axes
    slopes: Floats  # its gradient in x
    axes: Floats
    prior: Floats  # `JointPrior.coefficients`
    limits: Floats  # (3, entry of x): the lower and upper limits, and `JointPrior.sum_weights`
    found: Floats  # the log likelihood, and that plus the log prior
