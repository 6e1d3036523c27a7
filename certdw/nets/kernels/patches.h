/* A first layer, two output rows at a time. w is [YC / 16][DEPTH][16], and wt and dw are [YC][TAPS].
 * One with a ReLU starts a net, and gives the image no gradient. */

#define TAPS UP(K * K * 3, 16)
#define DEPTH (K == 5 ? 6 * 15 : K * K * 3)
#define EACH_WEIGHT FOR(t, K * K * 3) FOR(o, CO)

const long forward_room = YC * DEPTH, backward_room = YC * TAPS;

void for_backward(const float *taps, float *wt) {
    memset(wt, 0, backward_room * sizeof *wt);
    EACH_WEIGHT wt[o * TAPS + t] = taps[t * CO + o];
}

void weight_gradient(const float *dw, float *taps) { EACH_WEIGHT taps[t * CO + o] = dw[o * TAPS + t]; }

SCRATCH float padded[WIDE][WIDE * 3], patches[2 * OUT][TAPS], z[2 * OUT][YC];

INLINE void pad(const float *x) { FOR(r, SIDE) memcpy(&padded[r + PAD][PAD * 3], x + r * SIDE * 3, SIDE * 12); }

INLINE void unfold(long row) {
    FOR(r, 2) FOR(c, OUT) UNROLLED(k, K)
        memcpy(&patches[r * OUT + c][k * K * 3], &padded[2 * row + r + k][c * 3], K * 12);
}

INLINE long corner(long column, long q) { return q / 2 * OUT + 2 * column + q % 2; }

#if K == 5
/* Winograd's F(2, 5) down the rows, which needs 6 products for 10. The depth of w is 6 points by 15 taps. */
void for_forward(const float *taps, float *w) {
    static const float g[6][5] = {{6}, {-4, -4, -4, -4, -4}, {-4, 4, -4, 4, -4}, {1, 2, 4, 8, 16}, {1, -2, 4, -8, 16},
                                  {0, 0, 0, 0, 24}};
    memset(w, 0, forward_room * sizeof *w);
    FOR(p, 6) EACH_WEIGHT w[(o / 16 * DEPTH + 15 * p + t % 15) * 16 + o % 16] += g[p][t / 15] / 24 * taps[t * CO + o];
}

INLINE void five_by_five(long span, const float *v, const float *w, const float *bias, float *y, signed char *winner,
                         long start) {
    SCRATCH float m[6][OUT][SPAN * LANES];
    FOR(p, 6) multiply(OUT, span * LANES, 15, v + p * WIDE * 3, 3, 1, w + p * 15 * 16, 16, DEPTH * 16, *m[p],
                       SPAN * LANES, 16, 0);
    FOR(column, OUT / 2) CHANNELS(c, span * LANES) {
        vec d[6], four[4];
        UNROLLED(q, 2) {
            UNROLLED(p, 6) d[p] = AT(&m[p][2 * column + q][c]);
            four[q] = d[0] + (d[1] + d[2]) + (d[3] + d[4]);
            four[2 + q] = (d[1] - d[2]) + 2 * (d[3] - d[4]) + d[5];
        }
        finish(four, AT(bias + c), y, winner, start + column * YC + c);
    }
}

void forward(long n, const float *x, const float *kept, const float *w, const float *bias, float *y,
             signed char *winner) {
    SCRATCH float v[6][WIDE * 3];
    FOR(i, n) {
        pad(x + i * SIDE * SIDE * 3);
        FOR(row, OUT / 2) {
            vec d[6];
            CHANNELS(k, WIDE * 3) {
                UNROLLED(r, 6) d[r] = AT(&padded[2 * row + r][k]);
                input_axis(d, *v + k, WIDE * 3);
            }
            IN_SPANS(YC, five_by_five(span, *v, w + COLUMN(h, DEPTH * 16), bias + h * LANES, y, winner,
                                      square(i, row, 0) + h * LANES));
        }
    }
}
#else
void for_forward(const float *taps, float *w) {
    memset(w, 0, forward_room * sizeof *w);
    EACH_WEIGHT w[(o / 16 * DEPTH + t) * 16 + o % 16] = taps[t * CO + o];
}

