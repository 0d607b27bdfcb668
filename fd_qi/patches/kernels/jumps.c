/* The jumps of a patch, and the fluxes that measure them, from its topology alone. Follows
 * potential.c; docs/engine.md has the reasoning.
 *
 * The slots are the vertices of a graph. Each node of each active facet is an edge, which joins
 * its slots on the two sides, or on a Dirichlet facet joins its slot to the ground. A flux moment
 * is a flow along such an edge. Given a spanning forest of the graph,
 *   - each inner slot that is no root has a jump: its value less that of its root;
 *   - a unit flow along the tree from that slot to its root measures exactly this jump;
 *   - each remaining edge closes a cycle, whose flow measures nothing and is free.
 * The normal moments of a cell are numbered FACET_NODES * facet + the node's place on that facet.
 *
 * Macro: SLOTS. It is NODES, or it is 1 to merge the slots of each cell. There are no jumps then,
 * and the cycles are the fluxes that leave each cell's balance as it is. Where the equilibration
 * is relaxed, a Robin facet joins the ground like a Dirichlet facet, and a cell with a reaction
 * joins it by an edge that has NO_MOMENT at either end. */
#define NORMAL_MOMENTS (CORNERS * FACET_NODES)
#define NO_MOMENT NORMAL_MOMENTS

/* The weight of the squared imbalance on each facet of a cell, and then in the cell. Zero stands
 * for exact equilibration. */
typedef double Resistances[CORNERS + 1];

typedef struct {
    int32_t parent, root, depth; /* depth is -1 until the slot is reached */
    int16_t up, down;            /* the normal moments of the edge to the parent: here, and there */
} Slot;

typedef struct {
    int32_t from, to;      /* slots; `to` may be the ground */
    int16_t leave, arrive; /* normal moments */
    bool in_tree;
} Edge;

/* A unit flow passes through a cell. */
typedef struct {
    int32_t flow;
    int16_t in, out;
} Passage;

typedef struct {
    int cycles, jumps, flows, edge_count;
    const Slot *slots;
    const Edge *edges;
    int32_t (*jump)[INNER]; /* of each inner slot, or -1 */
    Passage *passages;      /* a row of length `flows` for each cell; cycles come first */
    int32_t *passage_count;
    Buffer graph, paths;
    const double *weight; /* may be NULL; with one slot a cell, that of each local cell */
} Jumps;

static int find_edges(const Space *space, const Patch *patch, const Resistances *resistance,
                      Edge *edges)
{
    int32_t *position = space->cell_scratch;
    const int32_t ground = patch->cells * SLOTS;
    int count = 0;
    for (int k = 0; k < patch->cells; k++) position[patch->corners[k] / CORNERS] = k;
    for (int k = 0; k < patch->cells; k++) {
        const int32_t cell = patch->corners[k] / CORNERS;
        for (int f = 0; f < CORNERS; f++) {
            const int32_t facet = cell * CORNERS + f, other = space->across[facet];
            const bool grounded = space->dirichlet[facet] || (resistance && resistance[cell][f]);
            if (facet == patch->corners[k] || !(grounded || other > facet)) continue;
            for (int i = 0; i < FACET_NODES; i++) {
                const int local = space->facet_nodes[f][i];
                Edge *edge = &edges[count++];
                *edge = (Edge){k * SLOTS + local % SLOTS, ground, f * FACET_NODES + i, NO_MOMENT,
                               false};
                if (grounded) continue;
                const int32_t *twins = space->facet_nodes[other % CORNERS];
                int j = i;
                while (space->nodes[other / CORNERS][twins[j]] != space->nodes[cell][local])
                    j = (j + 1) % FACET_NODES;
                edge->to = position[other / CORNERS] * SLOTS + twins[j] % SLOTS;
                edge->arrive = other % CORNERS * FACET_NODES + j;
            }
        }
    }
    for (int k = 0; k < patch->cells; k++) position[patch->corners[k] / CORNERS] = -1;
    return count;
}

