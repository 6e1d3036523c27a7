/* stn's leaky ReLU, batch normalisation and dropout of channels, on maps of PIXELS pixels and YC stored channels.
 *
 * With u = leaky(z) - centre, both passes are a sum over each map and then a linear function of each value.
 * certdw.nets.fused works out the coefficients between the two. centre is [YC]; sums and coefficients are [n][YC]. */
#include "vectors.h"

#define EACH_VALUE FOR(i, n) FOR(p, PIXELS) CHANNELS(c, YC)
#define MAP(a) AT(a + i * YC + c)
#define VALUE(a) AT(a + (i * PIXELS + p) * YC + c)
#define SLOPE where(VALUE(z) > 0, ZERO + 1, ZERO + 0.01f)
#define U (VALUE(z) * SLOPE - AT(centre + c))

void moments(long n, const float *z, const float *centre, float *sum, float *squares) {
    EACH_VALUE {
        vec u = U;
        MAP(sum) += u, MAP(squares) += u * u;
    }
}

void forward(long n, const float *z, const float *centre, const float *scale, const float *shift, float *y) {
    EACH_VALUE VALUE(y) = MAP(scale) * U + MAP(shift);
}

void gradient_sums(long n, const float *z, const float *centre, const float *dy, float *sum, float *products) {
    EACH_VALUE MAP(sum) += VALUE(dy), MAP(products) += VALUE(dy) * U;
}

/* by_u and constant are [YC]: they are what reaches a value through the batch's variance and mean. */
void backward(long n, const float *z, const float *centre, const float *dy, const float *scale, const float *by_u,
              const float *constant, float *dz) {
    EACH_VALUE VALUE(dz) = (MAP(scale) * VALUE(dy) + AT(by_u + c) * U + AT(constant + c)) * SLOPE;
}
