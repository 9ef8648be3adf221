/* The fitted emulator, as constant tables. Matrices are stored row by row. A null pointer, or a
   count of 0, marks a part that this emulator lacks. */

enum { MATERN, GAUSSIAN, BESSEL, BOHMAN, TRUNCATED_POWER, WENDLAND, POWER_EXPONENTIAL };
enum { IDENTITY, LOGARITHM, LOG1P, LOGIT, LEVEL_SCALES, CLASSES, COUNTS };
enum { NUMBER, UNORDERED, ORDERED };

/* One term of a correlation function of the distance t: `share` times a function of `rate` t. A
   MATERN term has its share in the polynomial. */
typedef struct {
    int kind;
    double share, rate, power, order;
    const double *polynomial; /* five coefficients, from the constant up */
} Term;

/* A sum of terms. It is a function of the Euclidean distance if it is radial, and otherwise a
   product over the coordinates. */
typedef struct {
    int is_radial, n_terms;
    const Term *terms;
    const double *anova_weights;
} Kernel;

/* A map of the inputs. With `knots` it is a warp: a quadratic spline for each coordinate. Otherwise
   it subtracts `origin`, multiplies by a matrix in compressed sparse rows, and adds `offset`. */
typedef struct {
    int n_out, n_knots;
    const double *knots, *pieces;
    const double *log_scales, *origin, *entries, *offset;
    const int *starts, *columns;
    double farthest;
} Map;

typedef struct {
    int n_maps;
    const Map *maps;
} Maps;

/* Products of Legendre polynomials. Each term has `n_factors` entries in `factors`, which index
   the table of polynomials by (coordinate, degree). */
typedef struct {
    int n_terms, n_inputs, degree, n_factors;
    const int *factors;
    double limit;
} Legendre;

/* Points in blocks of LANES: (block, coordinate, lane). */
typedef struct {
    int count, dimension;
    const double *blocks;
} Points;

/* The terms of the mean: Legendre polynomials, and then a kernel's values at some centres. */
typedef struct {
    int n_terms;
    Maps maps;
    Legendre legendre;
    Maps to_centres;
    Kernel kernel;
    Points centres;
} Basis;

/* A k-d tree. Node k has the children 2k and 2k + 1, and those from `width` on are leaves. */
typedef struct {
    Maps maps;
    int count, dimension, width, leaf_size, effort, n_wanted;
    const int *order;
    const double *points, *low, *high;
} Tree;

/* A multifrontal Cholesky factor, in elimination order. A front is a block of rows, from its start
   to the next. Each row stores its entries from the diagonal to the block's end, and then those in
   the columns of the front's border. With no fronts, `entries` is the inverse factor's triangle. */
typedef struct {
    int n_fronts;
    const int *order, *starts, *border_starts, *borders;
    const double *entries;
} Factor;

/* One draw from the posterior. `variance` is null if it serves only the mean. */
typedef struct {
    double weight, reported_weight;
    int is_refit;
    Maps maps;
    Kernel kernel;
    Points runs;
    const int *owners;     /* with slopes: the run that each point belongs to */
    const double *stencil; /* and its coefficient in that run's difference */
    const double *coef, *weights; /* b and w in the kriging mean f'b + r'w */
    const double *site_noise;     /* with neighbours: what each site adds to the diagonal */
    const double *variance, *missing_noise;
    Factor factor;
    const double *coef_root, *run_root; /* the coefficients' error is f' coef_root - r' run_root */
    int is_triangle;
} Draw;

/* How the variances of the function and of the noise change over the inputs. */
typedef struct {
    Tree tree;
    Legendre legendre;
    const double *centre, *width, *coef, *limits, *offsets, *spacings;
    const double *sizes, *weights, *overall;
    int n_kinds, noise_only;
    double radius, reach, prior;
} Surface;

/* Where the runs end, and how a warp bends there. It follows the first `place` maps. */
typedef struct {
    int place;
    const double *ends, *bends;
} Edges;

/* One Gaussian process, for some of the outputs. */
typedef struct {
    int n_outputs, n_columns, n_runs, n_draws, dimension;
    const int *outputs;
    const double *level_weights, *y_mean, *y_scale;
    int adds_variance;
    Maps maps;
    Basis basis;
    const Draw *draws;
    const double *to_outputs; /* for a field: the matrix from the kriged columns to the outputs */
    const Tree *neighbours;
    const double *sites;
    const double *limits, *margin, *trend;
    int n_trend_rows;
    double std_factor, noise_share;
    const double *noise, *rise;
    int n_rises, n_missing, n_refits;
    const int *indicators;
    const Surface *surface;
    const Edges *edges;
    int n_gaps, n_doubts;
    const double *gap_ends, *gap_sds, *doubt_centres, *doubt_radii, *doubt_sds;
    const double *inducing_root, *inducing_variance;
    double inducing_scale;
} Process;

/* One step of co-kriging, from a process below to the one above. */
typedef struct {
    int below, column, below_draw, above, above_draw, n_points;
    double inherited, coefficient, sd, centre, weight;
    Points points;
    const double *white, *errors, *sizes, *of_terms, *of_runs;
} Step;

/* The posterior of the vector z that ties one output's fidelities together: see `add_chain`. */
typedef struct {
    int output, n_steps, size, n_gains;
    const Step *steps;
    const double *prior, *gains, *pull, *mean;
} Chain;

/* How the dispersion of a count varies with the inputs and with the latent function. */
typedef struct {
    Maps scaling;
    Legendre legendre;
    const double *span, *coef, *limits;
} Dispersion;

typedef struct {
    int kind, n_coordinates, n_levels;
    const int *coordinates;
    const double *margins, *means, *scales;
    const Dispersion *dispersions;
} Link;

/* One of the user's inputs. Its coordinates start at `first`. If it is NaN and `is_averaged`, the
   prediction is averaged over the `completions`, which are runs that supply its value. */
typedef struct {
    int kind, first, n_levels, missing_code, has_indicator, is_averaged;
    double origin, scale, shift, fill;
} Input;

/* Columns that the user encoded one-hot. */
typedef struct {
    int count;
    const int *columns;
    const double *off, *on;
} OneHot;

typedef struct {
    const Input *inputs;
    int n_one_hot, n_completions, n_processes, n_chains, is_noisy;
    const OneHot *one_hot;
    const double *completions;
    const Process *processes;
    const Chain *chains;
    Link link;
} Emulator;

