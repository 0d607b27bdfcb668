/* The potential problem for s_h^a on batches of patches. Follows dense.c.
 * Macros: DIM; NODES, INNER and FACET_NODES, the node counts of LagrangeElement.
 *
 * A slot is a node of one cell of the patch. I^p(psi_a v) lives on the inner slots, where psi_a
 * does not vanish. Lanes whose problems are smaller than the batch's are padded with ones on the
 * diagonal. */
#define CORNERS (DIM + 1)
#define PAIRS (DIM * CORNERS / 2)

/* The arrays of a StarSpace, in the order of batched.py. */
typedef struct {
    const int32_t *star_start, *star_corners, *across;
    const double *determinant, (*metric)[2 * PAIRS + 1];
    const int32_t (*nodes)[NODES];
    const bool *dirichlet, *fixed;
    const int32_t (*inner_nodes)[INNER], (*facet_nodes)[FACET_NODES];
    const double (*hat)[INNER], (*stiffness)[PAIRS][INNER * INNER];
    int32_t *node_scratch, *cell_scratch; /* -1 between uses */
} Space;

typedef struct {
    int cells, unknowns;
    const int32_t *corners;
    int32_t (*unknown)[INNER]; /* of s_h^a, for each inner slot; -1 on Dirichlet facets */
    int32_t *node;             /* of each unknown */
    Buffer buffer;
} Patch;

static inline void find_cells(const Space *space, int32_t vertex, Patch *patch)
{
    patch->corners = space->star_corners + space->star_start[vertex];
    patch->cells = space->star_start[vertex + 1] - space->star_start[vertex];
}

static inline bool open_patch(const Space *space, int32_t vertex, Patch *patch)
{
    find_cells(space, vertex, patch);
    patch->unknown = reserve(&patch->buffer, 2 * sizeof(int32_t) * patch->cells * INNER);
    if (!patch->unknown) return false;
    patch->node = patch->unknown[patch->cells];

    int32_t *number = space->node_scratch, count = 0;
    for (int k = 0; k < patch->cells; k++) {
        const int32_t cell = patch->corners[k] / CORNERS, corner = patch->corners[k] % CORNERS;
        for (int i = 0; i < INNER; i++) {
            const int32_t node = space->nodes[cell][space->inner_nodes[corner][i]];
            if (number[node] < 0 && !space->fixed[node])
                patch->node[count] = node, number[node] = count++;
            patch->unknown[k][i] = number[node];
        }
    }
    for (int i = 0; i < count; i++) number[patch->node[i]] = -1;
    patch->unknowns = count;
    return true;
}

/* The stiffness matrix on the inner nodes of a corner. */
static inline void corner_stiffness(const Space *space, int32_t corner, double *restrict out)
{
    const double *metric = space->metric[corner / CORNERS];
    const double(*tensor)[INNER * INNER] = space->stiffness[corner % CORNERS];
    for (int i = 0; i < INNER * INNER; i++) {
        double sum = 0;
        for (int t = 0; t < PAIRS; t++) sum += metric[t] * tensor[t][i];
        out[i] = sum;
    }
}

static inline void pad(Matrix a, int lane, int from, int to)
{
    for (int i = from; i < to; i++) LANE(ROW(a, i)[i], lane) = 1;
}

static inline void add_unknowns(Matrix a, int lane, const int32_t *unknown, const double *local)
{
    for (int i = 0; i < INNER; i++)
        for (int j = 0; j <= i; j++) {
            const int32_t u = unknown[i], v = unknown[j], high = u > v ? u : v, low = u + v - high;
            if (low >= 0) LANE(ROW(a, high)[low], lane) += local[i * INNER + j];
        }
}

/* Add scale times a row of a cell matrix to a row over the unknowns. */
static inline void add_load(batch *row, int lane, const int32_t *unknown, double scale,
                            const double *local)
{
    for (int j = 0; j < INNER; j++)
        if (unknown[j] >= 0) LANE(row[unknown[j]], lane) += scale * local[j];
}