/* Hang the slot at one end of an edge from that at its other end. */
static inline void attach(Slot *slots, Edge *edge, int32_t child)
{
    const bool leaves = child == edge->from;
    const int32_t parent = leaves ? edge->to : edge->from;
    const int16_t up = leaves ? edge->leave : edge->arrive;
    const int16_t down = leaves ? edge->arrive : edge->leave;
    slots[child] = (Slot){parent, slots[parent].root, slots[parent].depth + 1, up, down};
    edge->in_tree = true;
}

/* Grow the forest breadth first, which keeps the paths short, and from the ground first. */
static void span(Slot *slots, int ground, Edge *edges, int count, int32_t *scratch)
{
    int32_t *head = scratch, *queue = head + ground + 1, *next = queue + ground + 1;
    for (int s = 0; s <= ground; s++) head[s] = -1, slots[s] = (Slot){s, s, -1, NO_MOMENT, NO_MOMENT};
    for (int e = 0; e < count; e++) {
        next[2 * e] = head[edges[e].from], head[edges[e].from] = 2 * e;
        next[2 * e + 1] = head[edges[e].to], head[edges[e].to] = 2 * e + 1;
    }
    for (int root = ground; root >= 0; root--) {
        if (slots[root].depth >= 0) continue;
        slots[root].depth = 0, queue[0] = root;
        for (int front = 0, back = 1; front < back; front++) {
            const int32_t s = queue[front];
            for (int32_t end = head[s]; end >= 0; end = next[end]) {
                Edge *edge = &edges[end / 2];
                const int32_t child = end % 2 ? edge->from : edge->to;
                if (slots[child].depth >= 0) continue;
                attach(slots, edge, child), queue[back++] = child;
            }
        }
    }
}

#define HIGH_CONTRAST 1e6

/* Where the weights of the cells differ much, grow the forest of the greatest weight instead, by
 * Prim's method, and return true. Then no cycle within a good conductor is the difference of two
 * through a poor one, which would cancel its digits. As in `span`, a facet gives its last edge. */
static bool span_by_weight(const Patch *patch, const double *weight, Slot *slots, Edge *edges,
                           int count)
{
    const int ground = patch->cells;
    double own[ground + 1], least = weight[patch->corners[0] / CORNERS], most = 0;
    for (int k = 0; k < ground; k++) {
        own[k] = weight[patch->corners[k] / CORNERS];
        least = fmin(least, own[k]), most = fmax(most, own[k]);
    }
    if (most < HIGH_CONTRAST * least) return false;
    own[ground] = most;
    for (int s = 0; s <= ground; s++) slots[s] = (Slot){s, s, -1, NO_MOMENT, NO_MOMENT};
    for (int root = ground; root >= 0; root--) {
        if (slots[root].depth >= 0) continue;
        slots[root].depth = 0;
        for (;;) {
            Edge *best = NULL;
            double greatest = 0;
            for (Edge *edge = edges; edge < edges + count; edge++) {
                if ((slots[edge->from].depth < 0) == (slots[edge->to].depth < 0)) continue;
                const double weaker = fmin(own[edge->from], own[edge->to]);
                if (weaker >= greatest) best = edge, greatest = weaker;
            }
            if (!best) break;
            attach(slots, best, slots[best->from].depth < 0 ? best->from : best->to);
        }
    }
    return true;
}

static inline void pass(Jumps *jumps, int32_t flow, int32_t slot, int16_t in, int16_t out)
{
    const int64_t k = slot / SLOTS;
    jumps->passages[k * jumps->flows + jumps->passage_count[k]++] = (Passage){flow, in, out};
}

/* Record a flow that enters slot a by the moment `in`, follows the tree, and leaves b by `out`. */
static inline void trace(Jumps *jumps, const Slot *slots, int32_t ground, int32_t flow, int32_t a,
                         int16_t in, int32_t b, int16_t out)
{
    while (a != b) {
        if (slots[a].depth >= slots[b].depth) {
            pass(jumps, flow, a, in, slots[a].up);
            in = slots[a].down, a = slots[a].parent;
        } else {
            pass(jumps, flow, b, slots[b].up, out);
            out = slots[b].down, b = slots[b].parent;
        }
    }
    if (a != ground) pass(jumps, flow, a, in, out);
}

