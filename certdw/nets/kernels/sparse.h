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
SCRATCH struct { int offset; float value; } entries[YC][BAND / 2 * YS + 1];
static long n_entries[YC];

static void list_gradients(const float *y, const signed char *winner, const float *dy, long start) {
    memset(n_entries, 0, sizeof n_entries);
    /* Every other row and column, four times, so that neighbours in a list touch different pixels. */
    FOR(q, 4) for (long row = q / 2; row < BAND / 2; row += 2) for (long column = q % 2; column < YS; column += 2) {
        long at = start + (row * YS + column) * YC;
        unsigned long active = 0;
        CHANNELS(k, YC) active |= bits(AT(y + at + k) > 0) << k;
        for (; active; active &= active - 1) {
            long o = __builtin_ctzl(active), won = winner[at + o], next = n_entries[o]++;
            entries[o][next].offset = ((2 * row + (won >> 1)) * WIDE + 2 * column + (won & 1)) * sizeof(vec);
            entries[o][next].value = dy[at + o];
        }
    }
}

#define TAP(corner, t) AT((char *)slice + (corner) + (t / 3 * WIDE + t % 3) * sizeof(vec))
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
                FOR(line, NEXT) __builtin_prefetch(later + line * 16, 0, 2);
                if (!n_entries[o]) continue;
                float *sum = dw + (k * YC + o * LANES) * 9;
                UNROLLED(t, 9) taps[t] = AT(sum + LANES * t);
                FOR(e, n_entries[o]) UNROLLED(t, 9) taps[t] += entries[o][e].value * TAP(entries[o][e].offset, t);
                UNROLLED(t, 9) AT(sum + LANES * t) = taps[t];
            }
            memset(slice, 0, sizeof slice);
            if (top) FOR(r, 2) FOR(c, SIDE) slice[r][c + 1] = AT(dx + base + (r * SIDE + c) * XC + k);
            FOR(o, CO) if (n_entries[o]) {
                UNROLLED(t, 9) taps[t] = AT(wt + (k * YC + o * LANES) * 9 + LANES * t);
                FOR(e, n_entries[o]) {
                    long corner = entries[o][e].offset;
                    float value = entries[o][e].value;
                    UNROLLED(t, 9) TAP(corner, t) += value * taps[t];
                }
            }
            PIXELS(r, c) AT(dx + base + (r * SIDE + c) * XC + k) = slice[r][c + 1];
        }
    }
}
