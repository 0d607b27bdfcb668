/* Dense symmetric linear algebra on LANES matrices at once. Macro: LANES.
 *
 * An entry of type `batch` holds one number of each matrix, so every operation is a vector
 * instruction however small the matrices are. Only lower triangles are read, unless stated.
 * A matrix that is not positive definite gives NaN in its own lane. */
#include <math.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#if LANES > 1
typedef double batch __attribute__((vector_size(8 * LANES), aligned(8)));
#define LANE(x, l) (x)[l]
#else
typedef double batch;
#define LANE(x, l) (x)
#endif
#define FOR_LANES(l) for (int l = 0; l < LANES; l++)
#define ZERO ((batch){0})

typedef struct {
    batch *entries;
    int64_t stride;
} Matrix;
#define ROW(a, i) ((a).entries + (i) * (a).stride)

/* Memory that is reused from one batch to the next. */
typedef struct {
    void *memory;
    size_t size;
} Buffer;

static void *reserve(Buffer *buffer, size_t size)
{
    if (size >= buffer->size) {
        free(buffer->memory);
        size = (size + size / 4) / 64 * 64 + 64;
        buffer->memory = aligned_alloc(64, size);
        buffer->size = buffer->memory ? size : 0;
    }
    return buffer->memory;
}

/* The stride is odd, lest the rows compete for the same cache sets. */
static inline Matrix zero_matrix(Buffer *buffer, int64_t rows, int64_t columns)
{
    const size_t size = sizeof(batch) * rows * (columns | 1);
    const Matrix a = {reserve(buffer, size), columns | 1};
    if (a.entries) memset(a.entries, 0, size);
    return a;
}

/* The block that starts at entry (k, k). */
static inline Matrix trailing(Matrix a, int k) { return (Matrix){ROW(a, k) + k, a.stride}; }

static inline batch root(batch x)
{
    FOR_LANES(l) LANE(x, l) = sqrt(LANE(x, l));
    return x;
}

static inline batch dot(const batch *x, const batch *y, int n)
{
    batch sum = ZERO;
    for (int k = 0; k < n; k++) sum += x[k] * y[k];
    return sum;
}

/* out[i step] += sign (row i of a) . x, over n columns. Four rows share each load of x. */
static inline void add_products(batch *out, int64_t step, double sign, const batch *a,
                                int64_t stride, int rows, const batch *x, int n)
{
    int i = 0;
    for (; i + 4 <= rows; i += 4) {
        const batch *r0 = a + i * stride, *r1 = r0 + stride, *r2 = r1 + stride, *r3 = r2 + stride;
        batch s0 = ZERO, s1 = ZERO, s2 = ZERO, s3 = ZERO;
        for (int k = 0; k < n; k++)
            s0 += r0[k] * x[k], s1 += r1[k] * x[k], s2 += r2[k] * x[k], s3 += r3[k] * x[k];
        out[i * step] += sign * s0, out[(i + 1) * step] += sign * s1;
        out[(i + 2) * step] += sign * s2, out[(i + 3) * step] += sign * s3;
    }
    for (; i < rows; i++) out[i * step] += sign * dot(a + i * stride, x, n);
}

/* Compute the first k columns of the Cholesky factor L, in place. Each row past the kth is
 * thereby multiplied by the inverse of the leading block of L. */
static inline void factor(Matrix a, int rows, int k)
{
    for (int j = 0; j < k; j++) {
        add_products(ROW(a, j) + j, a.stride, -1, ROW(a, j), a.stride, rows - j, ROW(a, j), j);
        const batch scale = 1 / root(ROW(a, j)[j]);
        for (int i = j; i < rows; i++) ROW(a, i)[j] *= scale;
    }
}

/* Turn four rows' entries in columns j and j + 1 into those of the Cholesky factor. Their products
 * start at column `first`. If the rows hold the `diagonal` entries, those are found first. */
