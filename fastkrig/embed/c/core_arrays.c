/* What code that is translated from fastkrig's Python stands on: NumPy's arrays, and Python's loops
 * and arithmetic. */
#include <math.h>
#include <stdint.h>
#include <string.h>

#if defined(__CUDACC__)
#define CORE_INLINE static __host__ __device__ __forceinline__
#define CORE_STATIC static __host__ __device__
#define CORE_ALIGNED __align__(64)
#define BEGIN_TRANSLATED
#define END_TRANSLATED
#pragma nv_diag_suppress 177, 550 /* unused functions and variables */
#elif defined(__GNUC__)
#define CORE_INLINE static inline __attribute__((always_inline, unused))
#define CORE_STATIC static __attribute__((unused))
#define CORE_ALIGNED __attribute__((aligned(64)))
/* A formula need not read all that it is given. */
#define BEGIN_TRANSLATED                                                                    \
    _Pragma("GCC diagnostic push") _Pragma("GCC diagnostic ignored \"-Wunused-parameter\"") \
    _Pragma("GCC diagnostic ignored \"-Wunused-but-set-variable\"")
#define END_TRANSLATED _Pragma("GCC diagnostic pop")
#else
#define BEGIN_TRANSLATED
#define END_TRANSLATED
#define CORE_INLINE static inline
#define CORE_STATIC static
#define CORE_ALIGNED
#endif

/* As in Python, the limits are read once, and the body may change the variable. */
#define FOR_RANGE(variable, start, stop, step)                       \
    for (int64_t next_ = (start), stop_ = (stop), step_ = (step);    \
         (step_ > 0 ? next_ < stop_ : next_ > stop_) && ((variable) = next_, 1); next_ += step_)

CORE_INLINE int64_t floor_quotient(int64_t a, int64_t b) { return a / b - (a % b != 0 && (a < 0) != (b < 0)); }
CORE_INLINE int64_t floor_remainder(int64_t a, int64_t b) { return a - floor_quotient(a, b) * b; }
CORE_INLINE int64_t least_integer(int64_t a, int64_t b) { return b < a ? b : a; }
CORE_INLINE int64_t greatest_integer(int64_t a, int64_t b) { return b > a ? b : a; }
CORE_INLINE int64_t absolute_integer(int64_t a) { return a < 0 ? -a : a; }
CORE_INLINE double least_double(double a, double b) { return b < a ? b : a; }
CORE_INLINE double greatest_double(double a, double b) { return b > a ? b : a; }
CORE_INLINE double absolute_double(double a) { return fabs(a); }

/* A negative index counts from the end, and the limit of a slice is also cut to the length. */
CORE_INLINE int64_t wrapped_index(int64_t i, int64_t n) { return i < 0 ? i + n : i; }
CORE_INLINE int64_t slice_limit(int64_t i, int64_t n) { return least_integer(greatest_integer(wrapped_index(i, n), 0), n); }

#define DEFINE_TYPES(T, Name)                                       \
    typedef struct { T *data; int64_t shape[1]; } Name##Vector;     \
    typedef struct { T *data; int64_t shape[2], steps[2]; } Name##Matrix;

