/* One process's mean and variance: those of the mixture over its draws. */

/* The mean of output c under draw k. */
static double mean_of_draw(const Process *process, const double *kriged, int k, int c)
{
    const int t = process->n_columns;
    return process->to_outputs ? dot(kriged + k * t, process->to_outputs + (size_t)c * (size_t)t, t)
                               : kriged[k * t + c];
}

/* Clip a mean to limits around the runs' values, or around their trend where that lies beyond. */
static double bounded(const Process *process, const double *x, int c, double mean)
{
    const double low = process->limits[c], high = process->limits[process->n_outputs + c];
    const int d = process->dimension;
    double trend = 0;
    if (!(mean < low || mean > high)) return mean;
    if (!process->trend) return clipped(mean, low, high);
    for (int i = 0; i < process->n_trend_rows; i++) {
        const double *row = process->trend + (size_t)(c * process->n_trend_rows + i) * (size_t)(d + 1);
        trend += (i ? x[i - 1] : 1) * (row[0] + dot(row + 1, x, d));
    }
    return clipped(mean, smaller(low, trend - process->margin[c]), larger(high, trend + process->margin[c]));
}

/* What the variance needs of a point, whatever the output. */
typedef struct {
    const double *coordinates, *x, *bent;
    Locality locality;
    double doubt, lost;
    int doubted;
} Setting;

/* The variance of output c: the mixture's by the law of total variance, plus the discrepancy and
   any noise. `work->means` must hold each draw's bounded mean. */
static double mixed_variance(const Process *process, const Setting *at, int c, double mean, Work *work)
{
    double centre = 0, spread = 0, kriging = 0, missing = 0, cut = 0, move = 0, refits = 0;
    const double c2 = process->std_factor * process->std_factor;
    for (int k = 0; k < process->n_draws; k++) centre += process->draws[k].weight * work->means[k];
    for (int k = 0; k < process->n_draws; k++) {
        const Draw *draw = process->draws + k;
        const double own = work->means[k], whole = mean_of_draw(process, work->kriged[0], k, c);
        spread += draw->weight * (own - centre) * (own - centre);
        if (process->trend) cut += draw->weight * (whole - own) * (whole - own);
        if (at->bent) move += draw->weight * (mean_of_draw(process, work->kriged[1], k, c) - whole);
        if (draw->is_refit) refits += (own - mean) * (own - mean) / (2 * process->n_refits);
        if (!draw->variance) continue;
        kriging += draw->variance[c] * work->latent[k] * rise(process, work->latent[k]);
        missing += draw->variance[c] * missing_noise(process, draw, at->x);
    }
    const double function = c2 * variance_factor(process, &at->locality, 0, c, work) * kriging + spread;
    const double noise = process->noise_share * variance_factor(process, &at->locality, 1, c, work);
    const double doubt = at->doubt > 0 ? at->doubt * process->doubt_sds[at->doubted * process->n_outputs + c] : 0;
    const double lost = at->lost > 0 ? at->lost * process->inducing_variance[c] : 0;
    return larger(function, refits) + cut + move * move + doubt * doubt + lost +
           variance_in_gaps(process, at->coordinates, c) + c2 * (noise * process->noise[c] + missing);
}

/* Add one process's part to `work->mean` and `work->variance`, on the scale of the link. */
static void add_process(const Emulator *emulator, int number, const double *coordinates,
                        int wants_variance, Work *work)
{
    const Process *process = emulator->processes + number;
    Setting at = {coordinates, through(&process->maps, coordinates, work->mapped, work), NULL, {{0, 0}, 0, 0}, 0, 0, 0};
    krige(process, at.x, wants_variance ? VARIANCES_TOO : REPORTED_MEANS, work->kriged[0], work);
    if (wants_variance) {
        at.lost = beyond_inducing_points(process, work);
        at.doubt = doubt_height(process, coordinates, &at.doubted, work);
        at.bent = bent_point(process, coordinates, work);
        if (at.bent) krige(process, at.bent, ALL_MEANS, work->kriged[1], work);
        if (process->surface) at.locality = locate(process->surface, at.x, work);
    }
    for (int c = 0; c < process->n_outputs; c++) {
        const double scale = process->y_scale[c], weight = process->level_weights[c];
        double mean = 0, variance = 0;
        for (int k = 0; k < process->n_draws; k++) {
            work->means[k] = bounded(process, at.x, c, mean_of_draw(process, work->kriged[0], k, c));
            mean += process->draws[k].reported_weight * work->means[k];
        }
        if (wants_variance) variance = mixed_variance(process, &at, c, mean, work) * scale * scale;
        mean = mean * scale + process->y_mean[c];
        work->mean[process->outputs[c]] += weight * mean;
        if (process->adds_variance) work->variance[process->outputs[c]] += weight * weight * variance;
        if (emulator->n_chains && c < MAX_CHAINED)
            work->own_mean[number][c] = mean, work->own_variance[number][c] = variance;
    }
}
