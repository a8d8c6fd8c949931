/* Sixteen doubles as one value. It is made of parts that each fill a vector register, or of single
 * doubles for a compiler without GCC's vectors. */

#if defined(__GNUC__) && defined(__OPTIMIZE__) && !defined(__INTEL_COMPILER) && !defined(FASTKRIG_NO_VECTORS)
#if defined(__AVX512F__)
#define PART_WIDTH 8
#elif defined(__AVX__)
#define PART_WIDTH 4
#else
#define PART_WIDTH 2
#endif
typedef double LanePart __attribute__((vector_size(8 * PART_WIDTH), aligned(8), may_alias));
typedef uint64_t LaneBits __attribute__((vector_size(8 * PART_WIDTH)));
#define PART_BITS(x) ((LaneBits)(x))
#define PART_FROM_BITS(x) ((LanePart)(x))
#define PART_LESS(a, b) ((LaneBits)((a) < (b)))
#define CORE_UNROLL _Pragma("GCC unroll 8")
#define LANES_INLINE CORE_INLINE
#else
#define PART_WIDTH 1
typedef double LanePart;
typedef uint64_t LaneBits;
CORE_INLINE uint64_t PART_BITS(double x) { uint64_t i; memcpy(&i, &x, sizeof i); return i; }
CORE_INLINE double PART_FROM_BITS(uint64_t i) { double x; memcpy(&x, &i, sizeof x); return x; }
#define PART_LESS(a, b) (0 - (uint64_t)((a) < (b)))
#define CORE_UNROLL
#define LANES_INLINE static inline
#endif

typedef struct { LanePart parts[16 / PART_WIDTH]; } Lanes;
#define LANE(lanes, j) ((double *)(lanes).parts)[j]

/* Defines a function that gives each part of its result by an expression in the part's number k. */
#define BY_PARTS(name, parameters, expression)                                       \
    LANES_INLINE Lanes name parameters                                               \
    {                                                                                \
        Lanes result;                                                                \
        CORE_UNROLL for (int k = 0; k < 16 / PART_WIDTH; ++k) result.parts[k] = expression; \
        return result;                                                               \
    }

CORE_INLINE LanePart part_splat(double x) { const LanePart zero = {0.0}; return x - zero; }

CORE_INLINE LanePart part_choice(LaneBits mask, LanePart then, LanePart otherwise)
{
    return PART_FROM_BITS((PART_BITS(then) & mask) | (PART_BITS(otherwise) & ~mask));
}

BY_PARTS(lanes_splat, (double x), part_splat(x))
BY_PARTS(lanes_read, (const double *from), ((const LanePart *)from)[k])
BY_PARTS(lanes_add, (Lanes a, Lanes b), a.parts[k] + b.parts[k])
BY_PARTS(lanes_subtract, (Lanes a, Lanes b), a.parts[k] - b.parts[k])
BY_PARTS(lanes_multiply, (Lanes a, Lanes b), a.parts[k] * b.parts[k])
BY_PARTS(lanes_divide, (Lanes a, Lanes b), a.parts[k] / b.parts[k])
BY_PARTS(lanes_fused, (Lanes a, Lanes b, Lanes c), a.parts[k] * b.parts[k] + c.parts[k])
BY_PARTS(lanes_add_multiple, (Lanes a, double c, Lanes b), a.parts[k] + c * b.parts[k])
BY_PARTS(lanes_absolute, (Lanes a), PART_FROM_BITS(PART_BITS(a.parts[k]) << 1 >> 1))
BY_PARTS(lanes_if_less, (Lanes a, Lanes b, Lanes then, Lanes otherwise),
         part_choice(PART_LESS(a.parts[k], b.parts[k]), then.parts[k], otherwise.parts[k]))

LANES_INLINE Lanes lanes_at_most(Lanes x, Lanes limit) { return lanes_if_less(x, limit, x, limit); }

LANES_INLINE void lanes_write(double *to, Lanes a)
{
    CORE_UNROLL for (int k = 0; k < 16 / PART_WIDTH; ++k) ((LanePart *)to)[k] = a.parts[k];
}

CORE_INLINE Lanes lanes_load1(Float64Vector a, int64_t j) { return lanes_read(a.data + j); }
CORE_INLINE Lanes lanes_load2(Float64Matrix a, int64_t i, int64_t j) { return lanes_read(a.data + i * a.steps[0] + j); }
CORE_INLINE void lanes_store1(Float64Vector a, int64_t j, Lanes x) { lanes_write(a.data + j, x); }
CORE_INLINE void lanes_store2(Float64Matrix a, int64_t i, int64_t j, Lanes x) { lanes_write(a.data + i * a.steps[0] + j, x); }

LANES_INLINE void lanes_store_clipped1(Float64Vector a, int64_t j, Lanes x)
{
    double all[16];
    if (a.shape[0] - j >= 16) {
        lanes_store1(a, j, x);
    } else {
        lanes_write(all, x);
        memcpy(a.data + j, all, 8 * (size_t)(a.shape[0] - j));
    }
}

LANES_INLINE Lanes lanes_keep_first(Lanes a, int64_t count)
{
    static const double numbers[16] = {0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15};
    return lanes_if_less(lanes_read(numbers), lanes_splat((double)count), a, lanes_splat(0.0));
}

/* The sum, pairwise and in the same order for parts of any width. */
LANES_INLINE double lanes_total(Lanes a)
{
    double rest[PART_WIDTH];
    CORE_UNROLL for (int half = 8 / PART_WIDTH; half > 0; half /= 2)
        CORE_UNROLL for (int k = 0; k < half; ++k) a.parts[k] += a.parts[k + half];
    memcpy(rest, a.parts, sizeof rest);
    CORE_UNROLL for (int half = PART_WIDTH / 2; half > 0; half /= 2)
        CORE_UNROLL for (int k = 0; k < half; ++k) rest[k] += rest[k + half];
    return rest[0];
}
