/* The Matern and Gaussian kernels on @WIDTH@ points at a time, for x86-64 processors with @TARGET@.
   A program that is compiled for any processor would not otherwise use their wide registers. */

#if CSGP_MOST_LANES >= @WIDTH@
typedef double Doubles@WIDTH@ __attribute__((vector_size(8 * @WIDTH@), aligned(8), may_alias));
typedef uint64_t Bits@WIDTH@ __attribute__((vector_size(8 * @WIDTH@)));

/* As `add_term`, from the square of the distance. */
__attribute__((target("@TARGET@"), always_inline))
static inline Doubles@WIDTH@ of_square_@WIDTH@(const Term *term, Doubles@WIDTH@ square)
{
    const Doubles@WIDTH@ zero = {0}, most = zero + 100;
    const double *c = term->polynomial, rounder = 6755399441055744.0; /* 1.5 times 2^52 */
    Doubles@WIDTH@ s = square * (term->rate * term->rate), halvings;
    if (term->kind == MATERN) __asm__("vsqrtpd {%1, %0|%0, %1}" : "=v"(s) : "v"(s));
    else s *= 0.5;
    __asm__("vminpd {%2, %1, %0|%0, %1, %2}" : "=v"(s) : "v"(s), "v"(most));
    halvings = s * 1.4426950408889634 + rounder; /* its last bits now hold the nearest integer */
    __asm__("" : "+v"(halvings));                /* so that -ffast-math cannot cancel the rounder */
    const Doubles@WIDTH@ powers = (Doubles@WIDTH@)((1023 - (Bits@WIDTH@)halvings) << 52);
    halvings -= rounder;
    __asm__("" : "+v"(halvings));
    const Doubles@WIDTH@ x = halvings * 0.6931471805599453 - s, x2 = x * x, x4 = x2 * x2;
    const Doubles@WIDTH@ decays = EXP_SERIES(x, x2, x4) * powers;
    if (term->kind == GAUSSIAN) return term->share * decays;
    return decays * ((c[0] + c[1] * s) + s * s * (c[2] + s * (c[3] + c[4] * s)));
}

__attribute__((target("@TARGET@")))
static void correlations_@WIDTH@(const Kernel *kernel, const Points *points, const double *x,
                           double *restrict out)
{
    const Term term = kernel->terms[0];
    const Doubles@WIDTH@ zero = {0};
    const int d = points->dimension;
    for (int i = 0; i < points->count; i += @WIDTH@) {
        const double *own = points->blocks + (size_t)(i / LANES) * (size_t)d * LANES + i % LANES;
        Doubles@WIDTH@ sum = zero, product = zero + 1;
        for (int k = 0; k < d && kernel->is_radial; k++) {
            const Doubles@WIDTH@ gap = *(const Doubles@WIDTH@ *)(own + k * LANES) - x[k];
            sum += gap * gap;
        }
        for (int k = 0; k < d && !kernel->is_radial; k++) {
            const Doubles@WIDTH@ gap = *(const Doubles@WIDTH@ *)(own + k * LANES) - x[k];
            const double weight = kernel->anova_weights ? kernel->anova_weights[k] : 1;
            product *= 1 - weight + weight * of_square_@WIDTH@(&term, gap * gap);
        }
        *(Doubles@WIDTH@ *)(out + i) = kernel->is_radial ? of_square_@WIDTH@(&term, sum) : product;
    }
}
#endif
