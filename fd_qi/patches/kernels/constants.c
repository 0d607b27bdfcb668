/* The eigenproblems for lambda_a, kappa_a and kappa0_a on batches of patches. Follows jumps.c.
 * Macro: EXTRA, the traces of a facet that the sharp energy has beyond P_p.
 *
 * In terms of the jumps y of v, let y^T A y be the squared norm of D_a v, and let f^T H f be the
 * least energy of a flux that measures f . y. The squared constant is the largest eigenvalue of
 * A H. Both matrices are minima, over s_h^a and over the cycles. */

/* The flux energy of each corner, from condense(). */
typedef struct {
    const double *matrices;
    const int32_t *item; /* for the corners of the vertices, one star after another */
} Energy;

typedef struct {
    Patch patch[LANES];
    Jumps graph[LANES];
    int64_t first_corner[LANES];
    int filled, unknowns, cycles, jumps, facets; /* the last four are maxima over the lanes */
} Batch;

/* Assemble the stiffness matrix, or with `mass` the mass matrix, of s_h^a and the jumps. */
static void assemble_primal(const Space *space, const Batch *b, const double (*mass)[INNER * INNER],
                            Matrix a)
{
    FOR_LANES(l) {
        const Patch *patch = &b->patch[l];
        const bool used = l < b->filled;
        pad(a, l, used ? patch->unknowns : 0, b->unknowns);
        pad(a, l, b->unknowns + (used ? b->graph[l].jumps : 0), b->unknowns + b->jumps);
        for (int k = 0; used && k < patch->cells; k++) {
            const int32_t corner = patch->corners[k], *jump = b->graph[l].jump[k];
            const double *hat = space->hat[corner % CORNERS];
            double local[INNER * INNER];
            if (!mass) corner_stiffness(space, corner, local);
            for (int i = 0; mass && i < INNER * INNER; i++)
                local[i] = fabs(space->determinant[corner / CORNERS]) * mass[corner % CORNERS][i];

            add_unknowns(a, l, patch->unknown[k], local);
            for (int i = 0; i < INNER; i++) {
                if (jump[i] < 0) continue;
                batch *row = ROW(a, b->unknowns + jump[i]);
                add_load(row, l, patch->unknown[k], hat[i], local + i * INNER);
                for (int j = 0; j <= i; j++)
                    if (jump[j] >= 0)
                        LANE(row[b->unknowns + jump[j]], l) = hat[i] * hat[j] * local[i * INNER + j];
            }
        }
    }
}

/* Add the energy of a cell, in which flow i enters by the moment in[i] and leaves by out[i]. */
static inline void add_flows(Matrix h, int lane, const double *local, int width, int count,
                             const int *flow, const int *in, const int *out)
{
    for (int i = 0; i < count; i++) {
        const double *plus = local + out[i] * width, *minus = local + in[i] * width;
        batch *row = ROW(h, flow[i]);
        for (int j = 0; j <= i; j++)
            LANE(row[flow[j]], lane) += (plus[out[j]] - minus[out[j]]) - (plus[in[j]] - minus[in[j]]);
    }
}

/* Return H, as a full matrix. The paper's energies skip the facet opposite a. The sharp ones cover
 * all normal moments, and EXTRA more traces on each facet, which measure nothing and are free. */
static Matrix flux_matrix(const Batch *b, const Energy *energy, bool sharp, Buffer *buffer)
{
    const int extra = sharp ? EXTRA : 0, modes = extra * b->facets, unseen = modes + b->cycles;
    const int none = sharp ? NORMAL_MOMENTS + CORNERS * EXTRA : NORMAL_MOMENTS - FACET_NODES;
    const int width = none + 1;
    const Matrix h = zero_matrix(buffer, unseen + b->jumps, unseen + b->jumps);
    if (!h.entries) return h;
    FOR_LANES(l) {
        const Jumps *graph = &b->graph[l];
        const int cells = l < b->filled ? b->patch[l].cells : 0;
        const int facets = cells ? graph->edge_count / FACET_NODES : 0;
        pad(h, l, extra * facets, modes);
        pad(h, l, modes + (cells ? graph->cycles : 0), unseen);

        /* The active facets of each cell, in ascending order: twice their number, plus the side. */
        int sides[cells + 1][DIM], side_count[cells + 1];
        memset(side_count, 0, sizeof side_count);
        for (int side = 0; extra && side < 2 * facets; side++) {
            const Edge *edge = &graph->edges[side / 2 * FACET_NODES];
            const int k = (side % 2 ? edge->to : edge->from) / SLOTS;
            if (k < cells) sides[k][side_count[k]++] = side;
        }

        for (int k = 0; k < cells; k++) {
            const int skipped =
                sharp ? NORMAL_MOMENTS : b->patch[l].corners[k] % CORNERS * FACET_NODES;
            const Passage *passage = graph->passages + (int64_t)k * graph->flows;
            const int most = graph->passage_count[k] + DIM * EXTRA + 1;
            int flow[most], in[most], out[most], count = 0;
            for (const int *side = sides[k]; side < sides[k] + side_count[k]; side++)
                for (int j = 0; j < extra; j++, count++) {
                    const Edge *edge = &graph->edges[*side / 2 * FACET_NODES];
                    const int facet = (*side % 2 ? edge->arrive : edge->leave) / FACET_NODES;
                    flow[count] = *side / 2 * extra + j, in[count] = out[count] = none;
                    (*side % 2 ? in : out)[count] = NORMAL_MOMENTS + facet * extra + j;
                }
            for (int i = 0; i < graph->passage_count[k]; i++, count++) {
                const Passage p = passage[i];
                flow[count] = p.flow + (p.flow >= graph->cycles ? unseen - graph->cycles : modes);
                in[count] = p.in == NO_MOMENT ? none : p.in - (p.in > skipped ? FACET_NODES : 0);
                out[count] = p.out == NO_MOMENT ? none : p.out - (p.out > skipped ? FACET_NODES : 0);
            }
            const int64_t item = energy->item[b->first_corner[l] + k];
            add_flows(h, l, energy->matrices + item * width * width, width, count, flow, in, out);
        }
    }
    eliminate(h, unseen + b->jumps, unseen);
    mirror(trailing(h, unseen), b->jumps);
    return trailing(h, unseen);
}

