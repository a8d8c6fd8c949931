/* Four or eight doubles as one value, as in fastkrig/core/lookup/vectors.py. Each is made of parts
 * that fill a vector register, or of single doubles for a GPU or a compiler without GCC's vectors. */

#if defined(__GNUC__) && defined(__OPTIMIZE__) && !defined(__CUDACC__) && !defined(__INTEL_COMPILER) && !defined(FASTKRIG_NO_VECTORS)
#define DEFINE_PART(Part, width) typedef double Part __attribute__((vector_size(8 * (width)), aligned(8), may_alias));
#define UNROLLED _Pragma("GCC unroll 32")
#if defined(__AVX512F__)
#define WIDEST_PART 8
#elif defined(__AVX__)
#define WIDEST_PART 4
#else
#define WIDEST_PART 2
#endif
#else
#define DEFINE_PART(Part, width) typedef double Part;
#define WIDEST_PART 1
#ifdef __CUDA_ARCH__
#define UNROLLED _Pragma("unroll")
#else
#define UNROLLED
#endif
#endif

#define EACH_PART(k, count) UNROLLED for (int k = 0; k < (count); ++k)

#define DEFINE_VECTOR(Name, length, width)                                                \
    DEFINE_PART(Name##Part, width)                                                        \
    typedef struct { Name##Part parts[(length) / (width)]; } Name;                        \
    CORE_INLINE Name Name##_read(const double *from)                                      \
    {                                                                                     \
        Name a;                                                                           \
        EACH_PART(k, (length) / (width)) a.parts[k] = ((const Name##Part *)from)[k];      \
        return a;                                                                         \
    }                                                                                     \
    CORE_INLINE void Name##_write(double *to, Name a)                                     \
    {                                                                                     \
        EACH_PART(k, (length) / (width)) ((Name##Part *)to)[k] = a.parts[k];              \
    }                                                                                     \
    CORE_INLINE Name Name##_scaled(Name a, double factor)                                 \
    {                                                                                     \
        EACH_PART(k, (length) / (width)) a.parts[k] *= factor;                            \
        return a;                                                                         \
    }                                                                                     \
    CORE_INLINE Name Name##_add_scaled(Name total, Name a, double factor)                 \
    {                                                                                     \
        EACH_PART(k, (length) / (width)) total.parts[k] += a.parts[k] * factor;           \
        return total;                                                                     \
    }                                                                                     \
    CORE_INLINE double Name##_dot(Name a, Name b)                                         \
    {                                                                                     \
        Name##Part total = a.parts[0] * b.parts[0];                                       \
        double sums[width];                                                               \
        EACH_PART(k, (length) / (width) - 1) total += a.parts[k + 1] * b.parts[k + 1];    \
        memcpy(sums, &total, sizeof sums);                                                \
        EACH_PART(k, (width) - 1) sums[((width) - 2 - k) / 2] += sums[(width) - 1 - k];    \
        return sums[0];                                                                   \
    }

DEFINE_VECTOR(Four, 4, WIDEST_PART > 4 ? 4 : WIDEST_PART)
DEFINE_VECTOR(Eight, 8, WIDEST_PART)

CORE_INLINE void double_write(double *to, double value) { *to = value; }

/* In an exported table this stands for FOR_RANGE over the axes. Unrolled, it has constant shapes. */
#define FOR_AXES(k, start, stop, step) \
    for (int64_t stop_ = (stop); stop_ > 0; stop_ = 0) UNROLLED for (k = (start); k < stop_; k += (step))
