/* portabug_numpy._compiled: products of tall, narrow matrices. _compiled.pyi has the interface.
 *
 * This file checks the arguments and picks the vector code. It needs GCC or Clang.
 */

#define Py_LIMITED_API 0x030B0000
#include <Python.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#include "team.h"
#include "jobs.h"

#define BYTES 16
#define SHEAF 2
#define TARGET
#define KEEP_IN_REGISTER(vector)
#define REAL float
#define NAME(name) name##_float_portable
#include "products.h"
#define REAL double
#define NAME(name) name##_double_portable
#include "products.h"

#ifdef __x86_64__
/* The compiler would load the vector again for each use. */
#undef KEEP_IN_REGISTER
#define KEEP_IN_REGISTER(vector) __asm__("" : "+v"(vector))

#undef BYTES
#undef TARGET
#define BYTES 32
#define TARGET __attribute__((target("avx2,fma")))
#define REAL float
#define NAME(name) name##_float_avx2
#include "products.h"
#define REAL double
#define NAME(name) name##_double_avx2
#include "products.h"

#undef BYTES
#undef SHEAF
#undef TARGET
#define BYTES 64
#define SHEAF 4
#define TARGET __attribute__((target("avx512f")))
#define REAL float
#define NAME(name) name##_float_avx512
#include "products.h"
#define REAL double
#define NAME(name) name##_double_avx512
#include "products.h"
#endif

#define REAL float
#define NAME(name) name##_float
#include "sparse.h"
#define REAL double
#define NAME(name) name##_double
#include "sparse.h"

#define BOTH(work, name) {work##_float_##name, work##_double_##name}
#define VARIANT(name) {#name, BOTH(sweep, name), BOTH(stacked, name)}
static const struct {
    const char *name;
    Work *sweep[2], *stacked[2]; /* In single and in double precision. */
} VARIANTS[] = {
    VARIANT(portable),
#ifdef __x86_64__
    VARIANT(avx2),
    VARIANT(avx512),
#endif
};

static int usable_variants(void) {
#ifdef __x86_64__
    __builtin_cpu_init();
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) {
        return __builtin_cpu_supports("avx512f") ? 3 : 2;
    }
#endif
    return 1;
}

enum { READ = PyBUF_RECORDS_RO, WRITE = PyBUF_RECORDS };

/* The arrays that a call has opened. After a failure, further ones are not opened. */
typedef struct {
    Py_buffer *all;
    int count;
    bool failed;
} Views;

static Py_buffer *opened(Views *views, PyObject *array, int ndim, int flags) {
    Py_buffer *view = views->all + views->count;
    views->failed = views->failed || PyObject_GetBuffer(array, view, flags) < 0;
    if (views->failed) return NULL;
    views->count++;
    views->failed = view->ndim != ndim;
    return view;
}

static PyObject *closed(Views *views, bool is_done) {
    while (views->count) PyBuffer_Release(views->all + --views->count);
    return PyErr_Occurred() ? NULL : PyBool_FromLong(is_done);
}

/* 1 or 2 for real or complex entries of that precision, which is 'f' or 'd'. Otherwise 0. */
static int parts_of(const Py_buffer *view, char precision) {
    int is_complex = view->format[0] == 'Z';
    const char *rest = view->format + is_complex;
    return rest[0] == precision && !rest[1] ? 1 + is_complex : 0;
}

static char precision_of(const Py_buffer *view) { return parts_of(view, 'f') ? 'f' : 'd'; }

static bool has_form(const Py_buffer *view, Py_ssize_t rows, Py_ssize_t columns, int parts,
                     char precision) {
    return view->shape[0] == rows && view->shape[1] == columns
        && parts_of(view, precision) == parts;
}

static bool is_packed(const Py_buffer *view) {
    return view->shape[0] < 2 || view->strides[0] == view->itemsize;
}

/* The arrays of a sweep. `blocks` are so many `inputs`, and then the others up to `count`. */
typedef struct {
    const Py_buffer *blocks, *coefficients, *out, *gram;
    int inputs, count;
} Operands;

/* Fill in the sizes of the job, and tell whether the arrays fit together. */
static bool planned(Sweep *job, Operands given) {
    char precision = precision_of(given.blocks);
    Py_ssize_t rows = given.blocks->shape[0], widths[2] = {0, 0};
    int parts = given.out ? parts_of(given.out, precision) : parts_of(given.gram, 'd');
    for (int i = 0; i < given.count; i++) {
        int own = parts_of(given.blocks + i, precision);
        if (!own || own > parts || given.blocks[i].shape[0] != rows) return false;
        widths[i >= given.inputs] += given.blocks[i].shape[1];
    }
    Py_ssize_t width = given.coefficients ? given.coefficients->shape[1] : widths[0];
    if (!rows || !widths[0] || !width || widths[0] + widths[1] + width > 1 << 14) return false;
    job->inputs = (int)widths[0], job->against = (int)widths[1], job->width = (int)width;
    job->rows = rows, job->parts = parts, job->out = given.out;
    return (!given.coefficients || has_form(given.coefficients, widths[0], width, parts, precision))
        && (!job->out || (has_form(job->out, rows, width, parts, precision) && is_packed(job->out)))
        && (given.gram ? has_form(given.gram, widths[1], width, parts, 'd') : !widths[1]);
}

