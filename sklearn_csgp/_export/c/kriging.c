/* Kriging under each draw. With r for a point's correlations with the runs, f for its terms and
   G for the runs' matrix, the mean is f'b + r'w. The function's variance, in units of the process
   variance, is 1 - r' inv(G) r + |e|^2, where e is the error that the coefficients b cause. */

/* Add `sign` times a vector times a matrix to `out`. A triangle's rows start at the diagonal. */
static void add_product(const double *vector, int n, const double *matrix, int width,
                        int is_triangle, double sign, double *restrict out)
{
    if (width == 1 && !is_triangle) {
        out[0] += sign * dot(vector, matrix, n);
        return;
    }
    for (int i = 0; i < n; i++) {
        const int first = is_triangle ? i : 0;
        const double value = sign * vector[i];
        for (int j = first; j < width && value != 0; j++) out[j] += value * matrix[j - first];
        matrix += width - first;
    }
}

/* The correlations r of a point that has been through the process's maps. A run that is a slope is
   a finite difference of several points. */
static const double *with_runs(const Process *process, const Draw *draw, const double *x, Work *work)
{
    correlations(&draw->kernel, &draw->runs, through(&draw->maps, x, work->point, work), work->values);
    if (!draw->owners) return work->values;
    for (int i = 0; i < process->n_runs; i++) work->summed[i] = 0;
    for (int i = 0; i < draw->runs.count; i++)
        work->summed[draw->owners[i]] += draw->stencil[i] * work->values[i];
    return work->summed;
}

/* Solve with the factor's transpose, into `work->white`. Rows that stay 0 cost nothing. */
static void whiten(const Factor *factor, const double *r, int n, Work *work)
{
    const double *row = factor->entries;
    double *x = work->white;
    for (int i = 0; i < n; i++) x[i] = factor->n_fronts ? r[factor->order[i]] : 0;
    if (!factor->n_fronts) add_product(r, n, row, n, 1, 1, x);
    for (int front = 0; front < factor->n_fronts; front++) {
        const int stop = factor->starts[front + 1], first = factor->border_starts[front];
        const int n_border = factor->border_starts[front + 1] - first;
        for (int i = factor->starts[front]; i < stop; row += stop - i + n_border, i++) {
            if (x[i] == 0) continue;
            const double value = x[i] /= row[0];
            for (int j = i + 1; j < stop; j++) x[j] -= value * row[j - i];
            for (int j = 0; j < n_border; j++) x[factor->borders[first + j]] -= value * row[stop - i + j];
        }
    }
}

/* Set `work->error` to `terms` times the root of the coefficients' covariance. That is e, once the
   kriged terms of the runs are subtracted, whether before this or after. */
static void start_error(const Process *process, const Draw *draw, const double *terms, Work *work)
{
    const int q = process->basis.n_terms;
    for (int j = 0; j < q; j++) work->error[j] = 0;
    add_product(terms, q, draw->coef_root, q, draw->is_triangle, 1, work->error);
}

static double exact_variance(const Process *process, const Draw *draw, const double *r, Work *work)
{
    const int q = process->basis.n_terms, n = process->n_runs;
    whiten(&draw->factor, r, n, work);
    start_error(process, draw, work->terms, work);
    add_product(r, n, draw->run_root, q, 0, -1, work->error);
    return larger(1 - dot(work->white, work->white, n), 0) + dot(work->error, work->error, q);
}

/* Put the lower Cholesky factor of the neighbours' matrix in `work->matrix`. Return 0 if a pivot is
   no more than rounding error. */
static int factorise_neighbours(const Draw *draw, const Points *near, double jitter, Work *work)
{
    const int m = near->count, d = near->dimension;
    for (int i = 0; i < m; i++) {
        const Points earlier = {i, d, near->blocks};
        double *row = work->matrix + i * MAX_NEIGHBOURS;
        for (int k = 0; k < d; k++) work->point[k] = near->blocks[(i / LANES * d + k) * LANES + i % LANES];
        correlations(&draw->kernel, &earlier, work->point, row);
        for (int j = 0; j < i; j++) {
            const double *above = work->matrix + j * MAX_NEIGHBOURS;
            row[j] = (row[j] - dot(row, above, j)) / above[j];
        }
        const double pivot = 1 + draw->site_noise[work->nearest[i]] + jitter - dot(row, row, i);
        if (!(pivot > 1e-13)) return 0;
        row[i] = sqrt(pivot);
    }
    return 1;
}

