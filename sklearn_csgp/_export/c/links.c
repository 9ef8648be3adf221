/* From the mean and the variance of a normal f to those of the outputs. */

static double exponential(double f) { return exp(clipped(f, -300, 300)); }

static double logistic(double f) { return 1 / (1 + exponential(-f)); }

/* The inverse link: y as a function of f. Under LOG1P, f is cut off not far above its `mean`. */
static double unlinked(const Link *link, int c, double f, double mean)
{
    if (link->kind == LOG1P) return expm1(clipped(smaller(f, larger(mean, 0) + 3), 0, 300));
    if (link->kind == CLASSES) return logistic(f);
    return clipped((1 + 2 * link->margins[c]) * logistic(f) - link->margins[c], 0, 1);
}

/* Replace the moments of f by those of y, by the trapezoidal rule. The sums are taken about the
   median, so that no digits cancel. */
static void by_quadrature(const Link *link, int c, double *mean, double *variance)
{
    enum { NODES = 113 };
    const double median = unlinked(link, c, *mean, *mean), std = sqrt(*variance);
    double values[NODES], weights[NODES], total = 0, shift = 0, squares = 0;
    for (int i = 0; i < NODES; i++) {
        const double z = i / 8.0 - 7;
        weights[i] = exp(-z * z / 2), values[i] = unlinked(link, c, *mean + z * std, *mean) - median;
        total += weights[i], shift += weights[i] * values[i];
    }
    shift /= total;
    for (int i = 0; i < NODES; i++) squares += weights[i] * (values[i] - shift) * (values[i] - shift);
    *mean = median + shift, *variance = squares / total;
}

/* The mean of logistic(f). If f is so wide that the logistic function is nearly a step, integrate
   the normal distribution function against the logistic density instead. */
static double chance_of_class(const Link *link, double mean, double variance)
{
    double sum = 0, total = 0;
    if (variance <= 9) return by_quadrature(link, 0, &mean, &variance), mean;
    for (int i = 0; i <= 120; i++) {
        const double x = 0.6 * i - 36, weight = logistic(x) * logistic(-x);
        sum += weight * erfc((x - mean) / sqrt(2 * variance)) / 2, total += weight;
    }
    return sum / total;
}

static void log_normal(double *mean, double *variance)
{
    *mean = exponential(*mean + smaller(*variance, 4) / 2);
    *variance = *mean * *mean * expm1(smaller(*variance, 100));
}

/* The dispersion of a negative binomial count, or 0 for a Poisson one. */
static double dispersion_at(const Dispersion *own, const double *coordinates, double f, Work *work)
{
    const int q = own->legendre.n_terms;
    if (!own->coef) return 0;
    const double level = (2 * f - own->span[0] - own->span[1]) / (own->span[1] - own->span[0] + 1e-100);
    through(&own->scaling, coordinates, work->point, work);
    for (int k = 0; k < own->legendre.n_inputs; k++) work->point[k] = clipped(work->point[k], 0, 1);
    legendre_terms(&own->legendre, work->point, work->additive, work);
    const double sum = dot(work->additive, own->coef, q) + own->coef[q] * clipped(level, -1, 1);
    return exp(clipped(sum, own->limits[0], own->limits[1]));
}

/* The point's level of the category that scales the outputs, or `n_levels` for an unknown one. */
static int level_code(const Link *link, const double *coordinates)
{
    int highest = 0, lowest = 0;
    if (link->n_coordinates == 1) {
        const double code = rint(coordinates[link->coordinates[0]]);
        return code >= 0 && code < link->n_levels ? (int)code : link->n_levels;
    }
    for (int i = 1; i < link->n_coordinates; i++) {
        if (coordinates[link->coordinates[i]] > coordinates[link->coordinates[highest]]) highest = i;
        if (coordinates[link->coordinates[i]] < coordinates[link->coordinates[lowest]]) lowest = i;
    }
    return highest == lowest ? link->n_levels : highest;
}

/* Turn the moments of f in `work->mean` and `work->variance` into those of the outputs. For a
   class, they become its probability and that of all the other classes. */
static void apply_link(const Emulator *emulator, const double *coordinates, Work *work)
{
    const Link *link = &emulator->link;
    for (int c = 0; c < N_OUTPUTS; c++) {
        double *mean = work->mean + c, *variance = work->variance + c;
        const double f = *mean;
        if (link->kind == LOGARITHM) {
            log_normal(mean, variance);
        } else if (link->kind == LOG1P || link->kind == LOGIT) {
            by_quadrature(link, c, mean, variance);
        } else if (link->kind == LEVEL_SCALES) {
            const int place = level_code(link, coordinates) * N_OUTPUTS + c;
            *mean = link->means[place] + link->scales[place] * f;
            *variance *= link->scales[place] * link->scales[place];
        } else if (link->kind == CLASSES) {
            *mean = chance_of_class(link, f, *variance);
            *variance = chance_of_class(link, -f, *variance);
        } else if (link->kind == COUNTS) {
            if (*variance > 4) *variance = 4 * (sqrt(*variance) - 1); /* damp the upper tail */
            log_normal(mean, variance);
            if (emulator->is_noisy)
                *variance += *mean + dispersion_at(link->dispersions + c, coordinates, f, work) * (*mean * *mean + *variance);
        }
    }
}
