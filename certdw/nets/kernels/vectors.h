/* Vectors of eight floats, and short loops. */
#include <string.h>

typedef float vec __attribute__((vector_size(32), aligned(4)));
typedef int mask __attribute__((vector_size(32), aligned(4)));

#define INLINE static inline __attribute__((always_inline))
#define SCRATCH static __attribute__((aligned(64)))
#define AT(p) (*(vec *)(p))
#define FOR(i, n) for (long i = 0; i < (n); i++)
#define UNROLLED(i, n) _Pragma("GCC unroll 16") FOR(i, n)
#define CHANNELS(c, n) for (long c = 0; c < (n); c += 8)
#define UP(n, step) (((n) + (step) - 1) / (step) * (step))
#define ZERO ((vec){0})

INLINE vec where(mask m, vec a, vec b) { return (vec)((m & (mask)a) | (~m & (mask)b)); }

/* Eight numbers from 0 to 3 as bytes, and back. Left to itself, the compiler converts them one at a time. */
INLINE void store_bytes(signed char *to, mask m) {
    typedef char bytes __attribute__((vector_size(32)));
    bytes lowest = (bytes)(mask){0x0c080400, 0, 0, 0, 0x0c080400}; /* bytes 0, 4, 8 and 12 of each half */
    mask packed = __builtin_shuffle((mask)__builtin_ia32_pshufb256((bytes)m, lowest), (mask){0, 4});
    memcpy(to, &packed, 8);
}

INLINE mask load_bytes(const signed char *from) {
    typedef long longs __attribute__((vector_size(16)));
    typedef char bytes __attribute__((vector_size(16)));
    long eight;
    memcpy(&eight, from, 8);
    return __builtin_ia32_pmovsxbd256((bytes)(longs){eight, 0});
}
