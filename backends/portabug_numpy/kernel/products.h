/* The products, for one precision and one vector width. module.c includes this file once for each,
 * having defined REAL, BYTES, SHEAF, TARGET and NAME.
 *
 * Rows are taken a strip at a time. The narrow matrix Z of a strip stays in the cache, as the
 * `tile`, while the wide matrices stream past it, GROUP columns at a time. A complex column is read
 * as a real one of twice the length. Its tile is twice as wide, for the products with i.
 */

#define LANES (BYTES / (int)sizeof(REAL))
#define STRIP_BYTES (VECTORS * BYTES)
#define HEIGHT (STRIP_BYTES / (int)sizeof(REAL))
#define INLINE static inline __attribute__((always_inline)) TARGET
#define Vector NAME(Vector)

typedef REAL Vector __attribute__((vector_size(BYTES), aligned(1), may_alias));

/* The strip of a column, with zeros to fill up the last vector. */
static TARGET void NAME(copy_strip)(Strip strip, const Column *column, REAL *to) {
    const char *from = column->data + strip.row * column->stride;
    int length = strip.rows * strip.parts;
    if (column->is_packed) {
        memcpy(to, from, length * sizeof(REAL));
    } else {
        for (int i = 0; i < length; i += strip.parts, from += column->stride) {
            to[i + strip.parts - 1] = 0;
            memcpy(to + i, from, sizeof(REAL));
            if (column->parts == 2) memcpy(to + i + 1, from + sizeof(REAL), sizeof(REAL));
        }
    }
    for (int i = length; i % LANES; i++) to[i] = 0;
}

/* tile += X weights, for `count` columns of X and `width` of the tile. */
INLINE void NAME(add_combination)(
    int count, int width, const Vector **X, long vectors, Vector *tile, const REAL *weights,
    const char *ahead
) {
    REAL weight[SHEAF][GROUP];
    EACH(j, width) EACH(i, count) weight[j][i] = weights[j * GROUP + i];
    for (long v = 0; v < vectors; v++) {
        Vector z[SHEAF];
        __builtin_prefetch(ahead + v * BYTES);
        EACH(j, width) z[j] = tile[j * VECTORS + v];
        EACH(i, count) {
            Vector x = X[i][v];
            KEEP_IN_REGISTER(x);
            EACH(j, width) z[j] += weight[j][i] * x;
        }
        EACH(j, width) tile[j * VECTORS + v] = z[j];
    }
}

/* sums += Xᵀ tile, likewise. The lanes of each sum are added up at the end of the slab. */
INLINE void NAME(add_products)(
    int count, int width, const Vector **X, long vectors, Vector *tile, Vector *sums,
    const char *ahead
) {
    Vector sum[SHEAF][GROUP];
    EACH(j, width) EACH(i, count) sum[j][i] = (Vector){0};
    for (long v = 0; v < vectors; v++) {
        Vector z[SHEAF];
        __builtin_prefetch(ahead + v * BYTES);
        EACH(j, width) z[j] = tile[j * VECTORS + v];
        EACH(i, count) {
            Vector x = X[i][v];
            KEEP_IN_REGISTER(x);
            EACH(j, width) sum[j][i] += z[j] * x;
        }
    }
    EACH(j, width) EACH(i, count) sums[j * GROUP + i] += sum[j][i];
}