#define DEFINE_FUNCTIONS(T, Vector, Matrix)                                                                  \
    CORE_INLINE Vector Vector##_from(T *data, int64_t n) { Vector a = {data, {n}}; return a; }               \
    CORE_INLINE Matrix Matrix##_from(T *data, int64_t rows, int64_t columns)                                 \
    {                                                                                                        \
        Matrix a = {data, {rows, columns}, {columns, 1}};                                                    \
        return a;                                                                                            \
    }                                                                                                        \
    CORE_INLINE Vector Vector##_view(Float64Vector a)                                                        \
    {                                                                                                        \
        return Vector##_from((T *)(void *)a.data, a.shape[0] * 8 / (int64_t)sizeof(T));                      \
    }                                                                                                        \
    CORE_INLINE Matrix Matrix##_view(Float64Matrix a)                                                        \
    {                                                                                                        \
        return Matrix##_from((T *)(void *)a.data, a.shape[0], a.shape[1] * 8 / (int64_t)sizeof(T));          \
    }                                                                                                        \
    CORE_INLINE int64_t Vector##_size(Vector a) { return a.shape[0]; }                                       \
    CORE_INLINE int64_t Matrix##_size(Matrix a) { return a.shape[0] * a.shape[1]; }                          \
    CORE_INLINE T *Vector##_at(Vector a, int64_t i) { return a.data + wrapped_index(i, a.shape[0]); }        \
    CORE_INLINE Vector Matrix##_row(Matrix a, int64_t i)                                                     \
    {                                                                                                        \
        return Vector##_from(a.data + wrapped_index(i, a.shape[0]) * a.steps[0], a.shape[1]);                \
    }                                                                                                        \
    CORE_INLINE T *Matrix##_at(Matrix a, int64_t i, int64_t j) { return Vector##_at(Matrix##_row(a, i), j); } \
    CORE_INLINE Vector Vector##_slice(Vector a, int axis, int64_t start, int64_t stop)                       \
    {                                                                                                        \
        start = slice_limit(start, a.shape[axis]);                                                           \
        return Vector##_from(a.data + start, greatest_integer(slice_limit(stop, a.shape[0]) - start, 0));    \
    }                                                                                                        \
    CORE_INLINE Matrix Matrix##_slice(Matrix a, int axis, int64_t start, int64_t stop)                       \
    {                                                                                                        \
        start = slice_limit(start, a.shape[axis]);                                                           \
        a.data += start * a.steps[axis];                                                                     \
        a.shape[axis] = greatest_integer(slice_limit(stop, a.shape[axis]) - start, 0);                       \
        return a;                                                                                            \
    }                                                                                                        \
    CORE_INLINE Matrix Matrix##_reversed(Matrix a, int axis)                                                 \
    {                                                                                                        \
        a.data += greatest_integer(a.shape[axis] - 1, 0) * a.steps[axis];                                    \
        a.steps[axis] = -a.steps[axis];                                                                      \
        return a;                                                                                            \
    }                                                                                                        \
    CORE_INLINE Matrix Matrix##_transposed(Matrix a)                                                         \
    {                                                                                                        \
        Matrix b = {a.data, {a.shape[1], a.shape[0]}, {a.steps[1], a.steps[0]}};                             \
        return b;                                                                                            \
    }

#define DEFINE_ARRAYS(T, Name) DEFINE_TYPES(T, Name) DEFINE_FUNCTIONS(T, Name##Vector, Name##Matrix)
DEFINE_ARRAYS(double, Float64)
DEFINE_ARRAYS(float, Float32)
DEFINE_ARRAYS(int64_t, Int64)

/* The next matrix in scratch space, whose first entry counts what is taken. While the space is only
 * being measured, that lies beyond its end, so the address is computed as an integer. */
CORE_INLINE Float64Matrix core_take(Float64Vector memory, int64_t rows, int64_t columns)
{
    const uintptr_t start = (((uintptr_t)memory.data + 64) & ~(uintptr_t)63) + 8 * (uintptr_t)memory.data[0];
    memory.data[0] += (double)((rows * columns + 7) / 8 * 8);
    return Float64Matrix_from((double *)start, rows, columns);
}

CORE_INLINE void core_clear1(Float64Vector a) { memset(a.data, 0, 8 * (size_t)a.shape[0]); }
CORE_INLINE void core_clear2(Float64Matrix a) { memset(a.data, 0, 8 * (size_t)Float64Matrix_size(a)); }
CORE_INLINE void core_copy1(Float64Vector from, Float64Vector to) { memcpy(to.data, from.data, 8 * (size_t)to.shape[0]); }
CORE_INLINE void core_copy2(Float64Matrix from, Float64Matrix to) { memcpy(to.data, from.data, 8 * (size_t)Float64Matrix_size(to)); }

CORE_INLINE void core_call(int64_t function, int64_t data, int64_t integer)
{
    ((void (*)(void *, int64_t))(intptr_t)function)((void *)(intptr_t)data, integer);
}
