/* A member with observed gradients. An observation is a row: its point, its column in a Block, and a
 * factor. Those of one point follow each other. */

/* Applies the product rule in place, from the entries that no other needs. */
static void multiply_blocks(double *term, Block leaf)
{
    for (size_t a = (size_t)leaf.height; a-- > 0;)
        for (size_t b = (size_t)leaf.width; b-- > 0;) {
            const size_t row = a * leaf.width;
            double result = term[row + b] * leaf.out[0];
            if (a || b) result += term[0] * leaf.out[row + b];
            if (a && b) result += term[row] * leaf.out[b] + term[b] * leaf.out[row];
            term[row + b] = result;
        }
}

/* Writes the kernel's block to the start of `work`, which has room for three blocks and two rows. */
static void kernel_block(Kernel kernel, const double *x, const double *z, int height, int width, double *work)
{
    const size_t size = (size_t)height * width;
    const Block block = {height, width, work + 2 * size, work + 3 * size, work + 3 * size + width};
    double *term = work + size;
    fill(work, 0, size, 0.0);
    for (int i = 0; i < kernel.n_leaves; ++i) {
        const Leaf leaf = kernel.leaves[i];
        fill(block.out, 0, size + 2 * (size_t)width, 0.0);
        leaf.family->block(kernel.columns + leaf.first, leaf.count, x, z, block);
        for (size_t j = 0; j < size; ++j) block.out[j] *= leaf.weight;
        block.out[0] += leaf.offset;
        if (i == 0 || kernel.leaves[i - 1].ends_term) memcpy(term, block.out, sizeof(double) * size);
        else multiply_blocks(term, block);
        for (size_t j = 0; j < size && leaf.ends_term; ++j) work[j] += term[j];
    }
}

static void correlate_observations(const Member *member, double *jacobian, Scratch s)
{
    const size_t d = (size_t)member->d;
    for (size_t j = 0; j < (size_t)member->n; ++j) {
        const double *observation = member->observations + j * (d + 2), *column = s.local + (size_t)observation[d];
        if (j == 0 || memcmp(observation, observation - (d + 2), sizeof(double) * d))
            kernel_block(member->kernel, s.u, observation, jacobian ? member->d + 1 : 1, member->d + 1, s.local);
        s.k[j] = column[0] * observation[d + 1];
        for (size_t o = 0; jacobian && o < (size_t)member->m; ++o) {
            const double weight = member->weights[o * member->stride + j] * observation[d + 1];
            for (size_t c = 0; c < d; ++c) jacobian[o * d + c] += weight * column[(c + 1) * (d + 1)];
        }
    }
}

static void predict_derivatives(const Member *member, int count, const double *x, int with_variance, int with_jacobian, Scratch s)
{
    predict_process(member, correlate_observations, count, x, with_variance, with_jacobian, s);
    to_user_units(member, count, with_variance, s);
}

INLINE int is_sound_derivatives(const Member *member)
{
    for (size_t j = 0; j < (size_t)member->n; ++j) {
        const double column = member->observations[j * (member->d + 2) + member->d];
        if (column < 0.0 || column > member->d) return 0;
    }
    for (int i = 0; i < member->kernel.n_leaves; ++i)
        if (!member->kernel.leaves[i].family->block) return 0;
    return is_sound_process(member);
}
