/* The kinds of job, and what their code has in common for all precisions and processors. */

/* GROUP × SHEAF sums and their operands fill the registers, so module.c sets SHEAF for each kind
 * of vector. A strip of a column has so many VECTORS. */
enum { GROUP = 6, VECTORS = 32, LOWEST_SLAB = 512, HIGHEST_SLAB = 4096 };
enum { DEEPEST_STACKED = 64 }; /* The longest sum in a product of stacked matrices. */

#define EACH(i, count) _Pragma("GCC unroll 16") for (int i = 0; i < (count); i++)
/* function(count, width, ...) with constants for both, so that its sums stay in registers. They are
 * at most GROUP and SHEAF, and the count may be rounded up. */
#define UNROLLED(count, width, function, ...)                          \
    if (width == 1) function(GROUP, 1, __VA_ARGS__);                   \
    else if (SHEAF > 2 && width == 2) function(GROUP, 2, __VA_ARGS__); \
    else if (SHEAF > 3 && width == 3) function(GROUP, 3, __VA_ARGS__); \
    else if (count > 4) function(6, SHEAF, __VA_ARGS__);               \
    else if (count > 2) function(4, SHEAF, __VA_ARGS__);               \
    else function(2, SHEAF, __VA_ARGS__)

/* An entry has one part if it is real, and two if it is complex. */
typedef struct {
    const char *data;
    Py_ssize_t stride;
    int parts;
    bool is_packed; /* It has the parts of the result, and no gaps. */
} Column;

typedef struct {
    Py_ssize_t row;
    int rows, parts;
} Strip;

typedef struct {
    Py_ssize_t rows;
    Column *columns; /* So many `inputs`, and then so many `against`. */
    int inputs, against, width, parts;
    int itself;      /* Where the columns of Z start among those `against` it, or −1. */
    void *weights;   /* The coefficients, if there are any. */
    double *totals;  /* Each slab's share of the Gram matrix. */
    const Py_buffer *out;
    atomic_bool lacks_memory;
} Sweep;

typedef struct {
    Py_ssize_t entries, parts;
    const int32_t *starts, *indices;
    const void *values;
    const Py_buffer *X, *out;
    atomic_bool is_malformed;
} Sparse;

typedef struct {
    const Py_buffer *A, *B, *out;
} Stacked;

/* Slabs do not depend on the number of threads, and so neither does any result. */
static Py_ssize_t slab_height(Py_ssize_t rows) {
    return Py_MAX(LOWEST_SLAB, Py_MIN(HIGHEST_SLAB, (rows + 255) / 256 * 64));
}

static int slab_count(Py_ssize_t rows) {
    return (int)((rows + slab_height(rows) - 1) / slab_height(rows));
}

static Py_ssize_t slab_start(Py_ssize_t rows, int slab) {
    return Py_MIN(rows, slab * slab_height(rows));
}

static inline char *entry(const Py_buffer *matrix, Py_ssize_t i, Py_ssize_t j) {
    return (char *)matrix->buf + i * matrix->strides[0] + j * matrix->strides[1];
}

/* Where entry (i, j) of the weights or sums lies: in the order in which `stream` needs them. */
static inline size_t place(int i, int j, int width) {
    return (size_t)(i - i % GROUP) * width + j * GROUP + i % GROUP;
}

/* The strip of a column. Past the last column come the next strips of the first ones. Strips are
 * fetched early, because the processor cannot foresee the jump from column to column. */
static inline const char *strip_of(const Sweep *job, Strip strip, int column) {
    int count = job->inputs + job->against;
    for (; column >= count; column -= count) strip.row += strip.rows;
    const Column *next = job->columns + column;
    return next->data + Py_MIN(strip.row, job->rows - 1) * next->stride;
}

/* ZᴴZ is Hermitian. For a group of its rows, so many leading columns need not be computed. */
static inline int mirrored_columns(const Sweep *job, int group) {
    bool is_within = Py_MIN(group + GROUP, job->against) <= job->itself + job->width;
    return job->itself >= 0 && is_within ? group - job->itself : 0;
}

/* Whether these rows point only at entries, and those only at rows of X. */
static bool is_within_bounds(const Sparse *job, Py_ssize_t start, Py_ssize_t stop) {
    const int32_t *starts = job->starts;
    uint32_t rows = (uint32_t)Py_MIN(job->X->shape[0], INT32_MAX);
    int outside = starts[start] < 0 || starts[stop] > job->entries;
    for (Py_ssize_t row = start; row < stop; row++) outside |= starts[row] > starts[row + 1];
    if (outside) return false;
    for (int32_t k = starts[start]; k < starts[stop]; k++) {
        outside |= (uint32_t)job->indices[k] >= rows;
    }
    return !outside;
}
