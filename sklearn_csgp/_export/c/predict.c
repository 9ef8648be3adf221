/* From a user's inputs to the results. */

/* Whether x is NaN or, unless `only_nan`, infinite. It reads the bits, since a compiler that is
   told to assume finite numbers drops any other test. */
static int is_special(double x, int only_nan)
{
    const uint64_t infinity = (uint64_t)0x7ff << 52;
    uint64_t bits;
    memcpy(&bits, &x, sizeof bits);
    return (bits << 1 >> 1) >= infinity + (uint64_t)only_nan;
}

static int is_nan(double x) { return is_special(x, 1); }

/* One-hot columns that are all off mean a new level, which is put as far from each known level as
   those are from each other. Return 0 if a column is NaN. */
static int place_new_level(const OneHot *block, double *x)
{
    int is_marked = 0;
    for (int i = 0; i < block->count; i++) {
        if (is_nan(x[block->columns[i]])) return 0;
        is_marked |= fabs((x[block->columns[i]] - block->off[i]) / (block->on[i] - block->off[i])) > 5e-7;
    }
    const double share = (1 - sqrt(1.0 + block->count)) / block->count;
    for (int i = 0; i < block->count && !is_marked; i++)
        x[block->columns[i]] = block->off[i] + share * (block->on[i] - block->off[i]);
    return 1;
}

/* Turn the user's inputs into `work->coordinates`, with NaN where a value is to be averaged over.
   Return 0 for bad input. */
static int embed(const Emulator *emulator, const double *x, Work *work)
{
    for (int k = 0; k < N_INPUTS; k++) {
        const Input *input = emulator->inputs + k;
        if (is_special(x[k], 0) && !is_nan(x[k])) return 0;
        work->inputs[k] = is_nan(x[k]) ? x[k] : (x[k] - input->origin) / input->scale + input->shift;
    }
    for (int i = 0; i < emulator->n_one_hot; i++)
        if (!place_new_level(emulator->one_hot + i, work->inputs)) return 0;
    for (int k = 0; k < N_INPUTS; k++) {
        const Input *input = emulator->inputs + k;
        double value = work->inputs[k], *out = work->coordinates + input->first;
        int lacks = is_nan(value);
        if (input->kind != NUMBER && !lacks) {
            if (value < 0 || value > input->n_levels || value != floor(value)) return 0;
            lacks = input->kind == ORDERED && value == input->n_levels;
        }
        if (input->kind == UNORDERED) {
            const int code = lacks ? input->missing_code : (int)value;
            for (int level = 0; level <= input->n_levels; level++) out[level] = level == code;
        } else {
            out[0] = !lacks ? value : input->is_averaged ? (double)NAN : input->fill;
            if (input->has_indicator) out[1] = lacks && input->is_averaged ? (double)NAN : lacks;
        }
    }
    return 1;
}

/* Predict at complete coordinates, into `work->mean` and `work->variance`. */
static void at_coordinates(const Emulator *emulator, const double *coordinates, int wants_variance, Work *work)
{
    const int kind = emulator->link.kind;
    wants_variance |= emulator->n_chains || !(kind == IDENTITY || kind == LEVEL_SCALES);
    for (int c = 0; c < N_OUTPUTS; c++) work->mean[c] = work->variance[c] = 0;
    for (int p = 0; p < emulator->n_processes; p++) add_process(emulator, p, coordinates, wants_variance, work);
    for (int i = 0; i < emulator->n_chains; i++) add_chain(emulator, emulator->chains + i, coordinates, work);
    apply_link(emulator, coordinates, work);
}

/* Average the prediction over the unknown coordinates, taking them from each completion in turn. */
static void over_completions(const Emulator *emulator, int wants_variance, Work *work)
{
    const int count = emulator->n_completions;
    double *mean = work->sums[0], *squares = work->sums[1], *variance = work->sums[2];
    for (int c = 0; c < N_OUTPUTS; c++) mean[c] = squares[c] = variance[c] = 0;
    for (int i = 0; i < count; i++) {
        for (int k = 0; k < N_COORDINATES; k++)
            work->completed[k] = is_nan(work->coordinates[k]) ? emulator->completions[i * N_COORDINATES + k]
                                                              : work->coordinates[k];
        at_coordinates(emulator, work->completed, wants_variance, work);
        for (int c = 0; c < N_OUTPUTS; c++) {
            const double gap = work->mean[c] - mean[c];
            mean[c] += gap / (i + 1), squares[c] += gap * (work->mean[c] - mean[c]);
            variance[c] += work->variance[c];
        }
    }
    for (int c = 0; c < N_OUTPUTS; c++) {
        work->mean[c] = mean[c];
        work->variance[c] = (variance[c] + (emulator->link.kind == CLASSES ? 0 : squares[c])) / count;
    }
}

static int evaluate(const Emulator *emulator, const double *x, double *mean, double *std, Work *work)
{
    int lacks = 0;
    double total = 0;
    if (!embed(emulator, x, work)) return BAD_INPUT;
    for (int k = 0; k < N_COORDINATES; k++) lacks |= is_nan(work->coordinates[k]);
    if (lacks) over_completions(emulator, std != NULL, work);
    else at_coordinates(emulator, work->coordinates, std != NULL, work);
    for (int c = 0; c < N_RESULTS; c++) { /* of two classes, only the second has a process */
        mean[c] = N_RESULTS == N_OUTPUTS ? work->mean[c % N_OUTPUTS] : c ? work->mean[0] : work->variance[0];
        if (is_special(mean[c], 0)) return NOT_FINITE;
        total += mean[c];
    }
    for (int c = 0; c < N_RESULTS; c++) {
        if (emulator->link.kind == CLASSES) mean[c] /= total;
        if (std) std[c] = sqrt(emulator->link.kind == CLASSES ? mean[c] * (1 - mean[c]) : work->variance[c % N_OUTPUTS]);
    }
    return SUCCESS;
}

static int predict(const Emulator *emulator, const double *x, double *mean, double *std)
{
#if WORK_IS_SMALL
    Work local, *work = &local;
#else /* it would overflow the stack of a thread */
    Work *work = malloc(sizeof *work);
#endif
    const int status = !x || !mean ? BAD_INPUT : !work ? NO_MEMORY : evaluate(emulator, x, mean, std, work);
#if !WORK_IS_SMALL
    free(work);
#endif
    for (int c = 0; c < N_RESULTS && status != SUCCESS; c++) {
        if (mean) mean[c] = NAN;
        if (std) std[c] = NAN;
    }
    return status;
}
