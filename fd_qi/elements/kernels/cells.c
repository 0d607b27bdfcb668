/* Problems on single cells, with matrices from reference tensors. Follows dense.c.
 * A packed tensor has shape (entries of the lower triangle, terms). */

static inline batch entry_of(const double *tensor, int i, int j, int terms, const batch *metric)
{
    batch sum = ZERO;
    for (int t = 0; t < terms; t++) sum += tensor[(i * (i + 1) / 2 + j) * terms + t] * metric[t];
    return sum;
}

/* Write the first columns of the lower triangle. */
static inline void expand(Matrix a, int n, int columns, const double *tensor, int terms,
                          const batch *metric)
{
    for (int i = 0; i < n; i++)
        for (int j = 0; j <= i && j < columns; j++) ROW(a, i)[j] = entry_of(tensor, i, j, terms, metric);
}

/* Macros: SIZE, the order of the matrix; KEPT; TERMS; and METRIC, the row length of metric. */
#define FREE (SIZE - KEPT)

/* The least energy of a cell in each lane, as a full matrix in its last KEPT variables. */
static inline Matrix least_energy(Matrix a, const double *tensor, const double *metric[LANES])
{
    batch terms[TERMS];
    FOR_LANES(l) for (int t = 0; t < TERMS; t++) LANE(terms[t], l) = metric[l][t];
    expand(a, SIZE, FREE, tensor, TERMS, terms);
    factor(a, SIZE, FREE);
    for (int i = FREE; i < SIZE; i++) {
        batch coupling[FREE + 1];
        for (int k = 0; k < FREE; k++) coupling[k] = ROW(a, i)[k];
        for (int j = FREE; j <= i; j++)
            ROW(a, i)[j] = ROW(a, j)[i] = entry_of(tensor, i, j, TERMS, terms) - dot(coupling, ROW(a, j), FREE);
    }
    return trailing(a, FREE);
}

/* Minimize each cell's quadratic form over all but its last KEPT variables. Item k is cell
 * cells[k] with the tensor variant[k]. The result gets a last row and column of zeros. */
int condense(int64_t count, const int32_t *cells, const int32_t *variant, int64_t variants,
             const double (*tensors)[SIZE * (SIZE + 1) / 2][TERMS],
             const double (*metric)[METRIC], int64_t first_term, double (*out)[KEPT + 1][KEPT + 1])
{
    Buffer buffer = {0};
    const Matrix a = zero_matrix(&buffer, SIZE, SIZE);
    if (!a.entries) return 1;
    for (int v = 0; v < variants; v++)
        for (int64_t next = 0; next < count;) {
            int64_t item[LANES];
            int filled = 0;
            for (; next < count && filled < LANES; next++)
                if (variant[next] == v) item[filled++] = next;
            if (!filled) break;

            const double *rows[LANES];
            FOR_LANES(l) rows[l] = metric[cells[item[l < filled ? l : 0]]] + first_term;
            least_energy(a, tensors[v][0], rows);
            for (int l = 0; l < filled; l++) {
                for (int i = 0; i < KEPT; i++) {
                    const batch *row = ROW(a, FREE + i) + FREE;
                    for (int j = 0; j < KEPT; j++) out[item[l]][i][j] = LANE(row[j], l);
                    out[item[l]][i][KEPT] = 0;
                }
                memset(out[item[l]][KEPT], 0, sizeof(double) * (KEPT + 1));
            }
        }
    free(buffer.memory);
    return 0;
}

/* With S the least energy of each cell, write x S x, x S y and y S y. */
int products(int64_t count, const double *tensor, const double (*metric)[METRIC],
             int64_t first_term, const double (*x)[KEPT], const double (*y)[KEPT], double *out)
{
    Buffer buffer = {0};
    const Matrix a = zero_matrix(&buffer, SIZE, SIZE);
    if (!a.entries) return 1;
    for (int64_t first = 0; first < count; first += LANES) {
        const double *rows[LANES];
        batch u[KEPT], v[KEPT], sums[3] = {0};
        FOR_LANES(l) {
            const int64_t cell = first + l < count ? first + l : first;
            rows[l] = metric[cell] + first_term;
            for (int i = 0; i < KEPT; i++) LANE(u[i], l) = x[cell][i], LANE(v[i], l) = y[cell][i];
        }
        const Matrix s = least_energy(a, tensor, rows);
        for (int i = 0; i < KEPT; i++) {
            const batch su = dot(ROW(s, i), u, KEPT), sv = dot(ROW(s, i), v, KEPT);
            sums[0] += u[i] * su, sums[1] += v[i] * su, sums[2] += v[i] * sv;
        }
        for (int l = 0; l < LANES && first + l < count; l++)
            for (int i = 0; i < 3; i++) out[i * count + first + l] = LANE(sums[i], l);
    }
    free(buffer.memory);
    return 0;
}

/* Solve with each cell's positive definite matrix, in place, for several right-hand sides. */
int solve(int64_t count, const int32_t *cells, const double *tensor,
          const double (*metric)[METRIC], int64_t sides, double (*values)[SIZE])
{
    Buffer buffer = {0};
    const Matrix a = zero_matrix(&buffer, SIZE + sides, SIZE);
    if (!a.entries) return 1;
    for (int64_t first = 0; first < count; first += LANES) {
        const int filled = count - first < LANES ? count - first : LANES;
        batch terms[TERMS];
        FOR_LANES(l) {
            const int64_t item = first + (l < filled ? l : 0);
            for (int t = 0; t < TERMS; t++) LANE(terms[t], l) = metric[cells[item]][t];
            for (int s = 0; s < sides; s++)
                for (int i = 0; i < SIZE; i++)
                    LANE(ROW(a, SIZE + s)[i], l) = values[item * sides + s][i];
        }
        expand(a, SIZE, SIZE, tensor, TERMS, terms);
        factor(a, SIZE + sides, SIZE);
        substitute_back(a, SIZE + sides, SIZE);
        for (int l = 0; l < filled; l++)
            for (int s = 0; s < sides; s++)
                for (int i = 0; i < SIZE; i++)
                    values[(first + l) * sides + s][i] = LANE(ROW(a, SIZE + s)[i], l);
    }
    free(buffer.memory);
    return 0;
}
