/* Co-kriging (Kennedy and O'Hagan 2000). The lower fidelities' errors at the upper ones' runs, and
   the errors of the autoregressive coefficients, form one normal vector z. The error that a point
   inherits has `loadings` on z, and a part of its own whose covariance with z is `with_chain`. */

/* Return a point's correlations r with the runs under one draw, and put f in `work->terms`. */
static const double *against_runs(const Process *process, int draw, const double *coordinates, Work *work)
{
    const double *x = through(&process->maps, coordinates, work->mapped, work);
    basis_terms(&process->basis, x, work->terms, work);
    return with_runs(process, process->draws + draw, x, work);
}

/* Fill in the step's part of `with_chain`, and return the variance that the point inherits. */
static double inherit(const Emulator *emulator, const Step *step, const double *coordinates,
                      double *with_chain, Work *work)
{
    const Process *below = emulator->processes + step->below;
    const Draw *draw = below->draws + step->below_draw;
    const int n = below->n_runs, q = below->basis.n_terms;
    double shape = exact_variance(below, draw, against_runs(below, step->below_draw, coordinates, work), work);
    shape += missing_noise(below, draw, work->mapped);
    const double size = step->weight * sqrt(work->own_variance[step->below][step->column] / larger(shape, 1e-13));
    correlations(&draw->kernel, &step->points, through(&draw->maps, work->mapped, work->point, work), work->values);
    for (int j = 0; j < step->n_points; j++) {
        const double explained = dot(work->white, step->white + (size_t)j * (size_t)n, n);
        const double of_mean = dot(work->error, step->errors + (size_t)j * (size_t)q, q);
        with_chain[j] = (work->values[j] - explained + of_mean) * size * step->sizes[j];
    }
    return shape * size * size;
}

/* Add the posterior mean and variance of the inherited error to those of the chain's output. */
static void add_chain(const Emulator *emulator, const Chain *chain, const double *coordinates, Work *work)
{
    const int size = chain->size;
    double mean = 0, variance = 0, *loadings = work->loadings, *with_chain = work->with_chain;
    for (int j = 0; j < size; j++) loadings[j] = with_chain[j] = 0;
    for (int k = 0; k < chain->n_steps; k++) {
        const Step *step = chain->steps + k;
        const Process *above = emulator->processes + step->above;
        variance += inherit(emulator, step, coordinates, with_chain + k * step->n_points, work);
        mean = step->inherited * mean + work->own_mean[step->below][step->column];
        for (int j = 0; j < size; j++) loadings[j] *= step->coefficient;
        loadings[chain->n_steps * step->n_points + k] = step->sd * (mean - step->centre);
        if (!step->of_runs) continue;
        const double *r = against_runs(above, step->above_draw, coordinates, work);
        add_product(work->terms, above->basis.n_terms, step->of_terms, size, 0, -1, loadings);
        add_product(r, above->n_runs, step->of_runs, size, 0, -1, loadings);
    }
    work->mean[chain->output] += dot(loadings, chain->mean, size) + dot(with_chain, chain->pull, size);
    for (int j = 0; j < size; j++) work->total[j] = with_chain[j];
    add_product(loadings, size, chain->prior, size, 0, 1, work->total);
    variance += dot(loadings, with_chain, size) + dot(loadings, work->total, size);
    for (int i = 0; i < chain->n_gains; i++) {
        const double explained = dot(work->total, chain->gains + (size_t)i * (size_t)size, size);
        variance -= explained * explained;
    }
    work->variance[chain->output] += larger(variance, 0);
}
