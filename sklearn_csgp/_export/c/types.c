/* The fitted emulator, as constant tables. Matrices are stored row by row. A null pointer, or a
   count of 0, marks a part that this emulator lacks. */

enum { MATERN, GAUSSIAN, BESSEL, BOHMAN, TRUNCATED_POWER, WENDLAND, POWER_EXPONENTIAL };
enum { IDENTITY, LOGARITHM, LOG1P, LOGIT, LEVEL_SCALES, CLASSES, COUNTS };
enum { NUMBER, UNORDERED, ORDERED };

/* One term of a correlation function of t: `share` times the function of `rate` t. */
typedef struct {
    int kind;
    double share, rate, power, order;
    const double *polynomial; /* five coefficients, from the constant up */
} Term;

/* Of the Euclidean distance if it is radial, and otherwise a product over the coordinates. */
typedef struct {
    int is_radial, n_terms;
    const Term *terms;
    const double *anova_weights;
} Kernel;

/* Either a spline for each coordinate, or a sparse matrix between two shifts. */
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

/* Products of Legendre polynomials. A factor is a place in the table (coordinate, degree). */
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

/* A Cholesky factor in elimination order. Each front has the rows from its start to the next, with
   the entries from the diagonal on, and then those in the columns of its border. Without any
   fronts, the entries are the triangle of the factor's inverse. */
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
    const double *coef, *weights;
    const double *site_noise;
    const double *variance, *missing_noise;
    Factor factor;
    const double *coef_root, *run_root;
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

/* Beyond the runs, a warp might go on bending. */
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
    const double *to_outputs; /* a field's kriged columns are mixed by this */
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

/* The posterior of what ties one output's levels together. */
typedef struct {
    int output, n_steps, size, n_gains;
    const Step *steps;
    const double *prior, *gains, *pull, *mean;
} Chain;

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

/* An input has the coordinates from `first` on. */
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

