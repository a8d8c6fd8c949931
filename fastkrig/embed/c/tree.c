/* Finding a Vecchia member's nearest runs, in the k-d tree of fastkrig/core/vecchia/tree.py.
 *
 * The runs lie in leaves of LEAF places each. Nodes are numbered from 1, from left to right: leaf j
 * is node 2 j + 1, and a node whose lowest set bit is s has the children node - s/2 and node + s/2.
 * Searches rely on the boxes alone, so they are exact however the runs are arranged. */

#define LEAF 32

typedef struct {
    double distance; /* squared */
    int run;
} Neighbour;

/* The best so far are a heap, with the farthest first. */
typedef struct {
    const double *query;
    Neighbour *best;
    int size, wanted;
} Search;

INLINE size_t record_width(const Member *member) { return (size_t)member->d + 1 + member->n_free + member->m; }
INLINE double *record_of(const Member *member, int64_t run) { return member->records + (size_t)run * record_width(member); }

/* A node's lowest coordinates, and then its highest. */
INLINE double *box_of(const Member *member, int node) { return member->boxes + (size_t)node * 2 * member->d; }

INLINE double in_metric(const Member *member, int c, double u)
{
    return clamp(clamp(u - member->metric[c], -1e150, 1e150) * member->metric[member->d + c], -1e100, 1e100);
}

INLINE double input_at(const Member *member, int place, int c) { return record_of(member, member->rows[place])[c]; }

/* Nodes exist below this number. */
INLINE int node_limit(int n) { return 2 * ((n + LEAF - 1) / LEAF); }

INLINE int root_node(int limit)
{
    int node = 1;
    while (2 * node < limit) node *= 2;
    return node;
}

INLINE int left_child(int node) { return node - (node & -node) / 2; }

INLINE int right_child(int node, int limit)
{
    int right = node + (node & -node) / 2;
    while (right >= limit) right = left_child(right);
    return right;
}

static int widest_axis(const Member *member, int start, int stop)
{
    const int step = (stop - start) / 16 + 1;
    double largest = 0.0;
    int widest = 0;
    for (int c = 0; c < member->d; ++c) {
        double low = input_at(member, start, c), high = low, width;
        for (int i = start; i < stop; i += step) {
            const double value = input_at(member, i, c);
            if (value < low) low = value;
            if (value > high) high = value;
        }
        width = in_metric(member, c, high) - in_metric(member, c, low);
        if (width > largest) largest = width, widest = c;
    }
    return widest;
}

/* Hoare's selection: no key before `place` ends above the one there, and none after it below. */
static void select_place(double *keys, int64_t *rows, int low, int high, int place)
{
    uint32_t seed = 1;
    while (low < high) {
        const double pivot = keys[low + (int)(((seed = seed * 69069u + 1u) >> 8) % (uint32_t)(high - low))];
        int i = low, j = high;
        while (i <= j) {
            while (keys[i] < pivot) ++i;
            while (keys[j] > pivot) --j;
            if (i <= j) {
                const double key = keys[i];
                const int64_t row = rows[i];
                keys[i] = keys[j], rows[i++] = rows[j];
                keys[j] = key, rows[j--] = row;
            }
        }
        if (j < place) low = i;
        if (place < i) high = j;
    }
}

/* Writes a leaf's coordinates and box. Empty places repeat its last run. */
static void fill_leaf(const Member *member, int leaf)
{
    double *box = box_of(member, 2 * leaf + 1);
    for (int i = leaf * LEAF; i < (leaf + 1) * LEAF; ++i) {
        if (i >= member->n) member->rows[i] = member->rows[member->n - 1];
        for (int c = 0; c < member->d; ++c) {
            const double value = in_metric(member, c, input_at(member, i, c));
            member->leaves[((size_t)leaf * member->d + c) * LEAF + i % LEAF] = value;
            if (i % LEAF == 0 || value < box[c]) box[c] = value;
            if (i % LEAF == 0 || value > box[member->d + c]) box[member->d + c] = value;
        }
    }
}