/* Whether Z is the columns of the block from j on. */
static bool starts_at(const Py_buffer *Z, const Py_buffer *block, Py_ssize_t j) {
    return entry(block, 0, j) == Z->buf && j + Z->shape[1] <= block->shape[1]
        && block->itemsize == Z->itemsize && block->strides[0] == Z->strides[0]
        && block->strides[1] == Z->strides[1];
}

static void list_operands(Sweep *job, Operands given) {
    char precision = precision_of(given.blocks);
    Column *column = job->columns;
    const Py_buffer *Z = given.coefficients ? given.out : given.inputs == 1 ? given.blocks : NULL;
    job->itself = -1;
    for (const Py_buffer *block = given.blocks; block < given.blocks + given.count; block++) {
        int parts = parts_of(block, precision);
        bool packed = parts == job->parts && is_packed(block);
        for (Py_ssize_t j = 0; j < block->shape[1]; j++) {
            int index = (int)(column - job->columns) - job->inputs;
            if (Z && index >= 0 && starts_at(Z, block, j)) job->itself = index;
            *column++ = (Column){entry(block, 0, j), block->strides[0], parts, packed};
        }
    }
    for (int i = 0; given.coefficients && i < job->inputs; i++) {
        for (int j = 0; j < job->width; j++) {
            for (int part = 0; part < job->parts; part++) {
                size_t at = place(i, j + part * job->width, job->width * job->parts);
                void *value = entry(given.coefficients, i, j);
                if (precision == 'd') ((double *)job->weights)[at] = ((double *)value)[part];
                if (precision == 'f') ((float *)job->weights)[at] = ((float *)value)[part];
            }
        }
    }
}

static void add_up(const Sweep *job, int slabs, double *gram) {
    size_t width = job->width, parts = job->parts, size = job->against * width * parts;
    memcpy(gram, job->totals, size * sizeof(double));
    for (int slab = 1; slab < slabs; slab++) {
        for (size_t i = 0; i < size; i++) gram[i] += job->totals[slab * size + i];
    }
    for (size_t i = 0; job->itself >= 0 && i < width; i++) {
        for (size_t j = 0; j < i; j++) {
            double *lower = gram + ((job->itself + i) * width + j) * parts;
            double *upper = gram + ((job->itself + j) * width + i) * parts;
            lower[0] = upper[0];
            if (parts == 2) lower[1] = -upper[1];
        }
    }
}

static bool swept(Sweep *job, Operands given, int variant, int threads) {
    int slabs = slab_count(job->rows);
    size_t wide = (size_t)job->width * job->parts, size = job->against * wide;
    job->columns = malloc((job->inputs + job->against) * sizeof(Column));
    job->totals = malloc((slabs * size + 1) * sizeof(double));
    if (given.coefficients) job->weights = calloc((job->inputs + GROUP) * wide, sizeof(double));
    job->lacks_memory = !job->columns || !job->totals || (given.coefficients && !job->weights);
    if (!job->lacks_memory) {
        list_operands(job, given);
        Py_BEGIN_ALLOW_THREADS
        share(VARIANTS[variant].sweep[precision_of(given.blocks) == 'd'], job, slabs, threads);
        Py_END_ALLOW_THREADS
    }
    if (!job->lacks_memory && given.gram) add_up(job, slabs, given.gram->buf);
    free(job->columns), free(job->totals), free(job->weights);
    return !job->lacks_memory || PyErr_NoMemory();
}

static PyObject *sweep(PyObject *module, PyObject *arguments) {
    PyObject *blocks, *coefficients, *out, *against, *gram;
    int variant, threads;
    if (!PyArg_ParseTuple(arguments, "O!OOO!Oii", &PyTuple_Type, &blocks, &coefficients, &out,
                          &PyTuple_Type, &against, &gram, &variant, &threads)) {
        return NULL;
    }
    int inputs = (int)PyTuple_Size(blocks), count = inputs + (int)PyTuple_Size(against);
    if (variant < 0 || variant >= usable_variants() || !inputs || (out == Py_None && gram == out)) {
        return PyErr_Format(PyExc_ValueError, "sweep needs a usable variant, blocks and a result");
    }
    Views views = {malloc((count + 3) * sizeof(Py_buffer)), 0, false};
    if (!views.all) return PyErr_NoMemory();
    for (int i = 0; i < count; i++) {
        PyObject *list = i < inputs ? blocks : against;
        opened(&views, PyTuple_GetItem(list, i < inputs ? i : i - inputs), 2, READ);
    }
    Operands given = {views.all, NULL, NULL, NULL, inputs, count};
    if (coefficients != Py_None) given.coefficients = opened(&views, coefficients, 2, READ);
    if (out != Py_None) given.out = opened(&views, out, 2, WRITE);
    if (gram != Py_None) given.gram = opened(&views, gram, 2, WRITE | PyBUF_C_CONTIGUOUS);
    Sweep job = {0};
    bool is_done = !views.failed && planned(&job, given) && swept(&job, given, variant, threads);
    PyObject *result = closed(&views, is_done);
    free(views.all);
    return result;
}

