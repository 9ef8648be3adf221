/* The correlations between x and each point, by the widest vectors that the processor has. `out`
   must have room for whole blocks. */
static void correlations(const Kernel *kernel, const Points *points, const double *x, double *out)
{
#if CSGP_MOST_LANES >= 4
    const int kind = kernel->terms[0].kind;
    if (kernel->n_terms == 1 && (kind == MATERN || kind == GAUSSIAN)) {
#if CSGP_MOST_LANES >= 8
        if (__builtin_cpu_supports("avx512f")) {
            correlations_8(kernel, points, x, out);
            return;
        }
#endif
        if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) {
            correlations_4(kernel, points, x, out);
            return;
        }
    }
#endif
    for (int i = 0; i < points->count; i += LANES) {
        const double *block = points->blocks + (size_t)i * (size_t)points->dimension;
        if (kernel->is_radial) radial(kernel, block, x, points->dimension, out + i);
        else product(kernel, block, x, points->dimension, out + i);
    }
}