/* With one slot a cell, a flow through one node of a facet can return through its last. Numbering
 * these cycles by their depth in the tree gives their matrix a narrow envelope. Return their count. */
static int trace_within_facets(Jumps *jumps, int32_t ground)
{
    const int count = jumps->edge_count / FACET_NODES * (FACET_NODES - 1);
    const Edge *end = jumps->edges + jumps->edge_count;
    for (int depth = 0, flow = 0; flow < count; depth++)
        for (const Edge *first = jumps->edges; first < end; first += FACET_NODES) {
            if (jumps->slots[first->from].depth + jumps->slots[first->to].depth != depth) continue;
            const Edge *last = first + FACET_NODES - 1;
            for (const Edge *edge = first; edge < last; edge++, flow++) {
                pass(jumps, flow, edge->from, last->leave, edge->leave);
                if (edge->to != ground) pass(jumps, flow, edge->to, edge->arrive, last->arrive);
            }
        }
    return count;
}

/* `resistance` may be NULL. Return false if memory runs out. */
static bool find_jumps(const Space *space, const Patch *patch, const Resistances *resistance,
                       Jumps *jumps)
{
    const int cells = patch->cells, ground = cells * SLOTS, most = cells * (DIM * FACET_NODES + 1);
    const size_t integers = cells * (INNER + 1) + 2 * (ground + 1) + 2 * most;
    Slot *slots = reserve(&jumps->graph, sizeof(Slot) * (ground + 1) + sizeof(Edge) * most +
                                             sizeof(int32_t) * integers);
    if (!slots) return false;
    Edge *edges = (Edge *)(slots + ground + 1);
    jumps->jump = (void *)(edges + most);
    jumps->passage_count = jumps->jump[cells];

    const int on_facets = find_edges(space, patch, resistance, edges);
    int count = on_facets;
    for (int k = 0; resistance && k < cells; k++)
        if (resistance[patch->corners[k] / CORNERS][CORNERS])
            edges[count++] = (Edge){k, ground, NO_MOMENT, NO_MOMENT, false};
    if (!(SLOTS == 1 && jumps->weight && span_by_weight(patch, jumps->weight, slots, edges, count)))
        span(slots, ground, edges, count, jumps->passage_count + cells);

    jumps->slots = slots, jumps->edges = edges, jumps->edge_count = on_facets;
    jumps->cycles = jumps->jumps = 0;
    for (int e = 0; e < count; e++) jumps->cycles += !edges[e].in_tree;
    for (int k = 0; k < cells; k++) {
        const int32_t *inner = space->inner_nodes[patch->corners[k] % CORNERS];
        for (int i = 0; SLOTS > 1 && i < INNER; i++)
            jumps->jump[k][i] = slots[k * NODES + inner[i]].depth > 0 ? jumps->jumps++ : -1;
        jumps->passage_count[k] = 0;
    }
    jumps->flows = jumps->cycles + jumps->jumps;
    jumps->passages = reserve(&jumps->paths, sizeof(Passage) * cells * jumps->flows);
    if (!jumps->passages) return false;

    int flow = SLOTS == 1 ? trace_within_facets(jumps, ground) : 0;
    for (const Edge *edge = edges; edge < edges + count; edge++) {
        const int e = edge - edges;
        const bool within_facet = SLOTS == 1 && e < on_facets && e % FACET_NODES < FACET_NODES - 1;
        if (!edge->in_tree && !within_facet)
            trace(jumps, slots, ground, flow++, edge->to, edge->arrive, edge->from, edge->leave);
    }
    for (int k = 0; SLOTS > 1 && k < cells; k++)
        for (int i = 0; i < INNER; i++) {
            const int32_t s = k * NODES + space->inner_nodes[patch->corners[k] % CORNERS][i];
            if (jumps->jump[k][i] >= 0)
                trace(jumps, slots, ground, flow++, s, NO_MOMENT, slots[s].root, NO_MOMENT);
        }
    return true;
}

/* Two trees on one inner node: v may differ between them with no jump on any active facet. */
static inline bool is_pinched(const Patch *patch, const Jumps *jumps)
{
    return patch->cells * INNER - jumps->jumps != patch->unknowns;
}
