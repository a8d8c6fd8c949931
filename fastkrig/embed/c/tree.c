/* Finding the nearest runs, in a set that keeps growing.
 *
 * An entry is a point in the metric, followed by its run's number. The entries form one balanced k-d
 * tree for each binary digit of their count, the largest first, and the last few form none. So an
 * append costs O(log^2 n) on average, in whatever order points arrive (Bentley and Saxe, 1980). A
 * tree's root is its middle entry, with the lower half before it. */

#define LEAF 16

typedef struct {
    int d;
    double *entries;
    int *axes; /* the input along which each entry splits its tree */
} Forest;

typedef struct {
    double distance; /* squared */
    int run;
} Neighbour;

/* The best so far are a heap, with the farthest first. */
typedef struct {
    const double *query;
    double *gaps; /* from the query to the present cell, along each input */
    Neighbour *best;
    int size, wanted;
} Search;

INLINE double *entry_at(const Forest *forest, int i) { return forest->entries + (size_t)i * (forest->d + 1); }

static int widest_axis(const Forest *forest, int start, int stop)
{
    const int step = (stop - start) / 64 + 1;
    double largest = 0.0;
    int widest = 0;
    for (int c = 0; c < forest->d; ++c) {
        double low = entry_at(forest, start)[c], high = low;
        for (int i = start; i < stop; i += step) {
            const double value = entry_at(forest, i)[c];
            if (value < low) low = value;
            if (value > high) high = value;
        }
        if (high - low > largest) largest = high - low, widest = c;
    }
    return widest;
}

/* Hoare's selection: no entry before `place` ends above the one there, and none after it below. */
static void select_entry(const Forest *forest, int axis, int low, int high, int place)
{
    uint32_t seed = 1;
    while (low < high) {
        const double pivot = entry_at(forest, low + (int)(((seed = seed * 69069u + 1u) >> 8) % (uint32_t)(high - low)))[axis];
        int i = low, j = high;
        while (i <= j) {
            while (entry_at(forest, i)[axis] < pivot) ++i;
            while (entry_at(forest, j)[axis] > pivot) --j;
            if (i > j) break;
            for (double *a = entry_at(forest, i++), *b = entry_at(forest, j--), *end = a + forest->d; a <= end; ++a, ++b) {
                const double kept = *a;
                *a = *b, *b = kept;
            }
        }
        if (j < place) low = i;
        if (place < i) high = j;
    }
}

static void arrange(const Forest *forest, int start, int stop)
{
    const int middle = start + (stop - start) / 2;
    if (stop - start <= LEAF) return;
    forest->axes[middle] = widest_axis(forest, start, stop);
    select_entry(forest, forest->axes[middle], start, stop - 1, middle);
    arrange(forest, start, middle);
    arrange(forest, middle + 1, stop);
}

/* Returns where the tree that starts at an entry ends, among n. */
INLINE int end_of_tree(int start, int n)
{
    int size = 1;
    while (size <= (n - start) / 2) size *= 2;
    return size <= LEAF ? n : start + size;
}

/* Arranges the trees of n entries that differ from those of the first `arranged`. */
static void arrange_forest(const Forest *forest, int arranged, int n)
{
    for (int start = 0, stop; start < n; start = stop)
        if ((stop = end_of_tree(start, n)) > arranged && stop - start >= 2 * LEAF) arrange(forest, start, stop);
}

INLINE int is_farther(Neighbour a, Neighbour b) { return a.distance > b.distance || (a.distance == b.distance && a.run > b.run); }

static void scan(const Forest *forest, int start, int stop, Search *search)
{
    Neighbour *const heap = search->best;
    for (const double *entry = entry_at(forest, start); start < stop; ++start, entry += forest->d + 1) {
        Neighbour own = {0.0, (int)entry[forest->d]};
        int at = 0;
        for (int c = 0; c < forest->d; ++c) own.distance += (entry[c] - search->query[c]) * (entry[c] - search->query[c]);
        if (search->size < search->wanted) {
            for (at = search->size++; at > 0 && is_farther(own, heap[(at - 1) / 2]); at = (at - 1) / 2) heap[at] = heap[(at - 1) / 2];
        } else if (is_farther(heap[0], own)) {
            for (int child = 1; child < search->size; at = child, child = 2 * child + 1) {
                child += child + 1 < search->size && is_farther(heap[child + 1], heap[child]);
                if (!is_farther(heap[child], own)) break;
                heap[at] = heap[child];
            }
        } else {
            continue;
        }
        heap[at] = own;
    }
}

/* `bound` is the squared distance to the tree's cell. */
static void search_tree(const Forest *forest, int start, int stop, double bound, Search *search)
{
    const int middle = start + (stop - start) / 2, axis = stop - start > LEAF ? forest->axes[middle] : 0;
    const double gap = search->query[axis] - entry_at(forest, middle)[axis], former = search->gaps[axis];
    if (stop - start <= LEAF) {
        scan(forest, start, stop, search);
        return;
    }
    search_tree(forest, gap < 0.0 ? start : middle + 1, gap < 0.0 ? middle : stop, bound, search);
    bound += gap * gap - former * former;
    if (search->size == search->wanted && bound > search->best[0].distance) return;
    scan(forest, middle, middle + 1, search);
    search->gaps[axis] = gap;
    search_tree(forest, gap < 0.0 ? middle + 1 : start, gap < 0.0 ? stop : middle, bound, search);
    search->gaps[axis] = former;
}

static int by_run(const void *a, const void *b) { return ((const Neighbour *)a)->run - ((const Neighbour *)b)->run; }

/* Finds the wanted number of the n entries, in the order of their runs, which no tree affects. */
static void find_nearest(const Forest *forest, int n, Search *search)
{
    fill(search->gaps, 0, (size_t)forest->d, 0.0);
    for (int start = 0, stop; start < n; start = stop) {
        stop = end_of_tree(start, n);
        if (stop - start >= 2 * LEAF) search_tree(forest, start, stop, 0.0, search);
        else scan(forest, start, stop, search);
    }
    qsort(search->best, (size_t)search->size, sizeof(Neighbour), by_run);
}
