/* Equilibrating a flux on batches of patches. Follows cells.c, and jumps.c with one slot a cell.
 *
 * A flux is given by its KEPT moments on each cell, of which the NORMAL_MOMENTS come first; see
 * flux_moments.py. A flow along the tree balances every cell, and the cycles lower the energy.
 * On a cell with a reaction and on a Robin facet the equilibration is relaxed: the flux need not
 * balance there, and the squared imbalance, over c or over alpha, adds to the energy. */

typedef struct {
    Patch patch;
    Jumps graph;
    double (*moments)[KEPT];
    double (*wanted)[NORMAL_MOMENTS]; /* the normal moments that would balance every facet */
} Star;

typedef struct {
    const Resistances *resistance;
    const double (*facet_inverse_mass)[FACET_NODES][FACET_NODES];
    const double (*wanted)[NORMAL_MOMENTS];
} Relaxation;

static bool is_relaxed(const Relaxation *relaxation, const Patch *patch)
{
    for (int k = 0; k < patch->cells; k++)
        for (int f = 0; f <= CORNERS; f++)
            if (relaxation->resistance[patch->corners[k] / CORNERS][f]) return true;
    return false;
}

/* Whether the parts of a patch touch only in its vertex, or along an edge, with no ground. */
static bool falls_apart(const Star *star)
{
    for (int k = 0; k < star->patch.cells; k++)
        if (star->graph.slots[k].root != star->graph.slots[0].root) return true;
    return false;
}

/* Find a flux whose divergence and jumps are those of psi_a times the residual. Without a ground,
 * what the residual has too much is left over. The cells share that, and each jump, in proportion
 * to their `weight`, so that the rounding errors of a good conductor stay out of a poor one. */
static void balance(const double (*localize)[KEPT][KEPT], const double *weight, Star *star,
                    const double (*residual)[KEPT])
{
    const int cells = star->patch.cells;
    const Slot *slots = star->graph.slots;
    double(*const x)[KEPT] = star->moments;
    double share[cells], supply[cells], excess = 0, whole = 0;
    for (int k = 0; k < cells; k++) {
        const int32_t corner = star->patch.corners[k];
        share[k] = weight[corner / CORNERS];
        double sum[KEPT] = {0};
        for (int i = 0; i < KEPT; i++)
            for (int j = 0; j < KEPT; j++)
                sum[j] += residual[corner / CORNERS][i] * localize[corner % CORNERS][i][j];
        memcpy(x[k], sum, sizeof sum);
        memcpy(star->wanted[k], sum, sizeof *star->wanted);
    }
    for (const Edge *e = star->graph.edges; e < star->graph.edges + star->graph.edge_count; e++) {
        double *here = &x[e->from][e->leave];
        if (e->to == cells) {
            *here = 0;
            continue;
        }
        double *there = &x[e->to][e->arrive];
        const double jump = (*here + *there) / (share[e->from] + share[e->to]);
        *here = jump * share[e->from], *there = jump * share[e->to];
    }

    for (int k = 0; k < cells; k++) {
        supply[k] = 0;
        for (int i = 0; i < KEPT; i++) supply[k] += i < NORMAL_MOMENTS ? -x[k][i] : x[k][i];
        excess += supply[k], whole += share[k];
    }
    const double density = slots[0].root == cells ? 0 : excess / whole;
    for (int k = 0; k < cells; k++) {
        const double flow = supply[k] - density * share[k];
        for (int32_t s = k; slots[s].depth > 0 && slots[s].up != NO_MOMENT; s = slots[s].parent) {
            x[s][slots[s].up] += flow;
            if (slots[s].parent < cells) x[slots[s].parent][slots[s].down] -= flow;
        }
    }
}

/* Add the energy of the imbalances of cell k to the matrix s and the slope of one lane. The row
 * and the column of NO_MOMENT, which stands for the imbalance of the cell's mean, become zero. */
