/* Winograd's transform of 3x3 filters, from taps to 36 planes of [columns / 16][rows][16], and its transpose. */

#define W_PLANE (XC * YC + 16)
#define EACH_PANEL_ROW(rows, columns) for (long c = 0; c < UP(columns, 16); c += 16) FOR(r, UP(rows, 16))
#define PLANE(w, p, rows) AT(w + (p) * W_PLANE + c * UP(rows, 16) + 16 * r + h)

INLINE void filter_axis(vec a, vec b, vec c, vec out[6]) {
    vec ends = (a + c) * (-1.f / 6), middle = b * (1.f / 12), outer = a * (1.f / 24) + c * (1.f / 6);
    out[0] = a * .25f, out[1] = ends - 2 * middle, out[2] = ends + 2 * middle;
    out[3] = outer + middle, out[4] = outer - middle, out[5] = c;
}

INLINE void filter_axis_transposed(const vec d[6], vec out[3]) {
    vec inner = (d[1] + d[2]) * (1.f / 6), outer = (d[3] + d[4]) * (1.f / 6);
    out[0] = (d[0] + outer) * .25f - inner, out[2] = outer - inner + d[5];
    out[1] = (2 * (d[2] - d[1]) + (d[3] - d[4])) * (1.f / 12);
}

INLINE void transform_filters(const float *taps, float *w, long rows, long columns, long down, long across) {
    EACH_PANEL_ROW(rows, columns) {
        float g[9][16];
        const float *from = taps + r * down + c * across;
        if (r < rows && c + 16 <= columns) FOR(t, 9) UNROLLED(j, 16) g[t][j] = from[t * CI * CO + j * across];
        else FOR(t, 9) FOR(j, 16) g[t][j] = r < rows && c + j < columns ? from[t * CI * CO + j * across] : 0;
        CHANNELS(h, 16) {
            vec half[3][6], six[6];
            UNROLLED(j, 3) filter_axis(AT(&g[j][h]), AT(&g[3 + j][h]), AT(&g[6 + j][h]), half[j]);
            UNROLLED(i, 6) {
                filter_axis(half[0][i], half[1][i], half[2][i], six);
                UNROLLED(j, 6) PLANE(w, 6 * i + j, rows) = six[j];
            }
        }
    }
}

INLINE void transform_filters_transposed(const float *dw, float *taps) {
    EACH_PANEL_ROW(CI, CO) if (r < CI) {
        float g[9][16];
        CHANNELS(h, 16) {
            vec half[6][3], six[6], three[3];
            UNROLLED(i, 6) {
                UNROLLED(j, 6) six[j] = PLANE(dw, 6 * i + j, CI);
                filter_axis_transposed(six, half[i]);
            }
            UNROLLED(j, 3) {
                UNROLLED(i, 6) six[i] = half[i][j];
                filter_axis_transposed(six, three);
                UNROLLED(i, 3) AT(&g[3 * i + j][h]) = three[i];
            }
        }
        FOR(t, 9) memcpy(&TAP_AT(t, r, c), g[t], 4 * (c + 16 <= CO ? 16 : CO % 16));
    }
}
