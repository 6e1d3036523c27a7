/* A 3x3 layer, in tiles of 6x6 inputs and 4x4 outputs, T tiles at a time. w is [36][YC / 16][XC][16]. */

#define ACROSS (OUT / 4)
/* Larger weights leave the cache, so each load of them serves more tiles. Images of 9 tiles are kept whole. */
#define T (LANES == 16 && XC * YC > 16384 ? 108 : ACROSS == 3 ? 36 : XC * YC > 4096 ? 48 : 24)
#define V_PLANE (T * XC + 16) /* the 16 spreads the planes over the cache's sets */
#define M_PLANE (T * YC + 16)

SCRATCH float v[36 * V_PLANE], m[36 * M_PLANE], outside[XC];

#include "filters.h"
#include "dropout.h"

const long forward_room = 36 * W_PLANE;

void for_forward(const float *taps, float *w) { transform_filters(taps, w, CI, CO, CO, 1); }

typedef struct { long image, row, column; } Tile;

INLINE Tile tile(long t) { return (Tile){t / (ACROSS * ACROSS), t / ACROSS % ACROSS, t % ACROSS}; }

INLINE int inside(Tile t, long r, long c) {
    return (unsigned long)(4 * t.row + r - PAD) < SIDE && (unsigned long)(4 * t.column + c - PAD) < SIDE;
}

INLINE long pixel(Tile t, long r, long c) {
    return ((t.image * SIDE + 4 * t.row + r - PAD) * SIDE + 4 * t.column + c - PAD) * XC;
}

INLINE void output_axis(const vec d[6], vec out[4]) {
    vec a = d[1] + d[2], b = d[1] - d[2], c = d[3] + d[4], e = d[3] - d[4];
    out[0] = d[0] + a + c, out[1] = b + 2 * e, out[2] = a + 4 * c, out[3] = b + 8 * e + d[5];
}

static void transform_inputs(const float *x, long first, long count) {
    FOR(t, count) {
        Tile here = tile(first + t);
        SCRATCH float half[6][6][XC];
        vec d[6];
        FOR(c, 6) {
            const float *from[6];
            UNROLLED(r, 6) from[r] = inside(here, r, c) ? x + pixel(here, r, c) : outside;
            CHANNELS(k, XC) {
                UNROLLED(r, 6) d[r] = AT(from[r] + k);
                input_axis(d, &half[0][c][k], 6 * XC);
            }
        }
        FOR(r, 6) CHANNELS(k, XC) {
            UNROLLED(c, 6) d[c] = AT(&half[r][c][k]);
            input_axis(d, v + 6 * r * V_PLANE + t * XC + k, V_PLANE);
        }
    }
}

void forward(long n, const float *x, const float *kept, const float *w, const float *bias, float *y,
             signed char *winner) {
    for (long first = 0, left = n * ACROSS * ACROSS; left > 0; first += T, left -= T) {
        long count = left < T ? left : T;
        transform_inputs(x, first, count);
        if (SKIPS && kept) list_kept(kept + first / 9 * XC, count / 9);
        FOR(p, 36) {
            float *vp = v + p * V_PLANE, *mp = m + p * M_PLANE;
            if (SKIPS && kept) kept_outputs(count / 9, vp, w + p * W_PLANE, mp);
            else multiply(UP(count, 6), YC, CI, vp, XC, 1, w + p * W_PLANE, 16, XC * 16, mp, YC, 16, 0);
        }
        FOR(t, count) CHANNELS(k, YC) {
            Tile here = tile(first + t);
            vec half[6][4], d[6], rows[2][4];
            UNROLLED(c, 6) {
                UNROLLED(r, 6) d[r] = AT(m + (6 * r + c) * M_PLANE + t * YC + k);
                output_axis(d, half[c]);
            }
            UNROLLED(down, 2) {
                UNROLLED(r, 2) {
                    UNROLLED(c, 6) d[c] = half[c][2 * down + r];
                    output_axis(d, rows[r]);
                }
                UNROLLED(across, 2) {
                    vec four[4];
                    long at = square(here.image, 2 * here.row + down, 2 * here.column + across) + k;
                    UNROLLED(q, 4) four[q] = rows[q / 2][2 * across + q % 2];
                    finish(four, AT(bias + k), y, winner, at);
                }
            }
        }
    }
}

