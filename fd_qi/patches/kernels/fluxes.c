/* Equilibrating a flux on batches of patches. Follows cells.c, and jumps.c with one slot a cell.
 *
 * A flux is given by its KEPT moments on each cell, of which the PORTS come first; see
 * flux_moments.py. A flow along the tree balances every cell, and the cycles lower the energy. */

typedef struct {
    Patch patch;
    Jumps graph;
    double (*moments)[KEPT];
} Star;

/* Find a flux whose divergence and jumps are those of psi_a times the residual. Without a ground,
 * what the residual has too much is left over, evenly. Return false on a pinched patch. */
static bool balance(const Space *space, const double (*localize)[KEPT][KEPT], Star *star,
                    const double (*residual)[KEPT])
{
    const int cells = star->patch.cells;
    const Slot *slots = star->graph.slots;
    double(*const x)[KEPT] = star->moments;
    for (int k = 0; k < cells; k++) {
        const int32_t corner = star->patch.corners[k];
        double sum[KEPT] = {0};
        for (int i = 0; i < KEPT; i++)
            for (int j = 0; j < KEPT; j++)
                sum[j] += residual[corner / CORNERS][i] * localize[corner % CORNERS][i][j];
        memcpy(x[k], sum, sizeof sum);
    }
    for (const Edge *e = star->graph.edges; e < star->graph.edges + star->graph.edge_count; e++) {
        if (e->to == cells) x[e->from][e->leave] = 0;
        else x[e->from][e->leave] = x[e->to][e->arrive] = (x[e->from][e->leave] + x[e->to][e->arrive]) / 2;
    }

    double supply[cells], volume[cells], excess = 0, whole = 0;
    for (int k = 0; k < cells; k++) {
        if (slots[k].root != slots[0].root) return false;
        supply[k] = 0, volume[k] = fabs(space->determinant[star->patch.corners[k] / CORNERS]);
        for (int i = 0; i < KEPT; i++) supply[k] += i < PORTS ? -x[k][i] : x[k][i];
        excess += supply[k], whole += volume[k];
    }
    const double density = slots[0].root == cells ? 0 : excess / whole;
    for (int k = 0; k < cells; k++) {
        const double flow = supply[k] - density * volume[k];
        for (int32_t s = k; slots[s].depth > 0; s = slots[s].parent) {
            x[s][slots[s].up] += flow;
            if (slots[s].parent < cells) x[slots[s].parent][slots[s].down] -= flow;
        }
    }
    return true;
}

/* Add cell k of each lane to the energy of the cycles, whose last row is the load. */
static inline void add_cell(const Space *space, const double *tensor, const Star *stars, int filled,
                            int k, Matrix scratch, Matrix h, int size)
{
    const double *metric[LANES];
    batch x[KEPT], slope[PORTS];
    FOR_LANES(l) {
        const Star *star = &stars[l < filled ? l : 0];
        const int own = k < star->patch.cells ? k : 0;
        metric[l] = space->metric[star->patch.corners[own] / CORNERS] + PAIRS;
        for (int i = 0; i < KEPT; i++) LANE(x[i], l) = star->moments[own][i];
    }
    const Matrix s = least_energy(scratch, tensor, metric);
    for (int i = 0; i < PORTS; i++) slope[i] = dot(ROW(s, i), x, KEPT);

    for (int l = 0; l < filled; l++) {
        const Jumps *graph = &stars[l].graph;
        const Passage *p = graph->passages + (int64_t)k * graph->flows;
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

/* How far apart two of the first `banded` cycles can be that pass through one cell. */
static int bandwidth(const Star *stars, int filled, int banded)
{
    int band = 0;
    for (const Star *star = stars; star < stars + filled; star++)
        for (int k = 0; k < star->patch.cells; k++) {
            const Passage *p = star->graph.passages + (int64_t)k * star->graph.flows;
            for (int i = 0; i < star->graph.passage_count[k] && p[i].flow < banded; i++)
                if (p[i].flow - p[0].flow > band) band = p[i].flow - p[0].flow;
        }
    return band;
}

/* With `localize`, add the ports of each patch's flux for the residual `given` to `sum`. Without,
 * add those of the cycles that most lower the energy of the flux `given`. A vertex whose patch is
 * pinched goes to `pinched`. Return nonzero if memory runs out. */
int fluxes(const Space *space, int64_t count, const int32_t *vertices, const double *tensor,
           const double (*localize)[KEPT][KEPT], const double (*given)[KEPT], double (*sum)[KEPT],
           int32_t *pinched)
{
    Star stars[LANES] = {0};
    Buffer buffer[2] = {{0}};
    const Matrix scratch = zero_matrix(&buffer[0], SIZE, SIZE);
    int failed = 1;
    for (int64_t first = 0; first < count; first += LANES) {
        const int filled = count - first < LANES ? count - first : LANES;
        int size = 0, cells = 0, banded = INT32_MAX;
        for (Star *star = stars; star < stars + filled; star++) {
            const int32_t vertex = vertices[first + (star - stars)];
            Patch *patch = &star->patch;
            find_cells(space, vertex, patch);
            star->moments = reserve(&patch->buffer, patch->cells * sizeof *star->moments);
            if (!star->moments || !find_jumps(space, patch, &star->graph)) goto finish;
            if (localize && !balance(space, localize, star, given)) *pinched = vertex;
            for (int k = 0; !localize && k < patch->cells; k++)
                memcpy(star->moments[k], given[patch->corners[k] / CORNERS], sizeof *given);
            if (star->graph.cycles > size) size = star->graph.cycles;
            if (star->graph.short_cycles < banded) banded = star->graph.short_cycles;
            if (patch->cells > cells) cells = patch->cells;
        }
        const Matrix h = zero_matrix(&buffer[1], size + 1, size);
        if (!h.entries || !scratch.entries) goto finish;
        FOR_LANES(l) pad(h, l, l < filled ? stars[l].graph.cycles : 0, size);
        for (int k = 0; k < cells; k++) add_cell(space, tensor, stars, filled, k, scratch, h, size);
        factor_banded(h, size + 1, size, banded, bandwidth(stars, filled, banded));
        substitute_back(h, size + 1, size);

        for (int l = 0; l < filled; l++)
            for (int k = 0; k < stars[l].patch.cells; k++) {
                const Jumps *graph = &stars[l].graph;
                const Passage *p = graph->passages + (int64_t)k * graph->flows;
                double *ports = sum[stars[l].patch.corners[k] / CORNERS];
                for (int i = 0; localize && i < PORTS; i++) ports[i] += stars[l].moments[k][i];
                for (int i = 0; i < graph->passage_count[k]; i++) {
                    const double flow = LANE(ROW(h, size)[p[i].flow], l);
                    ports[p[i].out] += flow, ports[p[i].in] -= flow;
                }
            }
    }
    failed = 0;
finish:
    FOR_LANES(l) {
        free(stars[l].patch.buffer.memory);
        free(stars[l].graph.graph.memory), free(stars[l].graph.paths.memory);
    }
    free(buffer[0].memory), free(buffer[1].memory);
    return failed;
}
