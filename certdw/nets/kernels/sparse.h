/* The backward pass of a 3x3 layer behind a pool and a ReLU, which leave about one gradient in ten.
 * It takes BAND rows and LANES input channels at a time, which fit the first cache.
 * wt and dw are [XC / LANES][YC][9][LANES]. */

#define BAND (SIDE * LANES > 256 ? 8 : 16)
#define NEXT (BAND * SIDE * LANES / 16 / CO) /* cache lines of the next band to fetch with each list */

#define EACH_WEIGHT FOR(t, 9) FOR(c, CI) FOR(o, CO)
#define WEIGHT(w) w[((c / LANES * YC + o) * 9 + t) * LANES + c % LANES]

const long backward_room = 9 * XC * YC;

void for_backward(const float *taps, float *wt) {
    memset(wt, 0, backward_room * sizeof *wt);
    EACH_WEIGHT WEIGHT(wt) = TAP_AT(t, c, o);
}

void weight_gradient(const float *dw, float *taps) { EACH_WEIGHT TAP_AT(t, c, o) = WEIGHT(dw); }

SCRATCH vec slice[BAND + 2][WIDE];
#define PLACES (BAND / 2 * YS) /* pooled pixels in a band, a multiple of 64 */
SCRATCH struct { mask offsets; vec values; } entries[YC / LANES][PLACES];
SCRATCH unsigned active[PLACES / 32][YC], any_active[YC]; /* a bit for each place that has a gradient */

static void list_gradients(const float *y, const signed char *winner, const float *dy, long start) {
    long place = 0;
    memset(active, 0, sizeof active);
    /* Every other row and column, four times, so that neighbours in a list touch different pixels. */
    FOR(q, 4) for (int row = q / 2; row < BAND / 2; row += 2) for (int column = q % 2; column < YS; column += 2) {
        long at = start + (row * YS + column) * YC;
        CHANNELS(k, YC) {
            mask won = load_bytes(winner + at + k);
            entries[k / LANES][place].offsets = ((2 * row + (won >> 1)) * WIDE + 2 * column + (won & 1)) * LANES;
            entries[k / LANES][place].values = AT(dy + at + k);
            *(mask *)&active[place / 32][k] |= (AT(y + at + k) > 0) & (int)(1u << place % 32);
        }
        place++;
    }
    memset(any_active, 0, sizeof any_active);
    FOR(word, PLACES / 32) FOR(o, YC) any_active[o] |= active[word][o];
}

/* Runs the statement for each gradient of the channel o. It finds its `value`, and the `corner` of its inputs. */
#define EACH_GRADIENT(o, ...)                                                                                          \
    FOR(word, PLACES / 64) {                                                                                           \
        const char *first = (char *)in_register((float *)&entries[o / LANES][64 * word] + o % LANES);                  \
        unsigned long left = active[2 * word][o] | (unsigned long)active[2 * word + 1][o] << 32;                       \
        for (; left; left &= left - 1) {                                                                               \
            const char *entry = first + __builtin_ctzl(left) * sizeof **entries;                                       \
            float *corner = in_register((float *)slice + *(int *)entry), value = *(float *)(entry + sizeof(mask));     \
            __VA_ARGS__;                                                                                               \
        }                                                                                                              \
    }

#define TAP(corner, t) AT(corner + (t / 3 * WIDE + t % 3) * LANES)
#define PIXELS(r, c) FOR(r, BAND + 2) if ((unsigned long)(top + r - 1) < SIDE) FOR(c, SIDE)

void backward(long n, const float *x, const float *kept, const float *wt, const float *y, const signed char *winner,
              const float *dy, float *dx, float *dw, float *db) {
    bias_gradient(n, y, dy, db);
    FOR(i, n) for (long top = 0; top < SIDE; top += BAND) {
        long base = (i * SIDE + top - 1) * SIDE * XC;
        list_gradients(y, winner, dy, square(i, top / 2, 0));
        CHANNELS(k, XC) {
            vec taps[9];
            memset(slice, 0, sizeof slice);
            PIXELS(r, c) slice[r][c + 1] = AT(x + base + (r * SIDE + c) * XC + k);
            FOR(o, CO) {
                const float *later = x + base + (BAND + 1) * SIDE * XC + (k / LANES * CO + o) * NEXT * 16;
                FOR(line, NEXT) FETCH(later + line * 16);
                if (!any_active[o]) continue;
                float *sum = dw + (k * YC + o * LANES) * 9;
                UNROLLED(t, 9) taps[t] = AT(sum + LANES * t);
                EACH_GRADIENT(o, UNROLLED(t, 9) taps[t] += value * TAP(corner, t));
                UNROLLED(t, 9) AT(sum + LANES * t) = taps[t];
            }
            memset(slice, 0, sizeof slice);
            if (top) FOR(r, 2) FOR(c, SIDE) slice[r][c + 1] = AT(dx + base + (r * SIDE + c) * XC + k);
            FOR(o, CO) if (any_active[o]) {
                UNROLLED(t, 9) taps[t] = AT(wt + (k * YC + o * LANES) * 9 + LANES * t);
                EACH_GRADIENT(o, UNROLLED(t, 9) TAP(corner, t) += value * taps[t]);
            }
            PIXELS(r, c) AT(dx + base + (r * SIDE + c) * XC + k) = slice[r][c + 1];
        }
    }
}
