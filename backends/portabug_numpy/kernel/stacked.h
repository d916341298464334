/* The products of a stack of small real matrices. products.h includes this for each variant. */

#define PANEL (SHEAF * LANES)

/* Up to GROUP rows of `out`, in the `columns` that the panel of B holds. */
INLINE void NAME(panel_product)(
    const REAL *A, int rows, int depth, const Vector *panel, REAL *out, long stride, int columns
) {
    Vector sum[GROUP][SHEAF] = {0};
    const REAL *row[GROUP];
    EACH(i, GROUP) row[i] = A + Py_MIN(i, rows - 1) * depth;
    for (int k = 0; k < depth; k++) {
        EACH(i, GROUP) EACH(j, SHEAF) sum[i][j] += row[i][k] * panel[k * SHEAF + j];
    }
    EACH(i, GROUP) {
        Vector copy[SHEAF], *to = columns == PANEL ? (Vector *)(out + i * stride) : copy;
        if (i >= rows) break;
        EACH(j, SHEAF) to[j] = sum[i][j];
        if (to == copy) memcpy(out + i * stride, copy, columns * sizeof(REAL));
    }
}

/* The slab is one matrix of the stack. */
static TARGET void NAME(stacked)(void *context, int slab) {
    const Stacked *job = context;
    const REAL *A = (const REAL *)((const char *)job->A->buf + slab * job->A->strides[0]);
    const REAL *B = (const REAL *)((const char *)job->B->buf + slab * job->B->strides[0]);
    long rows = job->A->shape[1], width = job->B->shape[2];
    REAL *out = (REAL *)job->out->buf + slab * rows * width;
    int depth = (int)job->A->shape[2];
    Vector panel[DEEPEST_STACKED * SHEAF] __attribute__((aligned(BYTES)));
    for (long first = 0; first < width; first += PANEL) {
        int columns = (int)Py_MIN(width - first, PANEL);
        for (int k = 0; k < depth; k++) {
            const REAL *from = B + k * width + first;
            EACH(j, SHEAF) {
                panel[k * SHEAF + j] = columns == PANEL ? ((const Vector *)from)[j] : (Vector){0};
            }
            if (columns < PANEL) memcpy(panel + k * SHEAF, from, columns * sizeof(REAL));
        }
        for (long i = 0; i < rows; i += GROUP) {
            NAME(panel_product)(A + i * depth, (int)Py_MIN(rows - i, GROUP), depth, panel,
                                out + i * width + first, width, columns);
        }
    }
}

#undef PANEL
