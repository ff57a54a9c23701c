/* The absorption curve and its gradient in (lKe, lKa, lCl), written by hand. Rows are sorted by subject. */
#include <math.h>

void curve(long subjects, long visits, const double *beta, const double *b, const double *dose, const double *t,
           double *restrict f, double *restrict by_ke, double *restrict by_ka, double *restrict by_cl) {
    for (long i = 0; i < subjects; i++) {
        double ke = exp(beta[0] + b[3 * i]), ka = exp(beta[1] + b[3 * i + 1]), over = 1 / (ka - ke);
        double scale = dose[i * visits] * ke * ka * over * exp(-beta[2] - b[3 * i + 2]);
        for (long j = i * visits; j < (i + 1) * visits; j++) {
            double slow = scale * exp(-ke * t[j]), fast = scale * exp(-ka * t[j]), value = slow - fast;
            f[j] = value;
            by_ke[j] = value * ka * over - slow * ke * t[j];
            by_ka[j] = fast * ka * t[j] - value * ke * over;
            by_cl[j] = -value;
        }
    }
}