static inline void add_imbalances(const Relaxation *relaxation, const Star *star, int k, int l,
                                  Matrix s, batch *slope)
{
    const double *resistance = relaxation->resistance[star->patch.corners[k] / CORNERS];
    const double *x = star->moments[k], of_mean = resistance[CORNERS] * (DIM == 3 ? 6 : DIM);
    double excess = 0;
    for (int i = 0; i < KEPT; i++) excess += i < NORMAL_MOMENTS ? x[i] : -x[i];
    for (int i = 0; of_mean && i < NORMAL_MOMENTS; i++) {
        LANE(slope[i], l) += of_mean * excess;
        for (int j = 0; j < NORMAL_MOMENTS; j++) LANE(ROW(s, i)[j], l) += of_mean;
    }
    for (int f = 0; f < CORNERS; f++)
        for (int i = 0; resistance[f] && i < FACET_NODES; i++)
            for (int j = 0; j < FACET_NODES; j++) {
                const int row = f * FACET_NODES + i, column = f * FACET_NODES + j;
                const double entry = resistance[f] * relaxation->facet_inverse_mass[f][i][j];
                LANE(slope[row], l) += entry * (x[column] - star->wanted[k][column]);
                LANE(ROW(s, row)[column], l) += entry;
            }
    for (int i = 0; i <= NORMAL_MOMENTS; i++)
        LANE(ROW(s, i)[NO_MOMENT], l) = LANE(ROW(s, NO_MOMENT)[i], l) = 0;
}

/* Add cell k of each lane to the energy of the cycles, whose last row is the load. */
static inline void add_cell(const Space *space, const double *tensor, const Relaxation *relaxation,
                            const Star *stars, int filled, int k, Matrix scratch, Matrix h,
                            int size)
{
    const double *metric[LANES];
    batch x[KEPT], slope[NORMAL_MOMENTS + 1] = {0};
    FOR_LANES(l) {
        const Star *star = &stars[l < filled ? l : 0];
        const int own = k < star->patch.cells ? k : 0;
        metric[l] = space->metric[star->patch.corners[own] / CORNERS] + PAIRS;
        for (int i = 0; i < KEPT; i++) LANE(x[i], l) = star->moments[own][i];
    }
    const Matrix s = least_energy(scratch, tensor, metric);
    for (int i = 0; i < NORMAL_MOMENTS; i++) slope[i] = dot(ROW(s, i), x, KEPT);

    for (int l = 0; l < filled; l++) {
        const Jumps *graph = &stars[l].graph;
        const Passage *p = graph->passages + (int64_t)k * graph->flows;
        if (relaxation && k < stars[l].patch.cells)
            add_imbalances(relaxation, &stars[l], k, l, s, slope);
        for (int i = 0; k < stars[l].patch.cells && i < graph->passage_count[k]; i++) {
            const batch *plus = ROW(s, p[i].out), *minus = ROW(s, p[i].in);
            batch *row = ROW(h, p[i].flow);
            LANE(ROW(h, size)[p[i].flow], l) -= LANE(slope[p[i].out], l) - LANE(slope[p[i].in], l);
            for (int j = 0; j <= i; j++)
                LANE(row[p[j].flow], l) += (LANE(plus[p[j].out], l) - LANE(minus[p[j].out], l)) -
                                           (LANE(plus[p[j].in], l) - LANE(minus[p[j].in], l));
        }
    }
}

/* Return a matrix for the cycles and their load that is zero within its envelope. A cycle meets
 * only those that pass through one of its cells. */
static Matrix zero_envelope(Buffer *buffer, const Star *stars, int filled, int size, int *start)
{
    for (int g = 0; 4 * g <= size; g++) start[g] = g == size / 4 ? 0 : 4 * g;
    for (const Star *star = stars; star < stars + filled; star++)
        for (int k = 0; k < star->patch.cells; k++) {
            const Passage *p = star->graph.passages + (int64_t)k * star->graph.flows;
            for (int i = 1; i < star->graph.passage_count[k]; i++)
                if (p[0].flow < start[p[i].flow / 4]) start[p[i].flow / 4] = p[0].flow / 2 * 2;
        }
    const int rows = size / 4 * 4 + 4;
    const Matrix h = {reserve(buffer, sizeof(batch) * rows * (rows | 1)), rows | 1};
    for (int i = 0; h.entries && i < rows; i++)
        memset(ROW(h, i) + start[i / 4], 0, sizeof(batch) * (i / 4 * 4 + 4 - start[i / 4]));
    return h;
}