#if POOL && RELU && PAD
#include "sparse.h"
#else
/* The forward pass, transposed. wt is [36][XC / 16][YC][16], or w itself with `kept`, and dw is laid out as w. */

const long backward_room = 36 * W_PLANE;

void for_backward(const float *taps, float *wt) { transform_filters(taps, wt, CO, CI, 1, CO); }
void weight_gradient(const float *dw, float *taps) { transform_filters_transposed(dw, taps); }

INLINE void output_axis_transposed(const vec g[4], vec out[6]) {
    vec a = g[0] + g[2], b = g[1] + g[3], c = g[0] + 4 * g[2], e = 2 * g[1] + 8 * g[3];
    out[0] = g[0], out[1] = a + b, out[2] = a - b, out[3] = c + e, out[4] = c - e, out[5] = g[3];
}

INLINE void input_axis_transposed(const vec g[6], vec out[6]) {
    vec a = g[1] + g[2], b = g[1] - g[2], c = g[3] + g[4], e = g[3] - g[4];
    out[0] = 4 * g[0], out[1] = 4 * (g[5] - b) - 2 * e, out[2] = -5 * g[0] - 4 * a - c;
    out[3] = b + 2 * e - 5 * g[5], out[4] = g[0] + a + c, out[5] = g[5];
}

static void transform_gradients(const float *y, const signed char *winner, const float *dy, long first, long count) {
    FOR(t, count) CHANNELS(k, YC) {
        Tile here = tile(first + t);
        vec dz[4][4], half[4][6], four[4], six[6];
        UNROLLED(s, 4) {
            spread(four, y, winner, dy, square(here.image, 2 * here.row + s / 2, 2 * here.column + s % 2) + k);
            UNROLLED(q, 4) dz[s / 2 * 2 + q / 2][s % 2 * 2 + q % 2] = four[q];
        }
        UNROLLED(r, 4) output_axis_transposed(dz[r], half[r]);
        UNROLLED(c, 6) {
            UNROLLED(r, 4) four[r] = half[r][c];
            output_axis_transposed(four, six);
            UNROLLED(r, 6) AT(m + (6 * r + c) * M_PLANE + t * YC + k) = six[r];
        }
    }
}

static void add_to_inputs(float *dx, long first, long count) {
    FOR(t, count) {
        Tile here = tile(first + t);
        SCRATCH vec half[6][XC / LANES][6];
        vec d[6], six[6];
        FOR(r, 6) FOR(k, XC / LANES) {
            UNROLLED(c, 6) d[c] = AT(v + (6 * r + c) * V_PLANE + t * XC + LANES * k);
            input_axis_transposed(d, half[r][k]);
        }
        FOR(c, 6) FOR(k, XC / LANES) {
            UNROLLED(r, 6) d[r] = half[r][k][c];
            input_axis_transposed(d, six);
            UNROLLED(r, 6) if (inside(here, r, c)) AT(dx + pixel(here, r, c) + LANES * k) += six[r];
        }
    }
}

void backward(long n, const float *x, const float *kept, const float *wt, const float *y, const signed char *winner,
              const float *dy, float *dx, float *dw, float *db) {
    bias_gradient(n, y, dy, db);
    memset(dx, 0, n * SIDE * SIDE * XC * sizeof *dx);
    for (long first = 0, left = n * ACROSS * ACROSS; left > 0; first += T, left -= T) {
        long count = left < T ? left : T;
        transform_inputs(x, first, count);
        transform_gradients(y, winner, dy, first, count);
        if (SKIPS && kept) list_kept(kept + first / 9 * XC, count / 9);
        FOR(p, 36) {
            float *vp = v + p * V_PLANE, *mp = m + p * M_PLANE;
            if (SKIPS && kept) {
                kept_weight_gradients(count / 9, vp, mp, dw + p * W_PLANE);
                kept_input_gradients(count / 9, mp, wt + p * W_PLANE, vp);
            } else {
                multiply(UP(CI, 2), YC, count, vp, 1, XC, mp, YC, 16, dw + p * W_PLANE, 16, XC * 16, 1);
                multiply(UP(count, 6), XC, CO, mp, YC, 1, wt + p * W_PLANE, 16, YC * 16, vp, XC, 16, 0);
            }
        }
        add_to_inputs(dx, first, count);
    }
}
#endif
