/* The products of a Winograd layer behind dropout of channels, which leave out each image's dropped ones.
 * An image has 9 tiles. Every function takes one of the 36 planes of v, m, w and dw. */

#define SKIPS (ACROSS == 3 && CI < XC)

static long n_kept[T / 9];
static int kept_channels[T / 9][XC + 6];

/* A list runs on with a channel of padding, which is zero, so that it can be taken in fours or sixes. */
static void list_kept(const float *kept, long n) {
    FOR(i, n) {
        long count = 0;
        FOR(k, CI) kept_channels[i][count] = k, count += kept[i * XC + k] != 0;
        FOR(j, 6) kept_channels[i][count + j] = XC - 1;
        n_kept[i] = count;
    }
}

INLINE void kept_block(long rows, long image, const float *vp, const float *panel, float *mp) {
    vec sum[5][2] = {0};
    FOR(j, n_kept[image]) {
        long k = kept_channels[image][j];
        vec left = AT(panel + 16 * k), right = AT(panel + 16 * k + 8);
        UNROLLED(r, rows) sum[r][0] += vp[r * XC + k] * left, sum[r][1] += vp[r * XC + k] * right;
    }
    UNROLLED(r, rows) UNROLLED(h, 2) AT(mp + r * YC + 8 * h) = sum[r][h];
}

static void kept_outputs(long n, const float *vp, const float *w, float *mp) {
    FOR(p, YC / 16) FOR(i, n) {
        kept_block(5, i, vp + 9 * i * XC, w + p * XC * 16, mp + 9 * i * YC + 16 * p);
        kept_block(4, i, vp + (9 * i + 5) * XC, w + p * XC * 16, mp + (9 * i + 5) * YC + 16 * p);
    }
}

static void kept_weight_gradients(long n, const float *vp, const float *mp, float *dw) {
    FOR(i, n) for (long j = 0; j < n_kept[i]; j += 6) {
        const int *k = kept_channels[i] + j;
        float a[9][6];
        UNROLLED(r, 6) UNROLLED(t, 9) a[t][r] = vp[(9 * i + t) * XC + k[r]];
        FOR(p, YC / 16) {
            float *panel = dw + p * XC * 16;
            vec sum[6][2];
            UNROLLED(r, 6) UNROLLED(h, 2) sum[r][h] = AT(panel + 16 * k[r] + 8 * h);
            _Pragma("GCC unroll 1") FOR(t, 9) {
                const float *g = mp + (9 * i + t) * YC + 16 * p;
                UNROLLED(r, 6) sum[r][0] += a[t][r] * AT(g), sum[r][1] += a[t][r] * AT(g + 8);
            }
            UNROLLED(r, 6) UNROLLED(h, 2) AT(panel + 16 * k[r] + 8 * h) = sum[r][h];
        }
    }
}

INLINE vec pair_sums(vec a, vec b) { return __builtin_ia32_haddps256(a, b); }

/* The gradients replace the inputs in vp, where a dropped channel stays zero. */
static void kept_input_gradients(long n, const float *mp, const float *w, float *vp) {
    FOR(i, n) for (long j = 0; j < n_kept[i]; j += 4) for (long t = 9 * i; t < 9 * i + 9; t += 3) {
        const int *k = kept_channels[i] + j;
        vec sum[3][4] = {0};
        _Pragma("GCC unroll 1") CHANNELS(o, CO) UNROLLED(q, 4) {
            vec weights = AT(w + (o / 16 * XC + k[q]) * 16 + o % 16);
            UNROLLED(r, 3) sum[r][q] += AT(mp + (t + r) * YC + o) * weights;
        }
        UNROLLED(r, 3) {
            vec halves = pair_sums(pair_sums(sum[r][0], sum[r][1]), pair_sums(sum[r][2], sum[r][3]));
            halves += __builtin_shuffle(halves, (mask){4, 5, 6, 7, 0, 1, 2, 3});
            UNROLLED(q, 4) vp[(t + r) * XC + k[q]] = halves[q];
        }
    }
}