/* Assemble one lane: the stiffness matrix, then a row for each load. The loads are the components
 * of `broken`, or without it the basis functions of the inner slots. */
static inline void assemble_potential(const Space *space, const Patch *patch, Matrix a, int lane,
                                      int size, int components, const double (*broken)[NODES])
{
    pad(a, lane, patch->unknowns, size);
    for (int k = 0; k < patch->cells; k++) {
        const int64_t cell = patch->corners[k] / CORNERS, corner = patch->corners[k] % CORNERS;
        const double *hat = space->hat[corner];
        double local[INNER * INNER];
        corner_stiffness(space, patch->corners[k], local);
        add_unknowns(a, lane, patch->unknown[k], local);
        for (int i = 0; !broken && i < INNER; i++)
            add_load(ROW(a, size + k * INNER + i), lane, patch->unknown[k], hat[i],
                     local + i * INNER);
        for (int c = 0; broken && c < components; c++) {
            double load[INNER] = {0};
            for (int i = 0; i < INNER; i++) {
                const double value = broken[cell * components + c][space->inner_nodes[corner][i]];
                for (int j = 0; j < INNER; j++) load[j] += hat[i] * value * local[i * INNER + j];
            }
            add_load(ROW(a, size + c), lane, patch->unknown[k], 1, load);
        }
    }
}

/* The matrices of v -> s_h^a(v), one below the other: a row for each unknown of each patch. */
typedef struct {
    int64_t *used; /* rows, entries */
    int32_t *row_node, *row_length, *column;
    double *entry;
} Rows;

static void append_rows(const Space *space, const Patch *patch, Matrix solutions, int lane,
                        Rows *rows)
{
    for (int u = 0; u < patch->unknowns; u++) {
        rows->row_node[rows->used[0]] = patch->node[u];
        rows->row_length[rows->used[0]++] = patch->cells * INNER;
        for (int k = 0; k < patch->cells; k++)
            for (int i = 0; i < INNER; i++) {
                const int32_t cell = patch->corners[k] / CORNERS;
                const int32_t node = space->inner_nodes[patch->corners[k] % CORNERS][i];
                rows->column[rows->used[1]] = cell * NODES + node;
                rows->entry[rows->used[1]++] = LANE(ROW(solutions, k * INNER + i)[u], lane);
            }
    }
}

/* Add s_h^a(broken) to `sum` for each vertex a; or, without `broken`, append its matrix to
 * `rows`. Return nonzero if memory runs out. */
int potentials(const Space *space, int64_t count, const int32_t *vertices, int64_t components,
               const double (*broken)[NODES], double *sum, Rows *rows)
{
    Patch patch[LANES] = {{0}};
    Buffer buffer = {0};
    int failed = 1;
    for (int64_t first = 0; first < count; first += LANES) {
        const int filled = count - first < LANES ? count - first : LANES;
        int size = 0, loads = broken ? components : 0;
        for (int l = 0; l < filled; l++) {
            if (!open_patch(space, vertices[first + l], &patch[l])) goto finish;
            if (patch[l].unknowns > size) size = patch[l].unknowns;
            if (!broken && patch[l].cells * INNER > loads) loads = patch[l].cells * INNER;
        }
        const Matrix a = zero_matrix(&buffer, size + loads, size);
        if (!a.entries) goto finish;
        FOR_LANES(l) {
            if (l < filled) assemble_potential(space, &patch[l], a, l, size, components, broken);
            else pad(a, l, 0, size);
        }
        factor(a, size + loads, size);
        substitute_back(a, size + loads, size);

        const Matrix solutions = {ROW(a, size), a.stride};
        for (int l = 0; l < filled; l++) {
            if (!broken) append_rows(space, &patch[l], solutions, l, rows);
            for (int c = 0; broken && c < components; c++)
                for (int u = 0; u < patch[l].unknowns; u++)
                    sum[patch[l].node[u] * components + c] += LANE(ROW(solutions, c)[u], l);
        }
    }
    failed = 0;
finish:
    FOR_LANES(l) free(patch[l].buffer.memory);
    free(buffer.memory);
    return failed;
}
