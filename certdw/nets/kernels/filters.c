/* c = a b, for a small a of [ROWS][DEPTH] and b of [DEPTH][n]: Winograd's transform of n filters, or its transpose.
 * n is a multiple of 256. torch's product is made for squarer matrices, and takes several times as long. */
#include "vectors.h"

#define SPAN 8

void transform(long n, const float *a, const float *b, float *c) {
    for (long first = 0; first < n; first += SPAN * LANES) {
        vec piece[DEPTH][SPAN]; /* the rows of b are far apart, and would share the cache's sets */
        FOR(k, DEPTH) UNROLLED(h, SPAN) piece[k][h] = AT(b + k * n + first + h * LANES);
        FOR(r, ROWS) {
            vec sum[SPAN] = {0};
            FOR(k, DEPTH) if (a[r * DEPTH + k]) UNROLLED(h, SPAN) sum[h] += a[r * DEPTH + k] * piece[k][h];
            UNROLLED(h, SPAN) AT(c + r * n + first + h * LANES) = sum[h];
        }
    }
}
