/* A first layer, two output rows at a time. w is [YC / 16][TAPS][16], and wt and dw are [YC][TAPS]. */

#define TAPS UP(K * K * 3, 16)

SCRATCH float padded[WIDE][WIDE * 3], patches[2 * OUT][TAPS], z[2 * OUT][YC];

INLINE void pad(const float *x) { FOR(r, SIDE) memcpy(&padded[r + PAD][PAD * 3], x + r * SIDE * 3, SIDE * 12); }

INLINE void unfold(long row) {
    FOR(r, 2) FOR(c, OUT) UNROLLED(k, K)
        memcpy(&patches[r * OUT + c][k * K * 3], &padded[2 * row + r + k][c * 3], K * 12);
}

INLINE long corner(long column, long q) { return q / 2 * OUT + 2 * column + q % 2; }

#if K == 5
/* Winograd's F(2, 5) down the rows, which needs 6 products for 10. Here w is [YC / 16][6][15][16]. */
void forward(long n, const float *x, const float *kept, const float *w, const float *bias, float *y,
             signed char *winner) {
    SCRATCH float v[6][WIDE * 3], m[6][OUT][16];
    FOR(i, n) {
        pad(x + i * SIDE * SIDE * 3);
        FOR(row, OUT / 2) {
            vec d[6], four[4];
            CHANNELS(k, WIDE * 3) {
                UNROLLED(r, 6) d[r] = AT(&padded[2 * row + r][k]);
                input_axis(d, *v + k, WIDE * 3);
            }
            FOR(panel, YC / 16) {
                FOR(p, 6) multiply(OUT, 16, 15, v[p], 3, 1, w + (panel * 6 + p) * 15 * 16, 16, 0, *m[p], 16, 0, 0);
                FOR(column, OUT / 2) CHANNELS(c, 16) {
                    UNROLLED(q, 2) {
                        UNROLLED(p, 6) d[p] = AT(&m[p][2 * column + q][c]);
                        four[q] = d[0] + (d[1] + d[2]) + (d[3] + d[4]);
                        four[2 + q] = (d[1] - d[2]) + 2 * (d[3] - d[4]) + d[5];
                    }
                    finish(four, AT(bias + 16 * panel + c), y, winner, square(i, row, column) + 16 * panel + c);
                }
            }
        }
    }
}
#else
void forward(long n, const float *x, const float *kept, const float *w, const float *bias, float *y,
             signed char *winner) {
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
#endif

#if POOL
SCRATCH float dpadded[WIDE][WIDE * 3 + 8], dpatches[2 * OUT + 1][TAPS];

void backward(long n, const float *x, const float *kept, const float *wt, const float *y, const signed char *winner,
              const float *dy, float *dx, float *dw, float *db) {
    bias_gradient(n, y, dy, db);
    FOR(i, n) {
        pad(x + i * SIDE * SIDE * 3);
        memset(dpadded, 0, sizeof dpadded);
        FOR(row, YS) {
            long start = square(i, row, 0);
            int from[YS][YC];
            unsigned long winners[YS][4][UP(YC, 64) / 64] = {0}; /* a bit for each channel that a corner has won */
            unfold(row);
            FOR(column, YS) CHANNELS(c, YC) {
                mask won = load_bytes(winner + start + column * YC + c);
                *(mask *)&from[column][c] = ((won >> 1) * OUT + 2 * (int)column + (won & 1)) * TAPS;
                AT(&z[column][c]) = gradient(y, dy, start + column * YC + c);
                UNROLLED(q, 4) ((char *)winners[column][q])[c / 8] = __builtin_ia32_movmskps256((vec)(won == (int)q));
            }
            FOR(o, CO) {
                vec sum[TAPS / 8];
                UNROLLED(t, TAPS / 8) sum[t] = AT(dw + o * TAPS + 8 * t);
                FOR(column, YS) UNROLLED(t, TAPS / 8) sum[t] += z[column][o] * AT(*patches + from[column][o] + 8 * t);
                UNROLLED(t, TAPS / 8) AT(dw + o * TAPS + 8 * t) = sum[t];
            }
            FOR(column, YS) FOR(q, 4) {
                vec sum[TAPS / 8] = {0};
                FOR(word, UP(CO, 64) / 64) for (unsigned long won = winners[column][q][word]; won; won &= won - 1) {
                    long o = 64 * word + __builtin_ctzl(won);
                    UNROLLED(t, TAPS / 8) sum[t] += z[column][o] * AT(wt + o * TAPS + 8 * t);
                }
                UNROLLED(t, TAPS / 8) AT(dpatches[corner(column, q)] + 8 * t) = sum[t];
            }
            /* Neighbouring patches overlap, and a load that straddles a recent store waits. So they are taken apart. */
            FOR(phase, 6) for (long c = phase; c < OUT; c += 6) FOR(r, 2) UNROLLED(k, K) UNROLLED(h, UP(K * 3, 8) / 8) {
                mask within = (mask){0, 1, 2, 3, 4, 5, 6, 7} + 8 * (int)h < K * 3;
                vec part = AT(&dpatches[r * OUT + c][k * K * 3 + 8 * h]);
                AT(&dpadded[2 * row + r + k][c * 3 + 8 * h]) += where(within, part, ZERO);
            }
        }
        FOR(r, SIDE) memcpy(dx + (i * SIDE + r) * SIDE * 3, &dpadded[r + PAD][PAD * 3], SIDE * 12);
    }
}
#else
/* Without a pool, the image gets no gradient. */
void backward(long n, const float *x, const float *kept, const float *wt, const float *y, const signed char *winner,
              const float *dy, float *dx, float *dw, float *db) {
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