/* The sums of SQUARES 2x2 squares and GROUP vectors of channels stay in registers. A row's last block may overlap. */
#define GROUP (CO > LANES && YC / LANES % 2 == 0 ? 2 : 1)
#define SQUARES (2 / GROUP)
#define EACH_SUM UNROLLED(s, SQUARES) UNROLLED(q, 4) UNROLLED(h, GROUP)

void forward(long n, const float *x, const float *kept, const float *w, const float *bias, float *y,
             signed char *winner) {
    FOR(i, n) {
        pad(x + i * SIDE * SIDE * 3);
        FOR(row, OUT / 2) for (long next = 0; next < OUT / 2; next += SQUARES) UNROLLED(group, YC / LANES / GROUP) {
            long column = next + SQUARES > OUT / 2 ? OUT / 2 - SQUARES : next, first = group * GROUP;
            vec sum[SQUARES][GROUP][4] = {0};
            if (first * LANES < CO) FOR(r, K) {
                const float *in = &padded[2 * row + r][6 * column], *taps = w + r * K * 3 * 16;
                _Pragma("GCC unroll 3") FOR(t, K * 3) EACH_SUM sum[s][h][q] +=
                    in[q / 2 * WIDE * 3 + 6 * s + q % 2 * 3 + t] * AT(taps + 16 * t + COLUMN(first + h, DEPTH * 16));
            }
            UNROLLED(s, SQUARES) UNROLLED(h, GROUP) {
                long c = (first + h) * LANES;
                finish(sum[s][h], AT(bias + c), y, winner, square(i, row, column + s) + c);
            }
        }
    }
}
#endif

#if POOL
SCRATCH float dpadded[WIDE][WIDE * 3 + LANES], dpatches[2 * OUT + 1][TAPS];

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
                UNROLLED(q, 4) winners[column][q][c / 64] |= bits(won == (int)q) << c % 64;
            }
            FOR(o, CO) {
                vec sum[TAPS / LANES];
                UNROLLED(t, TAPS / LANES) sum[t] = AT(dw + o * TAPS + LANES * t);
                FOR(column, YS) UNROLLED(t, TAPS / LANES)
                    sum[t] += z[column][o] * AT(*patches + from[column][o] + LANES * t);
                UNROLLED(t, TAPS / LANES) AT(dw + o * TAPS + LANES * t) = sum[t];
            }
            if (RELU) continue;
            FOR(column, YS) FOR(q, 4) {
                vec sum[TAPS / LANES] = {0};
                FOR(word, UP(CO, 64) / 64) for (unsigned long won = winners[column][q][word]; won; won &= won - 1) {
                    long o = 64 * word + __builtin_ctzl(won);
                    UNROLLED(t, TAPS / LANES) sum[t] += z[column][o] * AT(wt + o * TAPS + LANES * t);
                }
                UNROLLED(t, TAPS / LANES) AT(dpatches[corner(column, q)] + LANES * t) = sum[t];
            }
            /* Neighbouring patches overlap, and a load that straddles a recent store waits. So they are taken apart. */
            FOR(phase, 6) for (long c = phase; c < OUT; c += 6) FOR(r, 2) UNROLLED(k, K) CHANNELS(h, K * 3) {
                mask within = LANE + (int)h < K * 3;
                vec part = AT(&dpatches[r * OUT + c][k * K * 3 + h]);
                AT(&dpadded[2 * row + r + k][c * 3 + h]) += where(within, part, ZERO);
            }
        }
        if (!RELU) FOR(r, SIDE) memcpy(dx + (i * SIDE + r) * SIDE * 3, &dpadded[r + PAD][PAD * 3], SIDE * 12);
    }
}
#else
void backward(long n, const float *x, const float *kept, const float *wt, const float *y, const signed char *winner,
              const float *dy, float *dx, float *dw, float *db) {
    FOR(i, n) {
        pad(x + i * SIDE * SIDE * 3);
        FOR(row, OUT / 2) {
            vec sum[YC / LANES] = {0};
            unfold(row);
            FOR(p, 2 * OUT) UNROLLED(c, YC / LANES)
                sum[c] += AT(&z[p][LANES * c]) = gradient(y, dy, square(i, row, 0) + p * YC + LANES * c);
            FOR(c, YC / LANES) AT(db + LANES * c) += sum[c];
            multiply(YC, TAPS, 2 * OUT, *z, 1, YC, *patches, TAPS, 16, dw, TAPS, 16, 1);
        }
    }
}
#endif