/* Arranges the places of the node that begins at `start` and ends with the last run. */
static void arrange(const Member *member, int start)
{
    const int d = member->d, limit = node_limit(member->n), first = 2 * (start / LEAF);
    double *keys = member->leaves + (size_t)start * (d - 1); /* in the leaves that are filled below */
    for (int span = root_node(limit - first); span > 1; span /= 2)
        for (int node = first + span; node < limit; node += 2 * span) {
            const int low = (node - span) / 2 * LEAF, end = (node + span) / 2 * LEAF, high = end < member->n ? end : member->n;
            const int axis = widest_axis(member, low, high);
            for (int place = low; place < high; ++place) keys[place] = input_at(member, place, axis);
            select_place(keys, member->rows, low, high - 1, node / 2 * LEAF);
        }
    for (int leaf = first / 2; leaf < limit / 2; ++leaf) fill_leaf(member, leaf);
    for (int span = 2; span < limit; span *= 2)
        for (int node = first - first % (2 * span) + span; node < limit; node += 2 * span) {
            const double *left = box_of(member, left_child(node)), *right = box_of(member, right_child(node, limit));
            double *box = box_of(member, node);
            for (int c = 0; c < d; ++c) {
                box[c] = left[c] < right[c] ? left[c] : right[c];
                box[d + c] = left[d + c] > right[d + c] ? left[d + c] : right[d + c];
            }
        }
}

static void plant_tree(const Member *member)
{
    for (int run = 0; run < member->n; ++run) member->rows[run] = run;
    arrange(member, 0);
}

/* The largest node that the run completes is arranged anew. That costs O(log^2 n) on average, in
 * whatever order runs arrive (Bentley and Saxe, 1980). */
static void insert_last_run(const Member *member)
{
    const int n = member->n;
    member->rows[n - 1] = n - 1;
    arrange(member, n % LEAF ? n - n % LEAF : n - (n & -n));
}

INLINE int is_farther(Neighbour a, Neighbour b) { return a.distance > b.distance || (a.distance == b.distance && a.run > b.run); }

static void offer(Neighbour candidate, Search *search)
{
    Neighbour *const heap = search->best;
    int at = 0;
    if (search->size < search->wanted) {
        for (at = search->size++; at > 0 && is_farther(candidate, heap[(at - 1) / 2]); at = (at - 1) / 2) heap[at] = heap[(at - 1) / 2];
    } else if (is_farther(heap[0], candidate)) {
        for (int child = 1; child < search->size; at = child, child = 2 * child + 1) {
            if (child + 1 < search->size && is_farther(heap[child + 1], heap[child])) ++child;
            if (!is_farther(heap[child], candidate)) break;
            heap[at] = heap[child];
        }
    } else {
        return;
    }
    heap[at] = candidate;
}

INLINE int is_beyond(double distance, const Search *search) { return search->size == search->wanted && distance > search->best[0].distance; }

static void scan_leaf(const Member *member, int leaf, Search *search)
{
    const double *coordinates = member->leaves + (size_t)leaf * member->d * LEAF;
    double squared[LEAF] = {0.0};
    for (int c = 0; c < member->d; ++c, coordinates += LEAF)
        for (int i = 0; i < LEAF; ++i) squared[i] += (coordinates[i] - search->query[c]) * (coordinates[i] - search->query[c]);
    for (int i = 0; i < LEAF && leaf * LEAF + i < member->n; ++i)
        if (!is_beyond(squared[i], search)) {
            const Neighbour candidate = {squared[i], (int)member->rows[leaf * LEAF + i]};
            offer(candidate, search);
        }
}

INLINE double box_distance(const Member *member, int node, const double *query)
{
    const double *box = box_of(member, node);
    double squared = 0.0;
    for (int c = 0; c < member->d; ++c) {
        const double below = query[c] > box[c] ? query[c] : box[c], high = box[member->d + c];
        const double gap = query[c] - (below < high ? below : high);
        squared += gap * gap;
    }
    return squared;
}

static void search_node(const Member *member, int node, Search *search)
{
    if (node % 2) {
        scan_leaf(member, node / 2, search);
    } else {
        const int children[] = {left_child(node), right_child(node, node_limit(member->n))};
        const double distances[] = {box_distance(member, children[0], search->query), box_distance(member, children[1], search->query)};
        const int nearer = distances[1] < distances[0];
        if (!is_beyond(distances[nearer], search)) search_node(member, children[nearer], search);
        if (!is_beyond(distances[!nearer], search)) search_node(member, children[!nearer], search);
    }
}

static int by_run(const void *a, const void *b) { return ((const Neighbour *)a)->run - ((const Neighbour *)b)->run; }

/* Finds the wanted number of runs, in their order, which no arrangement affects. */
static void find_nearest(const Member *member, Search *search)
{
    search_node(member, root_node(node_limit(member->n)), search);
    qsort(search->best, (size_t)search->size, sizeof(Neighbour), by_run);
}
