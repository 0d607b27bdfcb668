/* The edges and faces of a list of simplices, and their orders; see topology.py.
 * Macro: CHAINS. */
#include <stdint.h>

/* DMPlex's orientation of an edge or a triangle whose stored vertices ascend, when a cell sees
 * them as (a, b, c). The index is (a > b) + 2 (a > c) + 4 (b > c). */
static const int32_t EDGE_TURN[2] = {0, -1}, FACE_TURN[8] = {0, -3, 0, 2, -2, 0, 1, -1};

static inline void order_pair(int32_t *a, int32_t *b)
{
    const int32_t low = *a < *b ? *a : *b, high = *a < *b ? *b : *a;
    *a = low, *b = high;
}

/* Number the edges (width 2) or triangles (width 3) that the rows of local pick from each simplex.
 * The known ones are in found, and hang in CHAINS chains at their least vertex, by head and next.
 * Return how many are known afterwards. */
int number_entities(int64_t count, int64_t corners, const int32_t *simplices, int64_t per_simplex,
                    int64_t width, const int32_t *local, int64_t known, int32_t *found,
                    int32_t *head, int32_t *next, int32_t *numbers, int32_t *orientations)
{
    for (int64_t s = 0; s < count; s++)
        for (int64_t e = 0; e < per_simplex; e++) {
            const int32_t *vertex = simplices + s * corners, *pick = local + e * width;
            int32_t a = vertex[pick[0]], b = vertex[pick[1]], c = vertex[pick[width - 1]];
            *orientations++ =
                width == 2 ? EDGE_TURN[a > b] : FACE_TURN[(a > b) + 2 * (a > c) + 4 * (b > c)];
            order_pair(&a, &b);
            if (width == 2)
                c = b;
            else
                order_pair(&b, &c), order_pair(&a, &b);

            int32_t *chain = head + (int64_t)a * CHAINS + (b + 2u * c) % CHAINS;
            int64_t k = *chain;
            while (k >= 0 && (found[k * width + 1] != b || found[(k + 1) * width - 1] != c))
                k = next[k];
            if (k < 0) {
                k = known++;
                found[k * width] = a, found[k * width + 1] = b, found[(k + 1) * width - 1] = c;
                next[k] = *chain, *chain = k;
            }
            *numbers++ = k;
        }
    return known;
}

/* List the points class by class, each class in the order in which the cells meet its points.
 * On entry, seen is zero, and cursor has the start of each class. */
int order_points(int64_t count, int64_t width, const int32_t *closure, const int32_t *class,
                 int64_t *cursor, _Bool *seen, int32_t *order)
{
    for (int64_t cell = 0; cell < count; cell++)
        for (int64_t column = width - 1; column >= 0; column--) {
            const int32_t point = closure[cell * width + column];
            if (!seen[point]) seen[point] = 1, order[cursor[class[point]]++] = point;
        }
    return 0;
}

/* Rewrite the closures of the cells as if their corners were sorted by key. A set of corners is a
 * bit mask, and column_of tells its place in a closure. */
int sort_closures(int64_t count, int64_t corners, const int32_t *cells, const int32_t *closure,
                  const int64_t *key, const int32_t *column_of, int32_t *sorted)
{
    const int width = (1 << corners) - 1;
    for (int64_t row = 0; row < count; row++) {
        const int32_t *points = closure + (int64_t)cells[row] * width;
        int moved[16] = {0};
        for (int i = 0; i < corners; i++) {
            int place = 0;
            for (int j = 0; j < corners; j++) place += key[points[j]] < key[points[i]];
            for (int mask = 0; mask < 1 << i; mask++)
                moved[mask | 1 << i] = moved[mask] | 1 << place;
        }
        for (int mask = 1; mask <= width; mask++)
            sorted[row * width + column_of[moved[mask]]] = points[column_of[mask]];
    }
    return 0;
}

/* Rank the permutation that leads from the cone of an entity to its facets in a closure, for the
 * entities from column first on. Their facets stand in the columns that local gives. The cones are
 * those of the points from start on, and list the points from facet_start on. */
int rank_permutations(int64_t count, int64_t width, const int32_t *closures, int64_t first,
                      int64_t entities, int64_t size, const int32_t *local, const int32_t *cones,
                      int64_t start, int64_t facet_start, int32_t *ranks)
{
    for (int64_t row = 0; row < count; row++)
        for (int64_t e = 0; e < entities; e++) {
            const int32_t *points = closures + row * width;
            const int32_t *cone = cones + (points[first + e] - start) * size;
            int place[4] = {0}, rank = 0;
            for (int i = 0; i < size; i++)
                for (int j = 1; j < size; j++)
                    place[i] += j * (cone[j] + facet_start == points[local[e * size + i]]);
            for (int i = 0; i < size; i++) {
                rank *= size - i;
                for (int j = i + 1; j < size; j++) rank += place[j] < place[i];
            }
            ranks[row * width + first + e] = rank;
        }
    return 0;
}
