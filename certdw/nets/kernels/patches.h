/* A first layer, two output rows at a time. w is [YC / 16][TAPS][16], and wt and dw are [YC][TAPS]. */

#define TAPS UP(K * K * 3, 16)

SCRATCH float padded[WIDE][WIDE * 3], patches[2 * OUT][TAPS], z[2 * OUT][YC];

INLINE void pad(const float *x) { FOR(r, SIDE) memcpy(&padded[r + PAD][PAD * 3], x + r * SIDE * 3, SIDE * 12); }

INLINE void unfold(long row) {
    FOR(r, 2) FOR(c, OUT) UNROLLED(k, K)
        memcpy(&patches[r * OUT + c][k * K * 3], &padded[2 * row + r + k][c * 3], K * 12);
}

INLINE long corner(long column, long q) { return q / 2 * OUT + 2 * column + q % 2; }

void forward(long n, const float *x, const float *w, const float *bias, float *y, signed char *winner) {
    FOR(i, n) {
        pad(x + i * SIDE * SIDE * 3);
        FOR(row, OUT / 2) {
            unfold(row);
            multiply(2 * OUT, YC, K * K * 3, *patches, TAPS, 1, w, 16, TAPS * 16, *z, YC, 16, 0);
            FOR(column, OUT / 2) CHANNELS(c, YC) {
                vec four[4];
                UNROLLED(q, 4) four[q] = AT(&z[corner(column, q)][c]);
                finish(four, AT(bias + c), y, winner, square(i, row, column) + c);
            }
        }
    }
}

#if POOL
SCRATCH float dpadded[WIDE][WIDE * 3], dpatches[2 * OUT][TAPS];

void backward(long n, const float *x, const float *wt, const float *y, const signed char *winner, const float *dy,
              float *dx, float *dw, float *db) {
    bias_gradient(n, y, dy, db);
    FOR(i, n) {
        pad(x + i * SIDE * SIDE * 3);
        memset(dpadded, 0, sizeof dpadded);
        FOR(row, YS) {
            long start = square(i, row, 0);
            int from[YS][YC];
            unfold(row);
            memset(dpatches, 0, sizeof dpatches);
            FOR(column, YS) CHANNELS(c, YC) {
                mask won = __builtin_convertvector(*(bytes *)(winner + start + column * YC + c), mask);
                *(mask *)&from[column][c] = ((won >> 1) * OUT + 2 * (int)column + (won & 1)) * TAPS;
                AT(&z[column][c]) = gradient(y, dy, start + column * YC + c);
            }
            FOR(o, CO) {
                vec sum[TAPS / 8];
                UNROLLED(t, TAPS / 8) sum[t] = AT(dw + o * TAPS + 8 * t);
                FOR(column, YS) UNROLLED(t, TAPS / 8) sum[t] += z[column][o] * AT(*patches + from[column][o] + 8 * t);
                UNROLLED(t, TAPS / 8) AT(dw + o * TAPS + 8 * t) = sum[t];
            }
            FOR(o, CO) {
                vec taps[TAPS / 8];
                UNROLLED(t, TAPS / 8) taps[t] = AT(wt + o * TAPS + 8 * t);
                FOR(column, YS) {
                    float g = z[column][o], *to = *dpatches + from[column][o];
                    UNROLLED(t, TAPS / 8) AT(to + 8 * t) += g * taps[t];
                }
            }
            FOR(c, OUT) FOR(r, 2) FOR(k, K) FOR(t, K * 3)
                dpadded[2 * row + r + k][c * 3 + t] += dpatches[r * OUT + c][k * K * 3 + t];
        }
        FOR(r, SIDE) memcpy(dx + (i * SIDE + r) * SIDE * 3, &dpadded[r + PAD][PAD * 3], SIDE * 12);
    }
}
#else
/* Without a pool, the image gets no gradient. */
void backward(long n, const float *x, const float *wt, const float *y, const signed char *winner, const float *dy,
              float *dx, float *dw, float *db) {
    FOR(i, n) {
        pad(x + i * SIDE * SIDE * 3);
        FOR(row, OUT / 2) {
            vec sum[YC / 8] = {0};
            unfold(row);
            FOR(p, 2 * OUT) UNROLLED(c, YC / 8)
                sum[c] += AT(&z[p][8 * c]) = gradient(y, dy, square(i, row, 0) + p * YC + 8 * c);
            FOR(c, YC / 8) AT(db + 8 * c) += sum[c];
            multiply(YC, TAPS, 2 * OUT, *z, 1, YC, *patches, TAPS, 16, dw, TAPS, 16, 1);
        }
    }
}
#endif
