/* Correlation functions. They take LANES distances at a time, in loops that compilers vectorise. */

/* GCC and Clang on x86-64 Linux also get loops for wider vectors. Define this as 1 for plain C99
   alone, whose last digits then do not depend on the processor. */
#ifndef CSGP_MOST_LANES
#if defined(__GNUC__) && defined(__x86_64__) && defined(__linux__) && !defined(__NVCOMPILER)
#define CSGP_MOST_LANES 8
#else
#define CSGP_MOST_LANES 1
#endif
#endif

static double larger(double a, double b) { return a > b ? a : b; }

static double smaller(double a, double b) { return a < b ? a : b; }

static double clipped(double x, double low, double high) { return smaller(larger(x, low), high); }

static double dot(const double *a, const double *b, int n)
{
    double sums[4] = {0, 0, 0, 0};
    int i = 0;
    for (; i + 4 <= n; i += 4)
        for (int k = 0; k < 4; k++) sums[k] += a[i + k] * b[i + k];
    for (; i < n; i++) sums[0] += a[i] * b[i];
    return (sums[0] + sums[1]) + (sums[2] + sums[3]);
}

/* Taylor's series of exp(x), given x^2 and x^4 too. It is exact to rounding for |x| < log(2) / 2. */
#define EXP_SERIES(x, x2, x4)                                                                      \
    (((1 + x) + x2 * (1 / 2.0 + x * (1 / 6.0))) +                                                  \
     x4 * (((1 / 24.0 + x * (1 / 120.0)) + x2 * (1 / 720.0 + x * (1 / 5040.0))) +                  \
           x4 * ((1 / 40320.0 + x * (1 / 362880.0)) +                                              \
                 x2 * (1 / 3628800.0 + x * (1 / 39916800.0)) + x4 * (1 / 479001600.0))))

/* exp(-s) for 0 <= s <= 100, exact to rounding. It is a power of 2, built from its bits, times a
   short series. Calls of libm would take most of a prediction's time. */
static void decay(const double *restrict s, double *restrict out)
{
    int32_t halvings[LANES];
    uint64_t bits[LANES];
    double powers[LANES];
    for (int l = 0; l < LANES; l++) halvings[l] = (int32_t)(s[l] * 1.4426950408889634 + 0.5);
    for (int l = 0; l < LANES; l++) bits[l] = (uint64_t)(uint32_t)(1023 - halvings[l]) << 52;
    memcpy(powers, bits, sizeof powers);
    for (int l = 0; l < LANES; l++) {
        double x = halvings[l] * 0.6931471805599453 - s[l], x2 = x * x, x4 = x2 * x2;
        out[l] = EXP_SERIES(x, x2, x4) * powers[l];
    }
}

/* A Matern function of any order, with the Bessel function by the trapezoidal rule. */
static double matern_by_bessel(double s, double order)
{
    const double step = 0.05;
    double sum = 0;
    s = clipped(s, 1e-14, 100);
    for (int i = 0; i == 0 || s * cosh(i * step) < 200 + 5 * order; i++) {
        double u = i * step, rest = order * log(s) - s * cosh(u);
        sum += (exp(rest + order * u) + exp(rest - order * u)) / (i ? 2 : 4);
    }
    return pow(2, 1 - order) / tgamma(order) * step * sum;
}

/* The correlation functions that are not vectorised, at one distance. */
static double other_function(const Term *term, double t)
{
    const double pi = 3.141592653589793, *c = term->polynomial;
    if (term->kind == BESSEL) return t > 0 ? matern_by_bessel(t, term->order) : 1;
    if (term->kind == POWER_EXPONENTIAL) return exp(-smaller(pow(t, term->power), 80));
    if (t >= 1) return 0;
    if (term->kind == BOHMAN) return (1 - t) * cos(pi * t) + sin(pi * t) / pi;
    if (term->kind == TRUNCATED_POWER) return pow(1 - pow(t, term->power), term->order);
    return pow(1 - t, term->order) * (c[0] + t * (c[1] + t * (c[2] + t * c[3])));
}

static void add_term(const Term *term, const double *restrict t, double *restrict out)
{
    const double rate = term->rate, share = term->share;
    double s[LANES], decays[LANES];
    if (term->kind == GAUSSIAN) {
        for (int l = 0; l < LANES; l++) s[l] = smaller(0.5 * (rate * t[l]) * (rate * t[l]), 100);
        decay(s, decays);
        for (int l = 0; l < LANES; l++) out[l] += share * decays[l];
    } else if (term->kind == MATERN) {
        const double *c = term->polynomial, c0 = c[0], c1 = c[1], c2 = c[2], c3 = c[3], c4 = c[4];
        for (int l = 0; l < LANES; l++) s[l] = smaller(rate * t[l], 100);
        decay(s, decays);
        for (int l = 0; l < LANES; l++)
            out[l] += decays[l] * ((c0 + c1 * s[l]) + s[l] * s[l] * (c2 + s[l] * (c3 + c4 * s[l])));
    } else {
        for (int l = 0; l < LANES; l++) out[l] += share * other_function(term, rate * t[l]);
    }
}

static void of_distances(const Kernel *kernel, const double *restrict t, double *restrict out)
{
    for (int l = 0; l < LANES; l++) out[l] = 0;
    for (int k = 0; k < kernel->n_terms; k++) add_term(kernel->terms + k, t, out);
}

static void radial(const Kernel *kernel, const double *restrict block, const double *restrict x,
                   int dimension, double *restrict out)
{
    double t[LANES] = {0};
    for (int k = 0; k < dimension; k++, block += LANES)
        for (int l = 0; l < LANES; l++) t[l] += (block[l] - x[k]) * (block[l] - x[k]);
    for (int l = 0; l < LANES; l++) t[l] = sqrt(t[l]);
    of_distances(kernel, t, out);
}

static void product(const Kernel *kernel, const double *restrict block, const double *restrict x,
                    int dimension, double *restrict out)
{
    double t[LANES], factors[LANES];
    for (int l = 0; l < LANES; l++) out[l] = 1;
    for (int k = 0; k < dimension; k++, block += LANES) {
        const double weight = kernel->anova_weights ? kernel->anova_weights[k] : 1;
        for (int l = 0; l < LANES; l++) t[l] = fabs(block[l] - x[k]);
        of_distances(kernel, t, factors);
        for (int l = 0; l < LANES; l++) out[l] *= 1 - weight + weight * factors[l];
    }
}
