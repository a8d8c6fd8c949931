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
#include <stdint.h>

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
    FK_READ_ONLY,   /* the model is mapped, or of a kind that cannot change so */
    FK_CLOSURE_FAILED, /* a callback did not return zero */
    FK_NO_REFIT,       /* C cannot estimate this model's kernel */
    FK_NOT_POSITIVE    /* a tolerance, or the width of a box */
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
 * A lookup table returns FK_OUTSIDE if it had to extrapolate, and its variances are estimates.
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

/* Fits what fastkrig.Kriging() would: a Matern 5/2 kernel and a constant trend, by REML, in O(n^3).
 * It sets *model, to null if it fails. Copies of a point count as one run, with the mean of their
 * results. If those differ, the model is made all the same, and the status is FK_REPEATED. */
int fk_fit(int n_inputs, int n_outputs, size_t count, const double *x, const double *y, fk_model **model);

/* Estimates the kernel's free parameters again, from their present values, in O(n^3). Transforms and
 * a mixture's weights stay. A member that cannot be refitted stays as it was. */
int fk_refit(fk_model *model);

/* A learner stands in for a costly closure, and calls it only where its own answer is doubtful. One
 * thread at a time may use it. If the library is compiled with OpenMP, it predicts on those threads. */
typedef struct fk_learner fk_learner;

/* Writes the true results for some points, with NaN for one that fails, and returns zero. */
typedef int fk_closure(size_t count, const double *x, double *y, void *context);

/* Does as MPI_Allgather, for `count` doubles from each rank, and returns zero. */
typedef int fk_allgather(size_t count, const double *mine, double *all, void *context);

typedef struct {
    int n_inputs, n_outputs;
    int64_t n_runs;             /* that it holds */
    int64_t n_calls, n_answers; /* the points given to the closure, and those given to the learner */
    int64_t n_checked, n_wrong; /* random answers that were checked, and wrong by over three tolerances */
    int64_t n_failed;           /* true results that were not finite */
} fk_report;

/* `bounds` is [inputs][2], and `tolerances` has an absolute one for each output. It holds at most
 * `capacity` runs, from 32 + 4 inputs to 20,000, and zero stands for 2,000. */
int fk_learner_create(int n_inputs, int n_outputs, const double *bounds, const double *tolerances, int capacity, int seed,
                      fk_learner **learner);
void fk_learner_free(fk_learner *learner);

/* Writes the closure's values, to about the tolerances. If a point or a true result is not finite, the
 * others are still answered, and the status is FK_NOT_FINITE. After any other failure, y is NaN. */
int fk_learn(fk_learner *learner, fk_closure *closure, void *context, size_t count, const double *x, double *y);

/* The same in two halves. Each sets *n_wanted, and so many `rows`, which has room for `count`. Write
 * the true results into those rows of y, and call fk_learner_tell with the same arrays. Once no row
 * is wanted, y holds the answers. */
int fk_learner_ask(fk_learner *learner, size_t count, const double *x, double *y, size_t *n_wanted, size_t *rows);
int fk_learner_tell(fk_learner *learner, size_t count, const double *x, double *y, size_t *n_wanted, size_t *rows);

/* Learns from true runs that were made elsewhere. Those that teach nothing are left out. */
int fk_learner_add(fk_learner *learner, size_t count, const double *x, const double *y);

/* Exchanges the runs that each rank has learned since the last exchange. All must call it together. */
int fk_learner_share(fk_learner *learner, int n_ranks, fk_allgather *allgather, void *context);

/* A loaded learner goes on exactly as the saved one would. fastkrig.Learner has the same file. */
int fk_learner_save(const fk_learner *learner, const char *path);
int fk_learner_load(const char *path, fk_learner **learner);

/* All is zero for a null pointer. */
fk_report fk_learner_report(const fk_learner *learner);

/* Does as fk_fit on the learner's present runs, for Jacobians or to predict without learning. */
int fk_learner_model(const fk_learner *learner, fk_model **model);

#ifdef __cplusplus
}
#endif

#endif
