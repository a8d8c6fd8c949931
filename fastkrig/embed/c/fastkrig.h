/* fastkrig's C library: it loads a model that fastkrig.export_model wrote, predicts with it, and
 * lets it learn. It needs C99 and libm.
 *
 * Arrays hold one point after another: x is [count][inputs], means, variances and y are
 * [count][outputs], and Jacobians are [count][outputs][inputs]. All are in the user's units.
 *
 * No function prints, aborts or keeps global state. Any number of threads may read one model.
 * fk_append and fk_remove need it for themselves: with GCC, Clang or a compiler that follows them,
 * a call that would overlap one of those returns FK_BUSY. */
#ifndef FASTKRIG_H
#define FASTKRIG_H

#include <stddef.h>

/* The version of the fastkrig that wrote this library. */
#define FK_VERSION "$VERSION"
#define FK_VERSION_MAJOR $MAJOR
#define FK_VERSION_MINOR $MINOR
#define FK_VERSION_PATCH $PATCH

#ifdef __cplusplus
extern "C" {
#endif

/* The statuses that functions return. Those that Python's fastkrig.core has too have its numbers. */
enum {
    FK_OK,
    FK_FULL,        /* the model holds as many runs as it can */
    FK_REPEATED,    /* the earlier runs fix this one to rounding */
    FK_NOT_FINITE,  /* a number is NaN or infinite, or outside the domain of a transform */
    FK_WRONG_SIZE,  /* a null pointer, a run that does not exist, or an array of the wrong shape */
    FK_BUSY,        /* another thread is using the model */
    FK_ESSENTIAL,   /* the trend cannot be estimated without this run */
    FK_NO_MEMORY,
    FK_IO_ERROR,    /* the file cannot be opened or written */
    FK_BAD_FILE,    /* it is cut or damaged, or not from export_model */
    FK_NEWER_FILE,  /* it needs the library of a newer fastkrig, or a kernel that this one lacks */
    FK_NO_VARIANCE, /* the model was exported with variance=False */
    FK_OUTSIDE,     /* a point lies outside the model's bounds */
    FK_READ_ONLY    /* the model is mapped, or of a kind that cannot change so */
};

typedef struct fk_model fk_model;

/* Returns a sentence about a status. */
const char *fk_message(int status);

/* Returns the FK_VERSION of the library that is linked. */
const char *fk_version(void);

/* These set *model, to null if they fail. The second suits a file that one MPI rank has broadcast. */
int fk_load(const char *path, fk_model **model);
int fk_load_bytes(const void *bytes, size_t size, fk_model **model);

/* These do the same without a copy, so that all the processes on a node share one. The model only
 * predicts. The file may be replaced meanwhile, but not changed or cut. The bytes, such as an MPI
 * shared window, must start at a multiple of eight and stay as they are until fk_free. */
int fk_map(const char *path, fk_model **model);
int fk_map_bytes(const void *bytes, size_t size, fk_model **model);

/* Writes the model for fk_load, or for fastkrig.load in Python. It replaces an earlier file only
 * once it is whole, also if several processes save to one path. */
int fk_save(const fk_model *model, const char *path);

/* No other thread may be using the model. A null pointer is allowed. */
void fk_free(fk_model *model);

/* These return zero for a null pointer. The size is the number of distinct runs. */
int fk_n_inputs(const fk_model *model);
int fk_n_outputs(const fk_model *model);
int fk_size(const fk_model *model);

/* Return the name of an input, and of the level that a number stands for in a categorical input.
 * The text is UTF-8, and lasts as long as the model. It is null if there is none. */
const char *fk_input_name(const fk_model *model, int input);
const char *fk_level_name(const fk_model *model, int input, int level);

/* Writes the box of all the runs that the model has had, as [inputs][2]: the lowest and highest. */
int fk_bounds(const fk_model *model, double *bounds);

/* Returns FK_OUTSIDE if any point lies outside that box, where predictions are extrapolations. */
int fk_check_bounds(const fk_model *model, size_t count, const double *x);

/* Writes the means, and unless their pointers are null the noise-free variances and the Jacobians
 * of the means. Variances are several times faster in batches of a hundred points or more.
 * A point that is not finite gets NaN, the others their results, and the status is FK_NOT_FINITE.
 * After any other failure, all the results are NaN. */
int fk_predict(const fk_model *model, size_t count, const double *x, double *mean, double *variance,
               double *jacobian);

/* Adds runs in order. The kernel stays. An exact model estimates its trend again, at O(n^2) a run;
 * a Vecchia model keeps it, and takes O(log^2 n) on average. A run that is refused changes nothing,
 * and the others are still added. Returns the first status that is not FK_OK, and unless
 * `statuses` is null writes each run's. */
int fk_append(fk_model *model, size_t count, const double *x, const double *y, int *statuses);

/* Removes a run, counted from zero, at O(n^2), or O(n log n) for a Vecchia model. The later ones
 * move up. */
int fk_remove(fk_model *model, int run);

/* Copies a run's inputs and outputs. Either pointer may be null. */
int fk_get_run(const fk_model *model, int run, double *x, double *y);

#ifdef __cplusplus
}
#endif

#endif
