/* vgg's first dense layer. Its ReLU leaves about one input in five or ten, and only those are visited.
 * x and dx are [n][64 pixels][64 channels], and w and dw are [64 channels][64 pixels][256].
 * y and dy are [4][n][64], since a quarter fits the first cache.
 * y starts as the bias. An input of zero gets no gradient, since its ReLU would drop it. */
#include "vectors.h"

#define EACH_INPUT(part, c) FOR(part, 4) FOR(c, 64)
#define ROW(c, p, part) ((c * 64 + p) * 256 + part * 64)
#define FETCH_NEXT(w) UNROLLED(t, 4) FETCH(w + ROW(c, p + 1, part) + 16 * t)

typedef struct { int image; float value; } Entry;

/* For each channel of the pixel p, the images in which it is above zero. */
static void list(long n, const float *x, long p, long counts[64], Entry entries[64][n + 1]) {
    memset(counts, 0, 64 * sizeof *counts);
    FOR(i, n) {
        const float *pixel = x + (i * 64 + p) * 64;
        unsigned long active = 0;
        UNROLLED(t, 4) FETCH(pixel + 64 + 16 * t);
        CHANNELS(c, 64) active |= bits(AT(pixel + c) > 0) << c;
        for (; active; active &= active - 1) {
            long c = __builtin_ctzl(active);
            entries[c][counts[c]++] = (Entry){i, pixel[c]};
        }
    }
}

void forward(long n, const float *x, const float *w, float *y) {
    long counts[64];
    Entry entries[64][n + 1];
    FOR(p, 64) {
        list(n, x, p, counts, entries);
        EACH_INPUT(part, c) if (counts[c]) {
            vec weights[64 / LANES];
            FETCH_NEXT(w);
            UNROLLED(t, 64 / LANES) weights[t] = AT(w + ROW(c, p, part) + LANES * t);
            FOR(e, counts[c]) {
                Entry entry = entries[c][e];
                UNROLLED(t, 64 / LANES) AT(y + (part * n + entry.image) * 64 + LANES * t) += entry.value * weights[t];
            }
        }
    }
}

void backward(long n, const float *x, const float *w, const float *dy, float *dx, float *dw) {
    long counts[64];
    Entry entries[64][n + 1];
    float pixels[n][64]; /* in dx, a pixel of every image would fall into the same few sets of the cache */
    FOR(p, 64) {
        list(n, x, p, counts, entries);
        memset(pixels, 0, sizeof pixels);
        EACH_INPUT(part, c) {
            vec sum[64 / LANES] = {0};
            if (counts[c]) FETCH_NEXT(w);
            FETCH_NEXT(dw);
            FOR(e, counts[c]) {
                Entry entry = entries[c][e];
                vec dots[2] = {0};
                UNROLLED(t, 64 / LANES) {
                    vec g = AT(dy + (part * n + entry.image) * 64 + LANES * t);
                    sum[t] += entry.value * g, dots[t % 2] += AT(w + ROW(c, p, part) + LANES * t) * g;
                }
                pixels[entry.image][c] += sum_of(dots[0] + dots[1]);
            }
            UNROLLED(t, 64 / LANES) AT(dw + ROW(c, p, part) + LANES * t) = sum[t];
        }
        FOR(i, n) CHANNELS(c, 64) AT(dx + (i * 64 + p) * 64 + c) = AT(&pixels[i][c]);
    }
}
