/* Adding up cell matrices, row by row; see matrices.py. */
#include <stdbool.h>
#include <stdint.h>
#include <stdlib.h>

static int ascending(const void *a, const void *b) { return *(int32_t *)a - *(int32_t *)b; }

static void sort(int32_t *items, int count)
{
    if (count > 128) return qsort(items, count, sizeof *items, ascending);
    for (int i = 1; i < count; i++) {
        const int32_t item = items[i];
        int j = i;
        for (; j > 0 && items[j - 1] > item; j--) items[j] = items[j - 1];
        items[j] = item;
    }
}

/* Without `blocks`, find where each compressed row starts. With them, fill the rows. A fixed node
 * keeps its diagonal entry alone. Return nonzero if memory runs out. */
int assemble(int64_t cells, int64_t width, const int32_t *nodes, int64_t size, const bool *fixed,
             const double *blocks, int32_t *starts, int32_t *columns, double *entries)
{
    /* The slots of each node form a chain. Slot s is node s % width of cell s / width. */
    int32_t *head = malloc(sizeof(int32_t) * (2 * size + cells * width + 1));
    double *sum = calloc(size + 1, sizeof(double));
    if (!head || !sum) return free(head), free(sum), 1;
    int32_t *seen_in = head + size, *next = seen_in + size;
    for (int64_t node = 0; node < size; node++) head[node] = seen_in[node] = -1;
    for (int64_t s = cells * width - 1; s >= 0; s--) next[s] = head[nodes[s]], head[nodes[s]] = s;

    for (int32_t row = 0; row < size; row++) {
        int count = 0;
        for (int32_t s = head[row]; s >= 0; s = next[s]) {
            const int32_t *others = nodes + (s - s % (int32_t)width);
            for (int j = 0; j < width; j++) {
                const int32_t column = others[j];
                if (column != row && (fixed[row] || fixed[column])) continue;
                if (blocks) sum[column] += blocks[s * width + j];
                if (seen_in[column] == row) continue;
                if (blocks) columns[starts[row] + count] = column;
                seen_in[column] = row, count++;
            }
        }
        if (!blocks) {
            starts[row + 1] = starts[row] + count;
            continue;
        }
        sort(columns + starts[row], count);
        for (int32_t k = starts[row]; k < starts[row + 1]; k++)
            entries[k] = sum[columns[k]], sum[columns[k]] = 0;
    }
    return free(head), free(sum), 0;
}
