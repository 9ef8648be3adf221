"""The fused likelihood's linear algebra, from the correlations to the value and the gradient.

These functions are traced: see `_runtime.tracing`.
"""

from typing import Any

from ..._runtime.tracing import Sum, choose, elementary, fortran, leave, span, when

exp, log, sqrt = map(elementary, ("exp", "log", "llvm.sqrt.f64"))
_BLOCK = 48  # LAPACK inverts diagonal blocks this large; matrix products do the rest faster


def condition(lapack: Any, data: Any, work: Any, count: Any, failed: Any) -> Any:
    """Factorise G and A, and return the log likelihood. If either fails, leave with `failed`."""
    root, white, of_terms, coef = work.root, work.white, work.coef_root, work.coef
    (t, q), n, precision = coef.shape, work.kept.length, work.precision
    nugget, residuals = data.floor + exp(work.theta[data.at_nugget]), white[q:]
    log_determinant = Sum(data.constant + data.n_repeats * log(nugget))

    def factorise(matrix: Any, size: Any, least_pivot: Any) -> Any:
        fortran(lapack.dpotrf, "U", size, matrix, size, work.failure)
        total = Sum()
        for i in span(size):
            pivot = matrix[i, i] * matrix[i, i]
            with when(~((work.failure[0] <= 0) & (pivot > least_pivot))):
                leave(failed)
            total += log(pivot)
        return total

    for i in span(n):
        root[i, i] = 1 + nugget * data.noise[i]
    log_determinant += factorise(root, n, data.least_pivot)
    fortran(lapack.dlacpy, "A", n, q + t, data.columns, n, white, n)
    for rows in (white, root[n:count]):
        fortran(lapack.dtrsm, "LUTN", n, rows.length, 1.0, root, n, rows, n)

    fortran(lapack.dsyrk, "UT", q, n, 1.0, white, n, 0.0, of_terms, q)
    for j in span(q):
        with when(data.scale_index[j] >= 0):
            prior = exp(-work.theta[data.at_nugget + 1 + data.scale_index[j]])
            precision[j] = prior + data.least_precision * of_terms[j, j]
            of_terms[j, j] += precision[j]
            log_determinant += -log(precision[j])
    log_determinant += factorise(of_terms, q, 0.0)
    # The residuals are those of the coefficients as rounded, so that the process makes up for that.
    fortran(lapack.dgemm, "TN", q, t, n, 1.0, white, n, residuals, n, 0.0, coef, q)
    for flags in ("LUTN", "LUNN"):
        fortran(lapack.dtrsm, flags, q, t, 1.0, of_terms, q, coef, q)
    fortran(lapack.dgemm, "NN", n, t, q, -1.0, white, n, coef, q, 1.0, residuals, n)
    fortran(lapack.dtrsm, "RUNN", n, q, 1.0, of_terms, q, white, n)
    fortran(lapack.dtrtri, "UN", q, of_terms, q, work.failure)

    total = Sum(t * log_determinant)
    for s in span(t):
        found = Sum(data.scatter[s] / nugget)
        for i in span(n):
            found += residuals[s, i] * residuals[s, i]
        for j in span(q):
            found += precision[j] * coef[s, j] * coef[s, j]
        squares = choose(found < data.least_squares, data.least_squares, found)
        total += data.dof * log(squares)
        work.sd[s] = sd = sqrt(squares / data.dof)
        for i in span(n):
            residuals[s, i] /= sd
    fortran(lapack.dlacpy, "A", n, q + t, white, n, work.weights, n)
    fortran(lapack.dtrsm, "LUNN", n, q + t, 1.0, root, n, work.weights, n)
    return -data.power * total / 2


def project(lapack: Any, data: Any, work: Any) -> None:
    """Invert L, find `Work.outer`, and start the gradient with the nugget and the scales."""
    root, outer, coef, sd, gradient = work.root, work.outer, work.coef, work.sd, work.gradient
    (t, q), n = coef.shape, outer.length
    for first in span(0, n, _BLOCK):
        size = choose(n - first < _BLOCK, n - first, _BLOCK)
        band, corner = root[first], root[first][first:]
        fortran(lapack.dtrtri, "UN", size, corner, n, work.failure)
        fortran(lapack.dtrmm, "LUNN", first, size, -1.0, root, n, band, n)
        fortran(lapack.dtrmm, "RUNN", first, size, 1.0, corner, n, band, n)
    fortran(lapack.dlacpy, "U", n, n, root, n, outer, n)
    fortran(lapack.dlauum, "U", n, outer, n, work.failure)
    fortran(lapack.dsyrk, "UN", n, q, 1.0 * t, work.weights, n, -1.0 * t, outer, n)
    fortran(lapack.dsyrk, "UN", n, t, 1.0, work.weights[q], n, 1.0, outer, n)

    for j in span(gradient.length):
        gradient[j] = 0.0
    with when(data.sources[data.at_nugget] >= 0):
        excess = exp(work.theta[data.at_nugget])
        nugget = data.floor + excess
        slope = Sum(-t * data.n_repeats / nugget)
        for i in span(n):
            slope += outer[i, i] * data.noise[i]
        for s in span(t):
            slope += data.scatter[s] / (nugget * sd[s] * nugget * sd[s])
        gradient[data.sources[data.at_nugget]] = data.power * excess * slope / 2
    for j in span(q):
        own = data.at_nugget + 1 + data.scale_index[j]
        with when((data.scale_index[j] >= 0) & (data.sources[own] >= 0)):
            slope = Sum(-t / work.precision[j])
            for i in span(j, q):
                slope += t * work.coef_root[i, j] * work.coef_root[i, j]
            for s in span(t):
                slope += coef[s, j] * coef[s, j] / (sd[s] * sd[s])
            gradient[data.sources[own]] += data.power * exp(-work.theta[own]) * slope / 2
