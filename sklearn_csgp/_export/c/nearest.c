/* The search of a k-d tree for the nearest sites. In many inputs it is cut short, exactly as in
   Python, so that both find the same neighbours. */

/* Replace the largest entry of a max-heap of squared distances, and keep `rows` in step. */
static void replace_worst(double *heap, int *rows, int size, double square, int row)
{
    int at = 0;
    while (2 * at < size - 1) {
        int child = 2 * at + 1;
        child += child + 1 < size && heap[child + 1] > heap[child];
        if (heap[child] <= square) break;
        heap[at] = heap[child], rows[at] = rows[child], at = child;
    }
    heap[at] = square, rows[at] = row;
}

static double squared_distance(const double *a, const double *b, int dimension)
{
    double sum = 0;
    for (int k = 0; k < dimension; k++) sum += (a[k] - b[k]) * (a[k] - b[k]);
    return sum;
}

/* The squared distance from x to a node's box. */
static double squared_gap(const Tree *tree, int node, const double *x)
{
    const size_t first = (size_t)node * (size_t)tree->dimension;
    double sum = 0;
    for (int k = 0; k < tree->dimension; k++) {
        const double gap = larger(larger((tree->low + first)[k] - x[k], x[k] - (tree->high + first)[k]), 0);
        sum += gap * gap;
    }
    return sum;
}

/* Put the sites in `work->nearest`, nearest first, and their squared distances in `work->squares`.
   After `effort` leaves, a growing `slack` skips all but ever more promising boxes. */
static void find_nearest(const Tree *tree, const double *x, Work *work)
{
    double gaps[64] = {0}, slack = 1, *heap = work->squares;
    int nodes[64] = {1}, top = 1, visited = 0, *found = work->nearest;
    const int count = tree->n_wanted;
    x = through(&tree->maps, x, work->query, work);
    for (int i = 0; i < count; i++) heap[i] = 1e290, found[i] = -1;
    while (top && !(slack > 256 && found[0] >= 0)) {
        const int node = nodes[--top];
        if (gaps[top] >= heap[0] / slack) continue;
        if (node < tree->width) {
            const double left = squared_gap(tree, 2 * node, x), right = squared_gap(tree, 2 * node + 1, x);
            nodes[top] = 2 * node + (left <= right), gaps[top++] = larger(left, right);
            nodes[top] = 2 * node + (left > right), gaps[top++] = smaller(left, right);
            continue;
        }
        const double share = larger(1, (double)++visited / tree->effort);
        const int start = (node - tree->width) * tree->leaf_size;
        slack = share * share * (share * share);
        for (int i = start; i < start + tree->leaf_size && i < tree->count; i++) {
            const double *point = tree->points + (size_t)i * (size_t)tree->dimension;
            const double square = squared_distance(point, x, tree->dimension);
            if (square < heap[0]) replace_worst(heap, found, count, square, tree->order[i]);
        }
    }
    for (int size = smaller(count, MAX_NEAREST) - 1; size > 0; size--) { /* heapsort */
        const double worst = heap[0];
        const int row = found[0];
        replace_worst(heap, found, size, heap[size], found[size]);
        heap[size] = worst, found[size] = row;
    }
}
