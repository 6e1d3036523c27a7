/* One convolution with its bias, 2x2 max pool and ReLU, forward and backward, in float32.
 *
 * certdw.nets.fused compiles this file once per layer, with SIDE, CI, CO, K, PAD, POOL and RELU defined.
 * Images are square and channels-last. Channels are padded with zeros to a multiple of 16, unless they are three.
 *
 * A first layer multiplies unfolded patches. The others are 3x3 and use Winograd's F(4x4, 3x3), which needs a quarter
 * of the multiplications. Behind a pool, at most one output in four has a gradient, and most backward passes visit
 * only those. `kept` is null, or is [n][XC] and zero where dropout has silenced a channel of an input image, which
 * then needs no gradient. Scratch space is static: one thread at a time.
 *
 * Weights come and go as `taps`, which is [K][K][CI][CO]. for_forward arranges them as w, in forward_room floats, and
 * for_backward as wt, in backward_room floats. weight_gradient turns dw, which is as large as wt, back into taps.
 */
#include "vectors.h"

#define FIRST (CI == 3)
#define XC (FIRST ? 3 : UP(CI, 16))  /* stored channels of the input and of the output */
#define YC UP(CO, 16)
#define WIDE (SIDE + 2 * PAD)
#define OUT (WIDE - K + 1)           /* side of the convolution's output, and of the layer's */
#define YS (POOL ? OUT / 2 : OUT)
#define TAP_AT(t, c, o) taps[((t) * CI + (c)) * CO + (o)]

/* Products of matrices. B and C come in panels of 16 columns; each argument pair is a step down and a step across. */

#define SPAN (LANES == 16 ? 4 : 2) /* vectors across a block: six rows of them fill most of the registers */
#define COLUMN(h, panel) ((h) * LANES / 16 * (panel) + (h) * LANES % 16) /* where the h-th vector of a row starts */

INLINE void block(long rows, long span, long depth, const float *a, long a_down, long a_across, const float *b,
                  long b_down, long b_panel, float *c, long c_down, long c_panel, int add) {
    vec sum[6][SPAN], row[SPAN];
    UNROLLED(r, rows) UNROLLED(h, span) sum[r][h] = add ? AT(c + r * c_down + COLUMN(h, c_panel)) : ZERO;
    _Pragma("GCC unroll 4") FOR(k, depth) {
        UNROLLED(h, span) row[h] = AT(b + k * b_down + COLUMN(h, b_panel));
        UNROLLED(r, rows) UNROLLED(h, span) sum[r][h] += a[r * a_down + k * a_across] * row[h];
    }
    UNROLLED(r, rows) UNROLLED(h, span) AT(c + r * c_down + COLUMN(h, c_panel)) = sum[r][h];
}

/* Runs the statement for each SPAN vectors of `columns`, and for what is left. It finds them in `h` and `span`. */
#define IN_SPANS(columns, ...)                                                                                         \
    do {                                                                                                               \
        long h = 0, span = SPAN;                                                                                       \
        for (; h + SPAN <= (columns) / LANES; h += SPAN) { __VA_ARGS__; }                                              \
        if ((span = (columns) / LANES % SPAN)) { __VA_ARGS__; }                                                        \
    } while (0)

INLINE void multiply(long rows, long columns, long depth, const float *a, long a_down, long a_across, const float *b,
                     long b_down, long b_panel, float *c, long c_down, long c_panel, int add) {
    long sixes = rows - (long[]){0, 8, 4}[rows % 6 / 2]; /* an even number of rows, in sixes and then fours */
#define BLOCK(n_rows) block(n_rows, span, depth, a + r * a_down, a_down, a_across, b + COLUMN(h, b_panel), b_down, \
                            b_panel, c + r * c_down + COLUMN(h, c_panel), c_down, c_panel, add)
    IN_SPANS(columns, for (long r = 0; r < sixes; r += 6) BLOCK(6); for (long r = sixes; r < rows; r += 4) BLOCK(4));
}

/* Winograd's transform of six inputs along one axis, with the points 0, 1, -1, 2, -2 and infinity. */

INLINE void input_axis(const vec d[6], float *out, long step) {
    vec a = d[4] - 4 * d[2], b = d[3] - 4 * d[1], c = d[4] - d[2], e = d[3] - d[1];
    vec result[6] = {4 * d[0] - 5 * d[2] + d[4], a + b, a - b, c + 2 * e, c - 2 * e, 4 * d[1] - 5 * d[3] + d[5]};
    UNROLLED(i, 6) AT(out + i * step) = result[i];
}

/* From a 2x2 square of the convolution's output to the layer's output at index `at`, and back. */

INLINE long square(long image, long row, long column) {
    return ((image * YS + (POOL ? row : 2 * row)) * YS + (POOL ? column : 2 * column)) * YC;
}

INLINE vec relu(vec z) { return RELU ? (vec)((z > 0) & (mask)z) : z; }

INLINE void finish(vec z[4], vec bias, float *y, signed char *winner, long at) {
    if (POOL) {
        mask upper = z[1] > z[0], lower = z[3] > z[2];
        vec top = where(upper, z[1], z[0]), bottom = where(lower, z[3], z[2]);
        mask second = bottom > top;
        AT(y + at) = relu(where(second, bottom, top) + bias);
        store_bytes(winner + at, (second & (2 - lower)) | (~second & -upper));
    } else
        UNROLLED(q, 4) AT(y + at + (q / 2 * YS + q % 2) * YC) = relu(z[q] + bias);
}

INLINE vec gradient(const float *y, const float *dy, long at) {
    return RELU ? (vec)((AT(y + at) > 0) & (mask)AT(dy + at)) : AT(dy + at);
}

INLINE void spread(vec dz[4], const float *y, const signed char *winner, const float *dy, long at) {
    if (POOL) {
        mask won = load_bytes(winner + at);
        UNROLLED(q, 4) dz[q] = (vec)((won == (int)q) & (mask)gradient(y, dy, at));
    } else
        UNROLLED(q, 4) dz[q] = gradient(y, dy, at + (q / 2 * YS + q % 2) * YC);
}

static void bias_gradient(long n, const float *y, const float *dy, float *db) {
    vec sum[YC / LANES] = {0};
    FOR(p, n * YS * YS) UNROLLED(c, YC / LANES) sum[c] += gradient(y, dy, p * YC + LANES * c);
    FOR(c, YC / LANES) AT(db + LANES * c) += sum[c];
}

#if FIRST
#include "patches.h"
#else
#include "winograd.h"
#endif
