/* Iteration (7) on the problem of Section 4, written by hand for a processor's vector registers.
 * fixed_step.py compiles it, as a measure of what the machine can do on one core. */

#if defined(__AVX512F__)
enum { WIDTH = 8 };
#elif defined(__AVX__)
enum { WIDTH = 4 };
#else
enum { WIDTH = 2 };
#endif
enum { UNITS = 10, STATE = 5 * UNITS };

typedef double Lanes __attribute__((vector_size(WIDTH * sizeof(double))));
typedef long long Bits __attribute__((vector_size(sizeof(Lanes))));

static inline Lanes at_least_zero(Lanes a) { return (Lanes)((a > 0) & (Bits)a); }

/* A row of `states` holds one start's p, q and three groups of multipliers. It is overwritten with
 * the last iterate. `count` must be a multiple of WIDTH. */
void run(double *states, long count, long steps, const double *capacity, double alpha, double rho) {
    const double share = alpha / rho;
    for (double *tile = states; tile < states + count * STATE; tile += WIDTH * STATE) {
        Lanes z[STATE];
        for (int lane = 0; lane < WIDTH; lane++)
            for (int k = 0; k < STATE; k++) z[k][lane] = tile[lane * STATE + k];

        for (long step = 0; step < steps; step++)
            for (int unit = 0; unit < UNITS; unit++) {
                Lanes *at = z + unit, p = at[0], q = at[UNITS], excess = p - 4 * capacity[unit];
                Lanes rows[3] = {p * p + q * q - capacity[unit], -p, excess}, y[3];
                for (int row = 0; row < 3; row++) {
                    Lanes *multiplier = at + (2 + row) * UNITS;
                    y[row] = at_least_zero(rho * rows[row] + *multiplier);
                    *multiplier += share * (y[row] - *multiplier);
                }
                at[0] = p - alpha * (2 * (excess + p * y[0]) - y[1] + y[2]);
                at[UNITS] = q - 2 * alpha * (q + q * y[0]);
            }

        for (int lane = 0; lane < WIDTH; lane++)
            for (int k = 0; k < STATE; k++) tile[lane * STATE + k] = z[k][lane];
    }
}