/* Pass the inputs by the tile to combine them into it, or the others to multiply them with it. */
INLINE void NAME(stream)(const Sweep *job, Strip strip, Vector *tile, Vector *sums, bool combines) {
    static const Vector zeros[VECTORS];
    Vector copies[GROUP][VECTORS];
    int first = combines ? 0 : job->inputs, count = combines ? job->inputs : job->against;
    int length = strip.rows * strip.parts, wide = job->width * strip.parts;
    long vectors = (length + LANES - 1) / LANES;
    for (int group = 0; group < count; group += GROUP) {
        const Vector *X[GROUP];
        const char *ahead[GROUP];
        for (int i = 0; i < GROUP; i++) {
            const Column *column = job->columns + first + group + i;
            ahead[i] = strip_of(job, strip, first + group + i + GROUP);
            if (group + i >= count) {
                X[i] = zeros;
            } else if (column->is_packed && length % LANES == 0) {
                X[i] = (const Vector *)(column->data + strip.row * column->stride);
            } else {
                NAME(copy_strip)(strip, column, (REAL *)copies[i]);
                X[i] = copies[i];
            }
        }
        int mirrored = combines ? 0 : mirrored_columns(job, group), turn = 0;
        for (int j = 0; j < wide; j += SHEAF) {
            if ((j < job->width ? j : j - job->width) + SHEAF <= mirrored) continue;
            size_t at = place(group, j, wide);
            if (combines) {
                UNROLLED(count - group, wide - j, NAME(add_combination), X, vectors,
                         tile + j * VECTORS, (REAL *)job->weights + at, ahead[turn]);
            } else {
                UNROLLED(count - group, wide - j, NAME(add_products), X, vectors,
                         tile + j * VECTORS, sums + at, ahead[turn]);
            }
            turn = turn == GROUP - 1 ? 0 : turn + 1;
        }
    }
}

/* On one slab: Z = inputs @ coefficients, or the inputs themselves; out = Z; and againstᴴ Z. */
static TARGET void NAME(sweep)(void *context, int slab) {
    Sweep *job = context;
    int width = job->width, parts = job->parts, wide = width * parts;
    size_t count = (size_t)(job->against + GROUP) * wide;
    char *memory = calloc(1, BYTES + (size_t)wide * STRIP_BYTES + count * BYTES);
    if (!memory) {
        job->lacks_memory = true;
        return;
    }
    REAL *tile = (REAL *)(memory + BYTES - (uintptr_t)memory % BYTES);
    REAL *twin = tile + width * HEIGHT;
    Vector *sums = (Vector *)(tile + wide * HEIGHT);

    Py_ssize_t stop = slab_start(job->rows, slab + 1);
    for (Strip strip = {slab_start(job->rows, slab), 0, parts}; strip.row < stop;) {
        strip.rows = (int)Py_MIN(stop - strip.row, HEIGHT / parts);
        int length = strip.rows * parts;
        if (job->weights) {
            memset(tile, 0, (size_t)wide * STRIP_BYTES);
            NAME(stream)(job, strip, (Vector *)tile, sums, true);
        }
        for (int j = 0; j < width; j++) {
            REAL *z = tile + j * HEIGHT, *other = twin + j * HEIGHT;
            if (!job->weights) NAME(copy_strip)(strip, job->columns + j, z);
            if (parts == 2 && job->weights) { /* z = X Re c + i X Im c */
                for (int i = 0; i < length; i += 2) z[i] -= other[i + 1], z[i + 1] += other[i];
            }
            if (parts == 2 && job->against) { /* Im xᴴz is the real product of x and −i z. */
                for (int i = 0; i < HEIGHT; i += 2) other[i] = z[i + 1], other[i + 1] = -z[i];
            }
            if (job->out) memcpy(entry(job->out, strip.row, j), z, length * sizeof(REAL));
        }
        NAME(stream)(job, strip, (Vector *)tile, sums, false);
        strip.row += strip.rows;
    }

    double *total = job->totals + (size_t)slab * job->against * wide;
    for (int i = 0; i < job->against; i++) {
        for (int j = 0; j < width; j++) {
            for (int part = 0; part < parts; part++, total++) {
                Vector sum = sums[place(i, j + part * width, wide)];
                *total = 0;
                EACH(lane, LANES) *total += sum[lane];
            }
        }
    }
    free(memory);
}

#include "stacked.h"

#undef LANES
#undef HEIGHT
#undef STRIP_BYTES
#undef INLINE
#undef Vector
#undef REAL
#undef NAME
