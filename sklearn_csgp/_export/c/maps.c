/* Maps of the inputs, and the terms of the mean. */

static void apply_map(const Map *map, const double *in, double *out)
{
    for (int k = 0; k < map->n_out; k++) {
        if (map->knots) { /* a warp: its slope is linear between the knots, and constant beyond */
            const double *knots = map->knots + k * map->n_knots, *piece;
            int j = 0;
            for (int later = 1; later < map->n_knots; later++) j += knots[later] <= in[k];
            const double u = in[k] - knots[j];
            piece = map->pieces + 3 * (k * map->n_knots + j);
            out[k] = piece[0] + u * (piece[1] + larger(u, 0) * piece[2]);
        } else {
            double sum = 0;
            for (int i = map->starts[k]; i < map->starts[k + 1]; i++) {
                const int j = map->columns[i];
                double x = in[j];
                if (map->log_scales && map->log_scales[j] > 0) x = asinh(x / map->log_scales[j]);
                sum += (map->origin ? x - map->origin[j] : x) * map->entries[i];
            }
            out[k] = map->offset ? sum + map->offset[k] : sum;
            if (map->farthest > 0) out[k] = clipped(out[k], -map->farthest, map->farthest);
        }
    }
}

/* Apply the maps from `start` to before `stop`. With none, the result is `in` itself. */
static const double *through_some(const Maps *maps, int start, int stop, const double *in,
                                  double *out, Work *work)
{
    for (int k = start; k < stop; k++) {
        double *next = k == stop - 1 ? out : work->scratch[k % 2];
        apply_map(maps->maps + k, in, next);
        in = next;
    }
    return in;
}

static const double *through(const Maps *maps, const double *in, double *out, Work *work)
{
    return through_some(maps, 0, maps->n_maps, in, out, work);
}

/* The products of Legendre polynomials, which are orthonormal on [0, 1], by Bonnet's recursion. */
static void legendre_terms(const Legendre *legendre, const double *x, double *out, Work *work)
{
    for (int k = 0; k < legendre->n_inputs && legendre->n_factors; k++) {
        double u = clipped(2 * x[k] - 1, -legendre->limit, legendre->limit), before = 0, value = 1;
        for (int p = 0; p <= legendre->degree; p++) {
            const double next = ((2 * p + 1) * u * value - p * before) / (p + 1);
            work->table[k * (legendre->degree + 1) + p] = value * sqrt(2.0 * p + 1);
            before = value, value = next;
        }
    }
    for (int j = 0; j < legendre->n_terms; j++) {
        out[j] = 1;
        for (int f = 0; f < legendre->n_factors; f++)
            out[j] *= work->table[legendre->factors[j * legendre->n_factors + f]];
    }
}

/* The terms of the mean at x. `out` must have room for LANES more numbers than there are terms. */
static void basis_terms(const Basis *basis, const double *x, double *out, Work *work)
{
    x = through(&basis->maps, x, work->query, work);
    legendre_terms(&basis->legendre, x, out, work);
    if (basis->centres.count) {
        x = through(&basis->to_centres, x, work->point, work);
        correlations(&basis->kernel, &basis->centres, x, out + basis->legendre.n_terms);
    }
}