/* Turn the trailing block of m into the form ||D_a v||^2. Row k + i of s holds s_h^a of jump i. */
static void subtract_potential(Matrix m, Matrix s, int k, int n)
{
    mirror(m, k);
    for (int i = k; i < k + n; i++)
        add_products(ROW(m, i), 1, -0.5, m.entries, m.stride, k, ROW(s, i), k);
    for (int i = k; i < k + n; i++) {
        add_products(ROW(m, i) + k, 1, -1, ROW(m, k), m.stride, i - k + 1, ROW(s, i), k);
        add_products(ROW(m, i) + k, 1, -1, ROW(s, k), s.stride, i - k + 1, ROW(m, i), k);
    }
}

/* Return false if memory runs out. */
static bool solve_batch(const Space *space, const Batch *b, const Energy *paper,
                        const Energy *sharp, const double (*mass)[INNER * INNER], Buffer buffer[4],
                        batch squares[3])
{
    const int k = b->unknowns, n = b->jumps;
    squares[0] = squares[1] = squares[2] = ZERO;
    if (n == 0) return true;
    const Matrix a = zero_matrix(&buffer[0], k + n, k + n);
    const Matrix work = {reserve(&buffer[1], sizeof(batch) * (n + 2) * (n | 1)), n | 1};
    Matrix h = flux_matrix(b, paper, false, &buffer[2]);
    if (!a.entries || !work.entries || !h.entries) return false;

    /* The trailing block of the Cholesky factor is the factor of the Schur complement A. */
    assemble_primal(space, b, NULL, a);
    factor(a, k + n, k + n);
    transpose_factor(trailing(a, k), n);
    squares[0] = largest_of_product(trailing(a, k), h, n, work);
    if (!sharp) return true;

    h = flux_matrix(b, sharp, true, &buffer[2]);
    const Matrix m = zero_matrix(&buffer[3], k + n, k + n);
    if (!h.entries || !m.entries) return false;
    squares[1] = largest_of_product(trailing(a, k), h, n, work);

    substitute_back(a, k + n, k);
    assemble_primal(space, b, mass, m);
    subtract_potential(m, a, k, n);
    factor(trailing(m, k), n, n);
    transpose_factor(trailing(m, k), n);
    squares[2] = largest_of_product(trailing(m, k), h, n, work);
    return true;
}

/* Write the squares of lambda_a and, given `sharp` and `mass`, of kappa_a and kappa0_a. They are
 * infinite on a pinched patch. Return nonzero if memory runs out. */
int constants(const Space *space, int64_t count, const int32_t *vertices, const Energy *paper,
              const Energy *sharp, const double (*mass)[INNER * INNER], double (*out)[3])
{
    Batch b = {0};
    Buffer buffer[4] = {{0}};
    int failed = 1;
    for (int64_t first = 0, corner = 0; first < count; first += LANES) {
        b.filled = count - first < LANES ? count - first : LANES;
        b.unknowns = b.cycles = b.jumps = b.facets = 0;
        for (int l = 0; l < b.filled; l++) {
            if (!open_patch(space, vertices[first + l], &b.patch[l])) goto finish;
            if (!find_jumps(space, &b.patch[l], NULL, &b.graph[l])) goto finish;
            b.first_corner[l] = corner, corner += b.patch[l].cells;
            if (b.patch[l].unknowns > b.unknowns) b.unknowns = b.patch[l].unknowns;
            if (b.graph[l].cycles > b.cycles) b.cycles = b.graph[l].cycles;
            if (b.graph[l].jumps > b.jumps) b.jumps = b.graph[l].jumps;
            const int facets = b.graph[l].edge_count / FACET_NODES;
            if (facets > b.facets) b.facets = facets;
        }
        batch squares[3];
        if (!solve_batch(space, &b, paper, sharp, mass, buffer, squares)) goto finish;
        for (int l = 0; l < b.filled; l++)
            for (int i = 0; i < 3; i++)
                out[first + l][i] =
                    is_pinched(&b.patch[l], &b.graph[l]) ? INFINITY : LANE(squares[i], l);
    }
    failed = 0;
finish:
    FOR_LANES(l) {
        free(b.patch[l].buffer.memory);
        free(b.graph[l].graph.memory), free(b.graph[l].paths.memory);
    }
    for (int i = 0; i < 4; i++) free(buffer[i].memory);
    return failed;
}