static PyObject *sparse_product(PyObject *module, PyObject *arguments) {
    PyObject *arrays[5];
    int threads;
    if (!PyArg_ParseTuple(arguments, "OOOOOi", arrays, arrays + 1, arrays + 2, arrays + 3,
                          arrays + 4, &threads)) {
        return NULL;
    }
    Py_buffer all[5], *starts = all, *indices = all + 1, *values = all + 2;
    Py_buffer *X = all + 3, *out = all + 4;
    Views views = {all, 0, false};
    for (int i = 0; i < 5; i++) opened(&views, arrays[i], i < 3 ? 1 : 2, i < 4 ? READ : WRITE);
    if (views.failed) return closed(&views, false);
    char precision = precision_of(values);
    Sparse job = {Py_MIN(indices->shape[0], values->shape[0]), parts_of(X, precision),
                  starts->buf, indices->buf, values->buf, X, out, false};
    bool fits = parts_of(starts, 'i') == 1 && parts_of(indices, 'i') == 1
        && parts_of(values, precision) == 1 && job.parts
        && is_packed(starts) && is_packed(indices) && is_packed(values) && is_packed(out)
        && has_form(out, starts->shape[0] - 1, X->shape[1], (int)job.parts, precision);
    if (fits) {
        Work *work = precision == 'd' ? sparse_double : sparse_float;
        Py_BEGIN_ALLOW_THREADS
        share(work, &job, slab_count(out->shape[0]), threads);
        Py_END_ALLOW_THREADS
    }
    return closed(&views, fits && !job.is_malformed);
}

static bool has_packed_matrices(const Py_buffer *stack, char precision) {
    return parts_of(stack, precision) == 1 && stack->strides[2] == stack->itemsize
        && stack->strides[1] == stack->shape[2] * stack->itemsize;
}

static PyObject *stacked_product(PyObject *module, PyObject *arguments) {
    PyObject *arrays[3];
    int variant, threads;
    if (!PyArg_ParseTuple(arguments, "OOOii", arrays, arrays + 1, arrays + 2, &variant, &threads)) {
        return NULL;
    }
    Py_buffer all[3], *A = all, *B = all + 1, *out = all + 2;
    Views views = {all, 0, false};
    for (int i = 0; i < 2; i++) opened(&views, arrays[i], 3, READ);
    opened(&views, arrays[2], 3, WRITE | PyBUF_C_CONTIGUOUS);
    if (views.failed) return closed(&views, false);
    char precision = precision_of(out);
    Py_ssize_t count = out->shape[0];
    bool fits = 0 <= variant && variant < usable_variants() && parts_of(out, precision) == 1
        && has_packed_matrices(A, precision) && has_packed_matrices(B, precision)
        && A->shape[0] == count && B->shape[0] == count && count <= INT32_MAX
        && A->shape[1] == out->shape[1] && B->shape[2] == out->shape[2]
        && A->shape[2] == B->shape[1] && A->shape[2] <= DEEPEST_STACKED;
    if (fits) {
        Stacked job = {A, B, out};
        Py_BEGIN_ALLOW_THREADS
        share(VARIANTS[variant].stacked[precision == 'd'], &job, (int)count, threads);
        Py_END_ALLOW_THREADS
    }
    return closed(&views, fits);
}

static PyObject *variants(PyObject *module, PyObject *unused) {
    PyObject *names = PyList_New(usable_variants());
    for (int i = 0; names && i < usable_variants(); i++) {
        PyList_SetItem(names, i, PyUnicode_FromString(VARIANTS[i].name));
    }
    return names;
}

static PyMethodDef functions[] = {
    {"sweep", sweep, METH_VARARGS, NULL},
    {"sparse_product", sparse_product, METH_VARARGS, NULL},
    {"stacked_product", stacked_product, METH_VARARGS, NULL},
    {"variants", variants, METH_NOARGS, NULL},
    {NULL},
};
static PyModuleDef definition = {PyModuleDef_HEAD_INIT, "_compiled", NULL, 0, functions};

static void prepare_threads(void) {
    start_team();
    pthread_atfork(NULL, NULL, start_team);
}

PyMODINIT_FUNC PyInit__compiled(void) {
    static pthread_once_t once = PTHREAD_ONCE_INIT;
    pthread_once(&once, prepare_threads);
    return PyModuleDef_Init(&definition);
}
