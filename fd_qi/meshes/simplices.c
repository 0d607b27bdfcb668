/* Geometry and connectivity of a list of simplices; see simplices.py. Macro: DIM. */
#include <math.h>
#include <stdint.h>

#define CORNERS (DIM + 1)
#define PAIRS (DIM * CORNERS / 2)

static double dot(const double *x, const double *y)
{
    double sum = 0;
    for (int i = 0; i < DIM; i++) sum += x[i] * y[i];
    return sum;
}

/* a b - c d, to two roundings however much cancels (Kahan). With plain products, the volume of a
 * needle would lose digits as the square of its aspect ratio. */
static inline double cross(double a, double b, double c, double d)
{
    const double product = c * d;
    return fma(a, b, -product) - fma(c, d, -product);
}

/* Row i of the cofactor matrix is orthogonal to every edge but edge i. */
static void cofactors(double edge[DIM][DIM], double cofactor[DIM][DIM])
{
#if DIM == 1
    cofactor[0][0] = 1;
#elif DIM == 2
    cofactor[0][0] = edge[1][1], cofactor[0][1] = -edge[1][0];
    cofactor[1][0] = -edge[0][1], cofactor[1][1] = edge[0][0];
#else
    for (int i = 0; i < 3; i++) {
        const double *a = edge[(i + 1) % 3], *b = edge[(i + 2) % 3];
        for (int j = 0; j < 3; j++)
            cofactor[i][j] = cross(a[(j + 1) % 3], b[(j + 2) % 3], a[(j + 2) % 3], b[(j + 1) % 3]);
    }
#endif
}

int measure(int64_t count, const double (*points)[DIM], const int32_t (*cells)[CORNERS],
            double *determinant, double *diameter, double (*height)[CORNERS],
            double (*inverse)[DIM][DIM], double (*metric)[2 * PAIRS + 1])
{
    for (int64_t c = 0; c < count; c++) {
        double edge[DIM][DIM], cofactor[DIM][DIM], first[DIM] = {0}, longest = 0;
        for (int i = 0; i < DIM; i++)
            for (int j = 0; j < DIM; j++)
                edge[i][j] = points[cells[c][i + 1]][j] - points[cells[c][0]][j];
        cofactors(edge, cofactor);
        const double det = dot(edge[0], cofactor[0]), size = fabs(det);

        int pair = 0;
        for (int i = 0; i < DIM; i++) {
            for (int j = i; j < DIM; j++, pair++) {
                double side[DIM];
                for (int k = 0; k < DIM; k++) side[k] = edge[i][k] - (i == j ? 0 : edge[j][k]);
                if (dot(side, side) > longest) longest = dot(side, side);
                metric[c][pair] = dot(cofactor[i], cofactor[j]) / size;
                metric[c][PAIRS + pair] = dot(edge[i], edge[j]) / size;
            }
            for (int k = 0; k < DIM; k++) {
                inverse[c][i][k] = cofactor[i][k] / det;
                first[k] += cofactor[i][k];
            }
            height[c][i + 1] = size / sqrt(dot(cofactor[i], cofactor[i]));
        }
        height[c][0] = size / sqrt(dot(first, first));
        metric[c][2 * PAIRS] = 1;
        determinant[c] = det;
        diameter[c] = sqrt(longest);
    }
    return 0;
}

/* Sort the corners by vertex. On entry, start is zero. */
int sort_corners(int64_t count, int64_t vertices, const int32_t *cells, int32_t *start,
                 int32_t *corners)
{
    for (int64_t corner = 0; corner < count * CORNERS; corner++) start[cells[corner]]++;
    for (int64_t v = 0; v < vertices; v++) start[v + 1] += start[v];
    for (int64_t corner = count * CORNERS - 1; corner >= 0; corner--)
        corners[--start[cells[corner]]] = corner;
    return 0;
}

/* Write the sorted vertices of the facet opposite a corner, and return the sign of the
 * permutation that sorts them and puts the corner last. */
static int facet_vertices(const int32_t *cells, int32_t corner, int32_t vertex[DIM])
{
    const int local = corner % CORNERS;
    int swaps = DIM - local;
    for (int i = 0; i < DIM; i++) vertex[i] = cells[corner - local + i + (i >= local)];
    for (int pass = 1; pass < DIM; pass++)
        for (int i = 0; i < DIM - pass; i++) {
            const int32_t a = vertex[i], b = vertex[i + 1];
            vertex[i] = a < b ? a : b, vertex[i + 1] = a < b ? b : a;
            swaps += a > b;
        }
    return swaps % 2 ? -1 : 1;
}

/* Pair up the two sides of each facet, working through the facets by their least vertex.
 * On entry, across and head are -1. Return a facet with two cells on one side, or -1. */
int pair_facets(int64_t vertices, const int32_t *cells, const double *determinant,
                const int32_t *start, const int32_t *corners, int32_t *across, int32_t *head,
                int32_t (*scratch)[DIM + 3])
{
    enum { FACET = DIM, SIDE, NEXT }; /* columns of scratch, after the facet's vertices */
    int folded = -1;
    for (int64_t v = 0; v < vertices; v++) {
        int open = 0;
        for (int32_t k = start[v]; k < start[v + 1]; k++) {
            const int32_t cell = corners[k] / CORNERS;
            for (int32_t facet = cell * CORNERS; facet < (cell + 1) * CORNERS; facet++) {
                if (facet == corners[k]) continue;
                int32_t *new = scratch[open];
                const int sign = facet_vertices(cells, facet, new);
                if (new[0] != v) continue;
                new[SIDE] = determinant[cell] > 0 ? sign : -sign;

                /* Facets met so far are chained by their last vertex. */
                int32_t old = head[new[DIM - 1]];
                while (old >= 0 && scratch[old][DIM / 2] != new[DIM / 2]) old = scratch[old][NEXT];
                if (old < 0) {
                    new[FACET] = facet, new[NEXT] = head[new[DIM - 1]];
                    head[new[DIM - 1]] = open++;
                    continue;
                }
                const int32_t other = scratch[old][FACET];
                if (across[other] >= 0 || scratch[old][SIDE] == new[SIDE]) folded = facet;
                across[facet] = other, across[other] = facet;
            }
        }
        while (open--) head[scratch[open][DIM - 1]] = -1;
    }
    return folded;
}
