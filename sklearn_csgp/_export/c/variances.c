/* The variance model, and the discrepancy: errors that no run can show. The manual's page on the
   method explains each. */

/* What the variance surface knows of a point, whatever the output. */
typedef struct {
    double additive[2], is_near, is_within;
} Locality;

/* 1 within the reach, and nearly 0 from three times as far. */
static double fading(double distance, double reach)
{
    const double beyond = larger(distance / (reach + 1e-100) - 1, 0);
    return beyond < 30 ? exp(-beyond * beyond) : 0;
}

/* The point's `Locality`. Its nearest sites are left in `work->nearest`. */
static Locality locate(const Surface *surface, const double *x, Work *work)
{
    const Legendre *legendre = &surface->legendre;
    Locality out;
    for (int k = 0; k < legendre->n_inputs; k++)
        work->point[k] = (1 + tanh((x[k] - surface->centre[k]) / surface->width[k])) / 2;
    legendre_terms(legendre, work->point, work->additive, work);
    for (int kind = 0; kind < 2; kind++) {
        const double sum = dot(surface->coef + kind * legendre->n_terms, work->additive, legendre->n_terms);
        out.additive[kind] = clipped(sum, surface->limits[2 * kind], surface->limits[2 * kind + 1]);
    }
    find_nearest(&surface->tree, x, work);
    out.is_near = fading(sqrt(work->squares[0]), surface->spacings[work->nearest[0]]);
    out.is_within = fading(sqrt(work->squares[0]), surface->radius);
    return out;
}

/* The factor of the function's variance (kind 0), or of the noise's (kind 1). */
static double variance_factor(const Process *process, const Locality *at, int kind, int c, const Work *work)
{
    const Surface *surface = process->surface;
    double local = 0;
    if (!surface) return 1;
    if (surface->sizes) {
        const size_t n = (size_t)surface->tree.count, t = (size_t)process->n_outputs;
        const double *sizes = surface->sizes + (size_t)(kind % surface->n_kinds) * n * t + c;
        double total = surface->prior, decay_by_rank = 1, rate = exp(-1 / surface->reach);
        double sum = surface->prior * surface->overall[kind * process->n_outputs + c];
        for (int i = 0; i < surface->tree.n_wanted; i++, decay_by_rank *= rate) {
            const size_t site = (size_t)work->nearest[i];
            const double pull = surface->weights[(size_t)kind * n + site] * decay_by_rank;
            total += pull, sum += pull * sizes[site * t];
        }
        local = 2 * log(sum / total);
    }
    double own = kind == 0 && surface->noise_only ? 0 : at->additive[kind] + at->is_near * local;
    own += surface->offsets[kind];
    return exp(own * (kind == 0 && own < 0 ? at->is_near : at->is_within));
}

/* A factor that raises the variance where the kriging variance `latent` is larger than is usual at
   the runs. Its logarithm is interpolated from a table. */
static double rise(const Process *process, double latent)
{
    const int n = process->n_rises;
    if (!n) return 1;
    const double x = log(larger(latent, DBL_MIN)), *xs = process->rise, *ys = xs + n;
    int j = 0;
    while (j < n && xs[j] <= x) j++;
    if (j == 0 || j == n) return exp(ys[j ? n - 1 : 0]);
    return exp(ys[j - 1] + (ys[j] - ys[j - 1]) * (x - xs[j - 1]) / (xs[j] - xs[j - 1]));
}

/* The variance that a point's missing inputs add, in units of the process variance. */
static double missing_noise(const Process *process, const Draw *draw, const double *x)
{
    double sum = 0;
    for (int i = 0; i < process->n_missing; i++)
        sum += draw->missing_noise[i] * fabs(x[process->indicators[i]]);
    return sum;
}

/* The variance added between the grid values of inputs that took few values, and beyond them. */
static double variance_in_gaps(const Process *process, const double *coordinates, int c)
{
    double sum = 0;
    for (int g = 0; g < process->n_gaps; g++) {
        const double *ends = process->gap_ends + 5 * g, x = coordinates[(int)ends[0]];
        const double width = ends[2] - ends[1], inside = larger(smaller(x - ends[1], ends[2] - x), 0);
        const double outside = larger(larger(ends[3] - x, x - ends[4]), 0);
        const double t = (inside - smaller(outside, 1e6 * width)) / width;
        const double sd = 4 * t * (1 - t) * process->gap_sds[g * process->n_outputs + c];
        sum += sd * sd;
    }
    return sum;
}

/* A value that was taken for wild may be a real peak, so each has a bump of unknown height. Return
   the nearest bump's shape at the point, from 0 to 1, and set `nearest` to its number. */
static double doubt_height(const Process *process, const double *coordinates, int *nearest, Work *work)
{
    double least = DBL_MAX;
    if (!process->n_doubts) return 0;
    const int d = process->maps.maps[0].n_out;
    const double *scaled = through_some(&process->maps, 0, 1, coordinates, work->point, work);
    for (int i = 0; i < process->n_doubts; i++) {
        const double square = squared_distance(process->doubt_centres + i * d, scaled, d);
        if (square < least) least = square, *nearest = i;
    }
    const double share = smaller(sqrt(least) / (process->doubt_radii[*nearest] + 1e-100), 1);
    return (1 - share * share) * (1 - share * share);
}

/* The prior variance that inducing points lose away from them. It reads `work->terms`. */
static double beyond_inducing_points(const Process *process, Work *work)
{
    const int q = process->basis.centres.count;
    if (!process->inducing_root) return 0;
    for (int j = 0; j < q; j++) work->left[j] = 0;
    add_product(work->terms + process->basis.legendre.n_terms, q, process->inducing_root, q, 1, 1, work->left);
    return larger(process->inducing_scale * (1 - dot(work->left, work->left, q)) - 1, 0);
}

/* Where the warp would take a point beyond the runs, if it went on bending; or else null. */
static const double *bent_point(const Process *process, const double *coordinates, Work *work)
{
    const Edges *edges = process->edges;
    int has_moved = 0;
    if (!edges) return NULL;
    const int d = process->dimension;
    const double *x = through_some(&process->maps, 0, edges->place, coordinates, work->point, work);
    for (int k = 0; k < d; k++) {
        const double beyond = x[k] - clipped(x[k], edges->ends[k], edges->ends[d + k]);
        const double shift = beyond * clipped(edges->bends[(beyond >= 0) * d + k] * beyond / 2, -1, 1);
        work->query[k] = x[k] + shift, has_moved |= shift != 0;
    }
    if (!has_moved) return NULL;
    x = through_some(&process->maps, edges->place, process->maps.n_maps, work->query, work->point, work);
    return memcpy(work->bent, x, (size_t)d * sizeof *x);
}