static inline void factor_tile(Matrix a, int top, int j, int first, batch inverses[2], bool diagonal)
{
    batch *r0 = ROW(a, top), *r1 = r0 + a.stride, *r2 = r1 + a.stride, *r3 = r2 + a.stride;
    batch *x = ROW(a, j), *y = x + a.stride;
    batch s0 = r0[j], s1 = r1[j], s2 = r2[j], s3 = r3[j];
    batch t0 = r0[j + 1], t1 = r1[j + 1], t2 = r2[j + 1], t3 = r3[j + 1];
    for (int m = first; m < j; m++) {
        s0 -= r0[m] * x[m], s1 -= r1[m] * x[m], s2 -= r2[m] * x[m], s3 -= r3[m] * x[m];
        t0 -= r0[m] * y[m], t1 -= r1[m] * y[m], t2 -= r2[m] * y[m], t3 -= r3[m] * y[m];
    }
    if (diagonal) inverses[0] = 1 / root(top == j ? s0 : s2);
    r0[j] = s0 *= inverses[0], r1[j] = s1 *= inverses[0];
    r2[j] = s2 *= inverses[0], r3[j] = s3 *= inverses[0];
    const batch between = y[j];
    t0 -= s0 * between, t1 -= s1 * between, t2 -= s2 * between, t3 -= s3 * between;
    if (diagonal) inverses[1] = 1 / root(top == j ? t1 : t3);
    r0[j + 1] = t0 * inverses[1], r1[j + 1] = t1 * inverses[1];
    r2[j + 1] = t2 * inverses[1], r3[j + 1] = t3 * inverses[1];
}

/* Solve with the leading k x k block for row k, in place. Rows 4 g to 4 g + 3 form a group, which
 * has entries from the even column start[g] to the end of its diagonal block. No others are touched,
 * since the Cholesky factor has none either. The last group is whole, and k is even. */
static inline void solve_in_envelope(Matrix a, int k, const int *start)
{
    for (int j = 0; j < k; j += 2) {
        batch inverses[2];
        factor_tile(a, j / 4 * 4, j, start[j / 4], inverses, true);
        for (int g = j / 4 + 1; 4 * g <= k; g++)
            if (start[g] <= j)
                factor_tile(a, 4 * g, j, start[g] > start[j / 4] ? start[g] : start[j / 4], inverses, false);
    }
    batch *restrict x = ROW(a, k);
    for (int j = k - 1; j >= 0; j--) {
        const batch value = x[j] /= ROW(a, j)[j];
        for (int i = start[j / 4]; i < j; i++) x[i] -= value * ROW(a, j)[i];
    }
}

/* After factor(), finish solving: each row past the kth becomes a solution of the leading block. */
static inline void substitute_back(Matrix a, int rows, int k)
{
    for (int j = k - 1; j >= 0; j--) {
        const batch *column = ROW(a, j), scale = 1 / column[j];
        for (int i = k; i < rows; i++) {
            batch *x = ROW(a, i);
            const batch value = x[j] *= scale;
            for (int m = 0; m < j; m++) x[m] -= value * column[m];
        }
    }
}

/* Minimize the quadratic form over its first k variables. The trailing block holds the result. */
static inline void eliminate(Matrix a, int n, int k)
{
    factor(a, n, k);
    for (int i = k; i < n; i++)
        add_products(ROW(a, i) + k, 1, -1, ROW(a, k), a.stride, i - k + 1, ROW(a, i), k);
}

/* Copy the lower triangle to the upper. */
static inline void mirror(Matrix a, int n)
{
    for (int i = 0; i < n; i++)
        for (int j = 0; j < i; j++) ROW(a, j)[i] = ROW(a, i)[j];
}

/* Reduce to tridiagonal form by Householder reflections. The diagonal stays in a, and
 * coupling[i] becomes the square of entry (i, i - 1). */
static inline void tridiagonalize(Matrix a, int n, batch *coupling, batch *restrict w)
{
    coupling[0] = ZERO;
    for (int i = n - 1; i > 0; i--) {
        batch *restrict v = ROW(a, i);
        coupling[i] = dot(v, v, i);
        if (i == 1) break;

        batch norm = root(coupling[i]), beta;
        FOR_LANES(l) LANE(norm, l) = copysign(LANE(norm, l), LANE(v[i - 1], l));
        v[i - 1] += norm;
        const batch half = norm * v[i - 1];
        FOR_LANES(l) LANE(beta, l) = fabs(LANE(half, l)) < 1e-290 ? 0 : 1 / LANE(half, l);

        /* w = A v, two rows at a time. */
        int j = i % 2;
        if (j) w[0] = ROW(a, 0)[0] * v[0];
        for (; j < i; j += 2) {
            const batch *r0 = ROW(a, j), *r1 = ROW(a, j + 1), v0 = v[j], v1 = v[j + 1];
            batch s0 = r0[j] * v0 + r1[j] * v1, s1 = r1[j] * v0 + r1[j + 1] * v1;
            for (int k = 0; k < j; k++) {
                s0 += r0[k] * v[k], s1 += r1[k] * v[k];
                w[k] += r0[k] * v0 + r1[k] * v1;
            }
            w[j] = s0, w[j + 1] = s1;
        }
        const batch shift = 0.5 * beta * dot(v, w, i);
        for (j = 0; j < i; j++) w[j] = beta * (w[j] - shift * v[j]);
        for (j = 0; j < i; j++) {
            batch *restrict row = ROW(a, j);
            const batch vj = v[j], wj = w[j];
            for (int k = 0; k <= j; k++) row[k] -= vj * w[k] + wj * v[k];
        }
    }
}

