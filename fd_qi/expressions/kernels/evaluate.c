/* Running a program on points. Follows program.c.
 *
 * Each instruction handles a block of points, so that it vectorizes and costs little to decode. */
#define BLOCK 256
#define LOST (2 * DBL_EPSILON) /* the rounding of a sum, relative to its terms */
#define EACH(expression)                                                                           \
    for (int i = 0; i < n; i++) out[i] = expression;                                               \
    break

static void powers(int n, double *restrict out, const double *restrict a, double exponent)
{
    const bool small = exponent == rint(exponent) && exponent > 1 && exponent <= 8;
    switch (small ? 0 : exponent == -1 ? 1 : exponent == 0.5 ? 2 : exponent == -0.5 ? 3 : 4) {
    case 0:
        for (int i = 0; i < n; i++) out[i] = a[i] * a[i];
        for (int k = 2; k < exponent; k++)
            for (int i = 0; i < n; i++) out[i] *= a[i];
        break;
    case 1: EACH(1 / a[i]);
    case 2: EACH(sqrt(a[i]));
    case 3: EACH(1 / sqrt(a[i]));
    default: EACH(pow(a[i], exponent));
    }
}

/* sin(a + quarter_turns pi / 2), to two roundings, in a third of the time that glibc takes. The
 * cost of J on waves is mostly this. */
static void waves(int n, double *restrict out, const double *restrict a, int quarter_turns)
{
#ifdef FP_FAST_FMA
    int64_t large = 0;
    for (int i = 0; i < n; i++) {
        const double turns = rint(fma(a[i], M_1_PI, 0.5 * quarter_turns));
        const double k = turns - 0.5 * quarter_turns;
        const double r = fma(-k, 1.2246467991473532e-16, fma(-k, M_PI, a[i])), square = r * r;
        double series = 0, factorial = 51090942171709440000.0; /* 21! */
#pragma GCC unroll 10
        for (int m = 21; m > 1; factorial /= m * (m - 1), m -= 2)
            series = fma(series, -square, 1 / factorial);
        const double value = fma(-square * series, r, r);
        out[i] = turns == 2 * rint(turns / 2) ? value : -value;
        large |= fabs(a[i]) > 1e9;
    }
    if (!large) return;
#endif
    for (int i = 0; !quarter_turns && i < n; i++) out[i] = sin(a[i]);
    for (int i = 0; quarter_turns && i < n; i++) out[i] = cos(a[i]);
}

static inline double settle(double a, double rounding, double roundings)
{
    return a >= -rounding && a < roundings * rounding ? roundings * rounding : a;
}

static void execute(int op, int n, double *restrict out, const double *restrict a,
                    const double *restrict b, const double *restrict c, double number)
{
    switch (op) {
    case ADD: EACH(a[i] + b[i]);
    case MULTIPLY: EACH(a[i] * b[i]);
    case CHAIN: EACH((a[i] == 0) | (b[i] == 0) ? 0 : a[i] * b[i]);
    case DIVIDE: EACH(a[i] / b[i]);
    case POWER: powers(n, out, a, number); break;
    case PICK:
    case MAXIMUM:
        for (int i = 0; i < n; i++) {
            const double lead = a[i], yes = b[i], no = c[i];
            out[i] = lead > 0 ? yes : lead <= 0 ? no : lead;
        }
        break;
    case ABS: EACH(fabs(a[i]));
    case ATAN2: EACH(atan2(a[i], b[i]));
    case EXP: EACH(exponential(a[i]));
    case LOG: EACH(log(a[i]));
    case SIN:
    case COS: waves(n, out, a, op == COS); break;
    case SINH: EACH(sinh(a[i]));
    case COSH: EACH(cosh(a[i]));
    case TANH: EACH(tanh(a[i]));
    case LOGISTIC: EACH(logistic(a[i]));
    case SOFTPLUS: EACH(softplus(a[i]));
    case ATAN: EACH(atan(a[i]));
    case ASIN: EACH(asin(fabs(a[i]) > 1 && fabs(a[i]) <= 1 + LOST ? copysign(1, a[i]) : a[i]));
    case ERF: EACH(erf(a[i]));
    case BESSEL_J: EACH(jn(number, a[i]));
    case BESSEL_Y: EACH(yn(number, a[i]));
    case NARROW: EACH(a[i]);
    case SIZE: EACH(fabs(a[i]) + fabs(b[i]));
    case SETTLE: EACH(settle(a[i], LOST * fabs(b[i]), number));
    }
}

/* One coordinate of the points of a simplex. It is exact where all corners share it.
 * `weights` has a row for each of CORNERS, with zeros for those that the simplex lacks. */
static inline void place(double *restrict out, const double vertex[CORNERS], int corners,
                         const double (*corner)[CORNERS], int points, const double *restrict weights)
{
    double at[CORNERS] = {0};
    for (int m = 0; m < corners; m++)
        for (int j = 0; j < CORNERS; j++) at[m] += corner[m][j] * vertex[j];
    for (int q = 0; q < points; q++) {
        double shift = 0;
        for (int m = 1; m < CORNERS; m++) shift += weights[m * points + q] * (at[m] - at[0]);
        out[q] = at[0] + shift;
    }
}

/* See Program.evaluate. Return nonzero if memory runs out. */
int evaluate(const Program *program, const double (*vertices)[DIM], const int32_t (*mesh)[CORNERS],
             int64_t count, const int32_t *cells, int64_t distinct, const double (*corner)[CORNERS],
             int64_t points, int64_t corners, const double *weights, const double *fields,
             double *values)
{
    const int nodes = program->count->nodes, outputs = program->count->outputs;
    const int together = points < BLOCK ? BLOCK / points : 1;
    /* Whole vectors only, so that a value does not depend on its place in the block. */
    const int64_t n = (together * points + 15) / 16 * 16;
    double(*node)[n] = aligned_alloc(64, nodes * sizeof *node);
    if (!node) return 1;
    for (int k = 0; k < nodes; k++)
        for (int i = 0; program->code[k].op <= INPUT && i < n; i++) node[k][i] = program->number[k];

    for (int64_t first = 0; first < count; first += together) {
        const int filled = count - first < together ? count - first : together;
        for (int k = 0; k < nodes; k++) {
            const Instruction step = program->code[k];
            if (step.op > INPUT)
                execute(step.op, (filled * points + 15) / 16 * 16, node[k], node[step.a],
                        node[step.b], node[step.c], program->number[k]);
            for (int64_t s = first; step.op == INPUT && s < first + filled; s++) {
                double *out = node[k] + (s - first) * points, vertex[CORNERS];
                if (step.a >= DIM) {
                    const int64_t row = s * program->count->fields + step.a - DIM;
                    memcpy(out, fields + row * points, points * sizeof(double));
                    continue;
                }
                for (int j = 0; j < CORNERS; j++) vertex[j] = vertices[mesh[cells[s]][j]][step.a];
                place(out, vertex, corners, corner + distinct * s * corners, points, weights);
            }
        }
        for (int s = 0; s < filled; s++)
            for (int k = 0; k < outputs; k++)
                memcpy(values + ((first + s) * outputs + k) * points,
                       node[program->output[k]] + s * points, points * sizeof(double));
    }
    free(node);
    return 0;
}
