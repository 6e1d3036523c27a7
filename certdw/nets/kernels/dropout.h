/* The products of a Winograd layer behind dropout of channels, which leave out each image's dropped ones.
 * An image has 9 tiles. Every function takes one of the 36 planes of v, m, w and dw. */

#define SKIPS (ACROSS == 3 && CI < XC)
const long skips = SKIPS; /* for certdw.nets.fused, which then leaves the weights untransposed */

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

INLINE void kept_block(long rows, long span, long image, const float *vp, const float *w, float *mp) {
    vec sum[5][SPAN] = {0}, row[SPAN];
    FOR(j, n_kept[image]) {
        long k = kept_channels[image][j];
        UNROLLED(h, span) row[h] = AT(w + 16 * k + COLUMN(h, XC * 16));
        UNROLLED(r, rows) UNROLLED(h, span) sum[r][h] += vp[r * XC + k] * row[h];
    }
    UNROLLED(r, rows) UNROLLED(h, span) AT(mp + r * YC + LANES * h) = sum[r][h];
}

static void kept_outputs(long n, const float *vp, const float *w, float *mp) {
    IN_SPANS(YC, FOR(i, n) {
        kept_block(5, span, i, vp + 9 * i * XC, w + COLUMN(h, XC * 16), mp + 9 * i * YC + LANES * h);
        kept_block(4, span, i, vp + (9 * i + 5) * XC, w + COLUMN(h, XC * 16), mp + (9 * i + 5) * YC + LANES * h);
    });
}

INLINE void kept_weight_block(long span, const int k[6], const float *vp, const float *mp, float *dw) {
    vec sum[6][SPAN];
    const float *inputs[6];
    float *rows[6];
    UNROLLED(r, 6) inputs[r] = in_register(vp + k[r]), rows[r] = in_register(dw + 16 * k[r]);
    UNROLLED(r, 6) UNROLLED(h, span) sum[r][h] = AT(rows[r] + COLUMN(h, XC * 16));
    UNROLLED(r, 6) UNROLLED(h, span) FETCH(rows[r] + COLUMN(h, XC * 16) + W_PLANE);
    _Pragma("GCC unroll 1") FOR(t, 9)
        UNROLLED(r, 6) UNROLLED(h, span) sum[r][h] += inputs[r][t * XC] * AT(mp + t * YC + LANES * h);
    UNROLLED(r, 6) UNROLLED(h, span) AT(rows[r] + COLUMN(h, XC * 16)) = sum[r][h];
}

static void kept_weight_gradients(long n, const float *vp, const float *mp, float *dw) {
    IN_SPANS(YC, FOR(i, n) for (long j = 0; j < n_kept[i]; j += 6) {
        kept_weight_block(span, kept_channels[i] + j, vp + 9 * i * XC, mp + 9 * i * YC + LANES * h,
                          dw + COLUMN(h, XC * 16));
    });
}

/* The gradients replace the inputs in vp, where a dropped channel stays zero. */
static void kept_input_gradients(long n, const float *mp, const float *w, float *vp) {
    long ahead = 0; /* how much of the next planes has been fetched meanwhile */
    FOR(i, n) for (long j = 0; j < n_kept[i]; j += 4) for (long t = 9 * i; t < 9 * i + 9; t += 3) {
        const int *k = kept_channels[i] + j;
        const float *rows[4], *tiles = in_register(mp + t * YC);
        vec sum[3][4] = {0};
        UNROLLED(q, 4) rows[q] = in_register(w + 16 * k[q]);
        _Pragma("GCC unroll 32") FOR(h, UP(CO, LANES) / LANES) UNROLLED(q, 4) {
            vec weights = AT(rows[q] + COLUMN(h, XC * 16));
            __asm__("" : "+v"(weights)); /* or it is loaded again for each tile */
            UNROLLED(r, 3) sum[r][q] += AT(tiles + r * YC + LANES * h) * weights;
        }
        UNROLLED(line, 3) {
            FETCH(w + W_PLANE + ahead), FETCH(mp + M_PLANE + ahead), FETCH(vp + V_PLANE + ahead);
            ahead += 16;
        }
        __m128 sums[3];
        UNROLLED(r, 3) sums[r] = four_sums(sum[r]);
        UNROLLED(q, 4) {
            float *to = in_register(vp + t * XC + k[q]);
            UNROLLED(r, 3) to[r * XC] = sums[r][q];
        }
    }
}