/* The largest eigenvalue of a, which is overwritten. Laguerre's iteration descends to it from
 * Gershgorin's bound without overshooting, so stopping early would still give an upper bound. */
static inline batch largest_eigenvalue(Matrix a, int n, batch *coupling, batch *scratch)
{
    tridiagonalize(a, n, coupling, scratch);
    batch x = ZERO, below = ZERO, poison = ZERO;
    for (int i = n - 1; i >= 0; i--) {
        const batch above = root(coupling[i]), bound = ROW(a, i)[i] + above + below;
        FOR_LANES(l) if (LANE(bound, l) > LANE(x, l)) LANE(x, l) = LANE(bound, l);
        below = above, poison += bound;
    }

    bool done[LANES] = {false};
    for (int iteration = 0, left = LANES; left > 0 && iteration < 100; iteration++) {
        /* The characteristic polynomial is the product of the pivots q. With r = q'/q and
         * s = q''/q, its logarithmic derivatives are sum r and -sum (r^2 - s). */
        batch inverse = ZERO, r = ZERO, s = ZERO, first = ZERO, second = ZERO, defect = ZERO;
        for (int i = 0; i < n; i++) {
            const batch ratio = coupling[i] * inverse, pivot = x - ROW(a, i)[i] - ratio;
            FOR_LANES(l) LANE(defect, l) += LANE(pivot, l) > 0 ? 0 : 1;
            inverse = 1 / pivot;
            s = ratio * (s - 2 * r * r) * inverse;
            r = (1 + ratio * r) * inverse;
            first += r, second += r * r - s;
        }
        batch spread = (n - 1.0) * ((double)n * second - first * first);
        FOR_LANES(l) if (LANE(spread, l) < 0) LANE(spread, l) = 0;
        const batch step = (double)n / (first + root(spread));
        FOR_LANES(l) {
            if (done[l]) continue;
            /* A pivot that is not positive means that x has arrived, to rounding. */
            const bool moving = LANE(defect, l) == 0 && LANE(step, l) > 1e-15 * LANE(x, l);
            if (moving) LANE(x, l) -= LANE(step, l);
            else done[l] = true, left--;
        }
    }
    FOR_LANES(l) if (!isfinite(LANE(poison, l))) LANE(x, l) = NAN;
    return x;
}

/* The largest eigenvalue of L L^T H, where the upper triangle of u holds L^T and h is full.
 * work has n + 2 rows. */
static inline batch largest_of_product(Matrix u, Matrix h, int n, Matrix work)
{
    batch *column = ROW(work, n);
    for (int j = 0; j < n; j++) {
        /* Column j of L^T H L, from the diagonal down. */
        memset(column, 0, sizeof(batch) * n);
        add_products(column + j, 1, 1, ROW(h, j) + j, h.stride, n - j, ROW(u, j) + j, n - j);
        for (int i = j; i < n; i++) ROW(work, i)[j] = ZERO;
        for (int i = j; i < n; i += 4)
            add_products(ROW(work, i) + j, work.stride, 1, ROW(u, i) + i, u.stride,
                         n - i < 4 ? n - i : 4, column + i, n - i);
    }
    return largest_eigenvalue(work, n, column, ROW(work, n + 1));
}

/* Replace the lower triangular a by its transpose. */
static inline void transpose_factor(Matrix a, int n)
{
    mirror(a, n);
    for (int i = 0; i < n; i++) memset(ROW(a, i), 0, sizeof(batch) * i);
}
