/* The statuses, as in the header. */
enum { SUCCESS, BAD_INPUT, NO_MEMORY, NOT_FINITE };

/* Roughly, whether the `Work` takes under 64 kB. */
#define WORK_IS_SMALL                                                                              \
    (N_INPUTS + 8 * MAX_DIMENSION + MAX_TABLE + 3 * MAX_TERMS + MAX_ADDITIVE + 3 * MAX_POINTS +    \
         2 * MAX_DRAWS * (MAX_COLUMNS + 1) + 2 * MAX_NEAREST + 3 * MAX_CHAIN + 5 * N_OUTPUTS +     \
         MAX_NEIGHBOURS * (MAX_DIMENSION + MAX_NEIGHBOURS + MAX_NEAR_TERMS) +                      \
         2 * MAX_PROCESSES * MAX_CHAINED <                                                         \
     8192)

/* The work space of one call. Nothing else is written to, so threads share no state. */
typedef struct {
    double inputs[N_INPUTS], coordinates[MAX_DIMENSION], completed[MAX_DIMENSION];
    double mapped[MAX_DIMENSION], bent[MAX_DIMENSION], point[MAX_DIMENSION];
    double query[MAX_DIMENSION], scratch[2][MAX_DIMENSION], table[MAX_TABLE];
    double terms[MAX_TERMS], left[MAX_TERMS], error[MAX_TERMS], additive[MAX_ADDITIVE];
    double values[MAX_POINTS], summed[MAX_POINTS], white[MAX_POINTS];
    double kriged[2][MAX_DRAWS * MAX_COLUMNS], latent[MAX_DRAWS], means[MAX_DRAWS];
    int nearest[MAX_NEAREST];
    double squares[MAX_NEAREST], gathered[MAX_NEIGHBOURS * MAX_DIMENSION];
    double matrix[MAX_NEIGHBOURS * MAX_NEIGHBOURS], near_terms[MAX_NEIGHBOURS * MAX_NEAR_TERMS];
    double own_mean[MAX_PROCESSES][MAX_CHAINED], own_variance[MAX_PROCESSES][MAX_CHAINED];
    double loadings[MAX_CHAIN], with_chain[MAX_CHAIN], total[MAX_CHAIN];
    double mean[N_OUTPUTS], variance[N_OUTPUTS], sums[3][N_OUTPUTS];
} Work;