/* With `localize`, add the normal moments of each patch's flux for the residual `given` to `sum`.
 * Without, add those of the cycles that most lower the energy of the flux `given`. `weight` is
 * positive on each cell, and in proportion to its volume and its coefficient. A vertex whose patch
 * is pinched goes to `pinched`. `relaxation` may be NULL. Nonzero means out of memory. */
int fluxes(const Space *space, int64_t count, const int32_t *vertices, const double *tensor,
           const double (*localize)[KEPT][KEPT], const double *weight,
           const Relaxation *relaxation, const double (*given)[KEPT], double (*sum)[KEPT],
           int32_t *pinched)
{
    Star stars[LANES] = {0};
    Buffer buffer[3] = {{0}};
    const Matrix scratch = zero_matrix(&buffer[0], SIZE, SIZE);
    int failed = 1;
    for (int64_t first = 0; first < count; first += LANES) {
        const int filled = count - first < LANES ? count - first : LANES;
        int size = 0, cells = 0;
        for (Star *star = stars; star < stars + filled; star++) {
            const int32_t vertex = vertices[first + (star - stars)];
            Patch *patch = &star->patch;
            find_cells(space, vertex, patch);
            star->graph.weight = weight;
            star->moments =
                reserve(&patch->buffer, patch->cells * (KEPT + NORMAL_MOMENTS) * sizeof(double));
            if (!star->moments || !find_jumps(space, patch, NULL, &star->graph)) goto finish;
            star->wanted = (void *)(star->moments + patch->cells);
            if (falls_apart(star)) *pinched = vertex;
            if (relaxation && is_relaxed(relaxation, patch) &&
                !find_jumps(space, patch, relaxation->resistance, &star->graph))
                goto finish;
            if (localize) balance(localize, weight, star, given);
            for (int k = 0; !localize && k < patch->cells; k++) {
                const int32_t cell = patch->corners[k] / CORNERS;
                memcpy(star->moments[k], given[cell], sizeof *given);
                if (relaxation)
                    memcpy(star->wanted[k], relaxation->wanted[cell], sizeof *star->wanted);
            }
            if (star->graph.cycles > size) size = star->graph.cycles;
            if (patch->cells > cells) cells = patch->cells;
        }
        size += size % 2;
        int *start = reserve(&buffer[2], sizeof(int) * (size / 4 + 1));
        if (!start) goto finish;
        const Matrix h = zero_envelope(&buffer[1], stars, filled, size, start);
        if (!h.entries || !scratch.entries) goto finish;
        FOR_LANES(l) pad(h, l, l < filled ? stars[l].graph.cycles : 0, size);
        for (int k = 0; k < cells; k++)
            add_cell(space, tensor, relaxation, stars, filled, k, scratch, h, size);
        solve_in_envelope(h, size, start);

        for (int l = 0; l < filled; l++)
            for (int k = 0; k < stars[l].patch.cells; k++) {
                const Jumps *graph = &stars[l].graph;
                const Passage *p = graph->passages + (int64_t)k * graph->flows;
                double *normal = sum[stars[l].patch.corners[k] / CORNERS];
                for (int i = 0; localize && i < NORMAL_MOMENTS; i++)
                    normal[i] += stars[l].moments[k][i];
                for (int i = 0; i < graph->passage_count[k]; i++) {
                    const double flow = LANE(ROW(h, size)[p[i].flow], l);
                    if (p[i].out != NO_MOMENT) normal[p[i].out] += flow;
                    if (p[i].in != NO_MOMENT) normal[p[i].in] -= flow;
                }
            }
    }
    failed = 0;
finish:
    FOR_LANES(l) {
        free(stars[l].patch.buffer.memory);
        free(stars[l].graph.graph.memory), free(stars[l].graph.paths.memory);
    }
    for (int i = 0; i < 3; i++) free(buffer[i].memory);
    return failed;
}
