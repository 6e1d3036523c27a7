/* Vectors of eight floats, and short loops. */
#include <string.h>

typedef float vec __attribute__((vector_size(32), aligned(4)));
typedef int mask __attribute__((vector_size(32), aligned(4)));
typedef signed char bytes __attribute__((vector_size(8), aligned(1)));

#define INLINE static inline __attribute__((always_inline))
#define SCRATCH static __attribute__((aligned(64)))
#define AT(p) (*(vec *)(p))
#define FOR(i, n) for (long i = 0; i < (n); i++)
#define UNROLLED(i, n) _Pragma("GCC unroll 16") FOR(i, n)
#define CHANNELS(c, n) for (long c = 0; c < (n); c += 8)
#define UP(n, step) (((n) + (step) - 1) / (step) * (step))
#define ZERO ((vec){0})