/* Krige from the nearest sites, as in Vecchia's approximation. Return the variance without e, and
   leave the neighbours' kriging weights in `work->values`. */
static double from_neighbours(const Process *process, const Draw *draw, const double *x, Work *work)
{
    const double jitters[] = {0, 1e-10, 1e-8, 1e-6};
    const int m = process->neighbours->n_wanted, d = process->dimension;
    const Points near = {m, d, work->gathered};
    double *c = work->values;
    for (int i = 0; i < (m + LANES - 1) / LANES * LANES; i++) {
        const double *site = process->sites + (size_t)work->nearest[i < m ? i : 0] * (size_t)d;
        site = through(&draw->maps, site, work->point, work);
        for (int k = 0; k < d; k++) work->gathered[(i / LANES * d + k) * LANES + i % LANES] = site[k];
    }
    for (int k = 0; !factorise_neighbours(draw, &near, jitters[k], work); k++)
        if (k == 3) return c[0] = NAN;
    correlations(&draw->kernel, &near, through(&draw->maps, x, work->point, work), c);
    for (int i = 0; i < m; i++) {
        const double *row = work->matrix + i * MAX_NEIGHBOURS;
        c[i] = (c[i] - dot(row, c, i)) / row[i];
    }
    const double variance = larger(1 - dot(c, c, m), 0);
    for (int i = m - 1; i >= 0; i--) {
        const double *row = work->matrix + i * MAX_NEIGHBOURS;
        c[i] /= row[i];
        for (int j = 0; j < i; j++) c[j] -= c[i] * row[j];
    }
    return variance;
}

/* Add the neighbours' part to `means`, and return the function's variance if it is wanted. */
static double local_kriging(const Process *process, const Draw *draw, const double *x,
                            int wants_variance, double *means, Work *work)
{
    const int q = process->basis.n_terms, t = process->n_columns, m = process->neighbours->n_wanted;
    const double variance = from_neighbours(process, draw, x, work);
    for (int i = 0; i < m; i++)
        add_product(work->values + i, 1, draw->weights + (size_t)work->nearest[i] * (size_t)t, t, 0, 1, means);
    if (!wants_variance) return 0;
    for (int j = 0; j < q; j++) work->left[j] = work->terms[j];
    for (int i = 0; i < m; i++)
        add_product(work->values + i, 1, work->near_terms + i * MAX_NEAR_TERMS, q, 0, -1, work->left);
    start_error(process, draw, work->left, work);
    return variance + dot(work->error, work->error, q);
}

enum { REPORTED_MEANS, ALL_MEANS, VARIANCES_TOO };

/* Put each draw's means in a row of `kriged`, and any variance in `work->latent`. */
static void krige(const Process *process, const double *x, int wanted, double *kriged, Work *work)
{
    const int q = process->basis.n_terms, t = process->n_columns, d = process->dimension;
    basis_terms(&process->basis, x, work->terms, work);
    if (process->neighbours) {
        find_nearest(process->neighbours, x, work);
        for (int i = 0; i < process->neighbours->n_wanted && wanted == VARIANCES_TOO; i++)
            basis_terms(&process->basis, process->sites + (size_t)work->nearest[i] * (size_t)d,
                        work->near_terms + i * MAX_NEAR_TERMS, work);
    }
    for (int k = 0; k < process->n_draws; k++, kriged += t) {
        const Draw *draw = process->draws + k;
        const int wants_variance = wanted == VARIANCES_TOO && draw->variance;
        double latent = 0;
        for (int c = 0; c < t; c++) kriged[c] = 0;
        if (wanted == REPORTED_MEANS && draw->reported_weight == 0) continue;
        add_product(work->terms, q, draw->coef, t, 0, 1, kriged);
        if (process->neighbours) {
            latent = local_kriging(process, draw, x, wants_variance, kriged, work);
        } else {
            const double *r = with_runs(process, draw, x, work);
            add_product(r, process->n_runs, draw->weights, t, 0, 1, kriged);
            if (wants_variance) latent = exact_variance(process, draw, r, work);
        }
        if (wanted == VARIANCES_TOO) work->latent[k] = latent;
    }
}
