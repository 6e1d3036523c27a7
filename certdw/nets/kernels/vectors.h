/* Vectors of LANES floats, the widest that the processor has, and short loops. */
#include <immintrin.h>
#include <string.h>

#if defined __AVX512F__ && defined __AVX512DQ__
#define LANES 16
#else
#define LANES 8
#endif

const long lanes = LANES; /* lets a test see which code was compiled */

typedef float vec __attribute__((vector_size(4 * LANES), aligned(4)));
typedef int mask __attribute__((vector_size(4 * LANES), aligned(4)));

#define INLINE static inline __attribute__((always_inline))
#define SCRATCH static __attribute__((aligned(64)))
#define AT(p) (*(vec *)(p))
#define FOR(i, n) for (long i = 0; i < (n); i++)
#define UNROLLED(i, n) _Pragma("GCC unroll 16") FOR(i, n)
#define CHANNELS(c, n) for (long c = 0; c < (n); c += LANES)
#define UP(n, step) (((n) + (step) - 1) / (step) * (step))
#define ZERO ((vec){0})
#define FETCH(p) __builtin_prefetch(p, 0, 2) /* into the second cache; any address will do */

/* The same address. Left to itself, the compiler keeps every fixed step from it in a register, and runs out of them. */
INLINE float *in_register(const void *address) {
    __asm__ volatile("" : "+r"(address));
    return (float *)address;
}

INLINE vec where(mask m, vec a, vec b) { return (vec)((m & (mask)a) | (~m & (mask)b)); }

/* store_bytes and load_bytes take numbers from 0 to 3. Left to itself, the compiler converts them one at a time.
 * bits has one bit for each lane of a comparison, and halved adds the upper eight lanes, if any, to the lower. */
#if LANES == 16
#define LANE ((mask){0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15})
INLINE void store_bytes(signed char *to, mask m) { _mm_storeu_si128((void *)to, _mm512_cvtepi32_epi8((__m512i)m)); }
INLINE mask load_bytes(const signed char *from) { return (mask)_mm512_cvtepi8_epi32(_mm_loadu_si128((void *)from)); }
INLINE unsigned long bits(mask m) { return _mm512_movepi32_mask((__m512i)m); }
INLINE __m256 halved(vec a) { return _mm512_castps512_ps256(a) + _mm512_extractf32x8_ps(a, 1); }
#else
#define LANE ((mask){0, 1, 2, 3, 4, 5, 6, 7})
INLINE void store_bytes(signed char *to, mask m) {
    mask lowest = {0x0c080400, 0, 0, 0, 0x0c080400}; /* bytes 0, 4, 8 and 12 of each half */
    mask packed = __builtin_shuffle((mask)_mm256_shuffle_epi8((__m256i)m, (__m256i)lowest), (mask){0, 4});
    memcpy(to, &packed, 8);
}
INLINE mask load_bytes(const signed char *from) { return (mask)_mm256_cvtepi8_epi32(_mm_loadl_epi64((void *)from)); }
INLINE unsigned long bits(mask m) { return _mm256_movemask_ps((vec)m); }
INLINE __m256 halved(vec a) { return a; }
#endif

INLINE float sum_of(vec a) {
    __m256 eight = halved(a);
    __m128 four = _mm256_castps256_ps128(eight) + _mm256_extractf128_ps(eight, 1);
    four += _mm_movehl_ps(four, four);
    return four[0] + four[1];
}

/* In each group of four lanes, a0 + a2, b0 + b2, a1 + a3 and b1 + b3. */
INLINE vec interleaved_sums(vec a, vec b) {
    mask low = (LANE & ~3) + (LANE >> 1 & 1) + (LANE & 1) * LANES;
    return __builtin_shuffle(a, b, low) + __builtin_shuffle(a, b, low + 2);
}

/* sum_of for four vectors at once, which takes fewer shuffles. */
INLINE __m128 four_sums(const vec a[4]) {
    __m256 halves = halved(interleaved_sums(interleaved_sums(a[0], a[2]), interleaved_sums(a[1], a[3])));
    return _mm256_castps256_ps128(halves) + _mm256_extractf128_ps(halves, 1);
}
