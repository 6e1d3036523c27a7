/* vgg's first dense layer. Its ReLU leaves about one input in five, and only those are visited.
 * x and dx are [4096][n], w and dw are [4096][256], and y and dy are [4][n][64]: a quarter fits the first cache.
 * y starts as the bias and dx as zero. An input of zero gets no gradient, since its ReLU would drop it. */
#include "vectors.h"

#define GROUP 64 /* inputs whose lists of images are made at a time */
#define EACH_INPUT(part, k) FOR(part, 4) FOR(k, GROUP)

static void list(long n, const float *x, long counts[GROUP], int images[GROUP][n + 1]) {
    FOR(k, GROUP) {
        long count = 0;
        FOR(i, n) images[k][count] = i, count += x[k * n + i] > 0;
        counts[k] = count;
    }
}

void forward(long n, const float *x, const float *w, float *y) {
    long counts[GROUP];
    int images[GROUP][n + 1];
    for (long left = 4096; left; left -= GROUP, x += GROUP * n, w += GROUP * 256) {
        list(n, x, counts, images);
        EACH_INPUT(part, k) {
            vec weights[64 / LANES];
            UNROLLED(t, 4) __builtin_prefetch(w + GROUP * 256 + (part * GROUP + k) * 64 + 16 * t, 0, 2);
            UNROLLED(t, 64 / LANES) weights[t] = AT(w + k * 256 + part * 64 + LANES * t);
            FOR(e, counts[k]) {
                float value = x[k * n + images[k][e]], *to = y + (part * n + images[k][e]) * 64;
                UNROLLED(t, 64 / LANES) AT(to + LANES * t) += value * weights[t];
            }
        }
    }
}

void backward(long n, const float *x, const float *w, const float *dy, float *dx, float *dw) {
    long counts[GROUP];
    int images[GROUP][n + 1];
    for (long left = 4096; left; left -= GROUP, x += GROUP * n, dx += GROUP * n, w += GROUP * 256, dw += GROUP * 256) {
        list(n, x, counts, images);
        EACH_INPUT(part, k) {
            const float *weights = w + k * 256 + part * 64;
            vec sum[64 / LANES] = {0};
            UNROLLED(t, 4) __builtin_prefetch(w + GROUP * 256 + (part * GROUP + k) * 64 + 16 * t, 0, 2);
            FOR(e, counts[k]) {
                long i = images[k][e];
                vec dot = ZERO;
                UNROLLED(t, 64 / LANES) {
                    vec g = AT(dy + (part * n + i) * 64 + LANES * t);
                    sum[t] += x[k * n + i] * g, dot += AT(weights + LANES * t) * g;
                }
                dx[k * n + i] += sum_of(dot);
            }
            UNROLLED(t, 64 / LANES) AT(dw + k * 256 + part * 64 + LANES * t) = sum[t];
        }
    }
}

/* Between [n][64 pixels][64 channels] and [64 channels][64 pixels][n], in blocks that stay in the cache. */
#define EACH_VALUE FOR(p, 64) FOR(block, 4) FOR(i, n) for (long c = 16 * block; c < 16 * block + 16; c++)

void by_input(long n, const float *restrict from, float *restrict to) {
    EACH_VALUE to[(c * 64 + p) * n + i] = from[(i * 64 + p) * 64 + c];
}

void by_image(long n, const float *restrict from, float *restrict to) {
    EACH_VALUE to[(i * 64 + p) * 64 + c] = from[(c * 64 + p) * n + i];
}
