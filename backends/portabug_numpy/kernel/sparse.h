/* A real CSR matrix times columns, for one precision. module.c defines REAL and NAME. */

/* `count` real columns at once, so that each entry of the matrix is read once for all of them. */
static inline __attribute__((always_inline)) void NAME(sparse_columns)(
    int count, const Sparse *job, Py_ssize_t start, Py_ssize_t stop, Py_ssize_t first
) {
    const REAL *from[4], *values = job->values;
    REAL *to[4];
    const int32_t *starts = job->starts, *indices = job->indices;
    Py_ssize_t parts = job->parts, stride = job->X->strides[0] / (Py_ssize_t)sizeof(REAL);
    EACH(j, count) {
        from[j] = (REAL *)entry(job->X, 0, (first + j) / parts) + (first + j) % parts;
        to[j] = (REAL *)entry(job->out, 0, (first + j) / parts) + (first + j) % parts;
    }
    for (Py_ssize_t row = start; row < stop; row++) {
        REAL sum[4] = {0};
        for (int32_t k = starts[row]; k < starts[row + 1]; k++) {
            EACH(j, count) sum[j] += values[k] * from[j][indices[k] * stride];
        }
        EACH(j, count) to[j][row * parts] = sum[j];
    }
}

static void NAME(sparse)(void *context, int slab) {
    Sparse *job = context;
    Py_ssize_t rows = job->out->shape[0], width = job->X->shape[1] * job->parts;
    Py_ssize_t start = slab_start(rows, slab), stop = slab_start(rows, slab + 1);
    if (!is_within_bounds(job, start, stop)) {
        job->is_malformed = true;
        return;
    }
    Py_ssize_t j = 0;
    for (; j + 4 <= width; j += 4) NAME(sparse_columns)(4, job, start, stop, j);
    for (; j < width; j++) NAME(sparse_columns)(1, job, start, stop, j);
}

#undef REAL
#undef NAME
