/* Damages model files, mends their checksums, and uses whatever loads. Some allocations fail.
 * Arguments: the number of rounds, then the files. It prints how many loaded and how many did not. */
#include <stdio.h>
#include <stdlib.h>

static unsigned long long seed = 1;
static int allocations_left = -1;

static unsigned long long draw(void)
{
    seed = seed * 6364136223846793005ULL + 1442695040888963407ULL;
    return seed >> 24;
}

#define calloc(count, size) (allocations_left-- ? calloc(count, size) : NULL)
#define malloc(size) (allocations_left-- ? malloc(size) : NULL)
#define realloc(array, size) (allocations_left-- ? realloc(array, size) : NULL)
#include "fastkrig.c"

enum { MOST_FILES = 64, MOST_WORDS = 1 << 17, MOST_COUNT = 130, ROOM = 64 * MOST_COUNT };

static int is_padding(const uint64_t *word) { return !word[0] && !word[1] && !word[2]; }

static size_t damage(uint64_t *words, size_t count)
{
    const uint64_t integers[] = {0, 1, 2, 3, 127, 129, 1 << 14, 1 << 24, 0x7FFFFFFF, 1ULL << 32, 1ULL << 63, -1, -2};
    const double numbers[] = {-1.0, 1e-308, 5e-324, 1e308, -1e308, 1e15, 0.01, INFINITY, NAN};
    const size_t header = 8, rest = header + (words[7] + 7) / 8; /* the Python model is only passed on */
    for (int changes = 1 + draw() % 3; changes > 0 && count > rest + 2; --changes) {
        size_t at = draw() % 8 ? rest + draw() % (count - rest) : draw() % header;
        /* Sizes and indices matter most, and are the small words. */
        const uint64_t largest = draw() % 2 ? 999 : UINT64_MAX;
        for (int tries = 0; at >= rest && tries < 999 && (words[at] + 1 > largest || is_padding(words + at)); ++tries)
            at = rest + draw() % (count - rest);
        switch (draw() % 8) {
        case 0: case 1: words[at] = integers[draw() % (sizeof integers / 8)]; break;
        case 2: words[at] = to_bits(numbers[draw() % (sizeof numbers / 8)]); break;
        case 3: case 4: words[at] += draw() % 2 ? 1 : -1; break;
        case 5: words[at] ^= 1ULL << draw() % 64; break;
        case 6: words[at] = words[rest + draw() % (count - rest)]; break;
        default:
            if (draw() % 2) count = at + 3;
            else memmove(words + at, words + at + 1, 8 * (--count - at));
        }
    }
    words[count - 2] = words[count - 1] = 0;
    for (size_t i = 0; i < count - 2; ++i) words[count - 1] += words[count - 2] += words[i];
    return count;
}

static void use(fk_model *model)
{
    static double x[ROOM], y[ROOM], variance[ROOM], jacobian[ROOM];
    static int statuses[MOST_COUNT];
    const size_t count = draw() % 100 ? draw() % 7 : MOST_COUNT; /* which makes the arrays grow */
    if ((double)fk_n_inputs(model) * fk_n_outputs(model) > 64) return;
    for (size_t i = 0; i < count * 64; ++i) x[i] = draw() % 3 ? draw() % 999 / 500.0 : draw() % 2; /* some are levels */
    fk_predict(model, count, x, y, draw() % 4 ? variance : NULL, draw() % 2 ? jacobian : NULL);
    fk_append(model, count, x, x, statuses);
    fk_remove(model, (int)(draw() % 14) - 1);
    fk_get_run(model, (int)(draw() % 14) - 1, x, y);
    fk_predict(model, count % 7, x, y, variance, jacobian);
    if (draw() % 20 == 0 && fk_size(model) < 40) fk_refit(model);
    fk_check_bounds(model, count % 7, x);
    fk_bounds(model, jacobian);
    for (int input = 0; input < 3; ++input) {
        const char *name = draw() % 2 ? fk_input_name(model, input) : fk_level_name(model, input, (int)(draw() % 3));
        if (name) seed += strlen(name);
    }
    if (draw() % 50 == 0) fk_save(model, "fuzzed.fkm");
}

int main(int argc, char **argv)
{
    static uint64_t originals[MOST_FILES][MOST_WORDS], words[MOST_WORDS + 2];
    size_t counts[MOST_FILES];
    long loaded = 0, rounds = atol(argv[1]);
    for (int i = 2; i < argc; ++i) {
        FILE *file = fopen(argv[i], "rb");
        counts[i - 2] = fread(originals[i - 2], 8, MOST_WORDS, file);
        fclose(file);
    }
    for (long round = 0; round < rounds; ++round) {
        const int chosen = round % (argc - 2);
        size_t count = counts[chosen];
        fk_model *model;
        void *exact;
        memcpy(words, originals[chosen], 8 * count);
        count = damage(words, count);
        allocations_left = -1;
        exact = memcpy(malloc(8 * count), words, 8 * count); /* so that reading beyond it is seen */
        allocations_left = draw() % 4 ? -1 : (int)(draw() % 50);
        if ((draw() % 3 ? fk_load_bytes : fk_map_bytes)(exact, 8 * count, &model) == FK_OK) ++loaded, use(model);
        fk_free(model);
        free(exact);
    }
    printf("%ld %ld\n", loaded, rounds - loaded);
    return 0;
}
