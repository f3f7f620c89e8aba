/* The Python face of the loops: checks every shape and index, then runs a loop without the GIL. */
#define Py_LIMITED_API 0x030B0000
#define PY_SSIZE_T_CLEAN
#include <Python.h>
#include <string.h>

#include "kernels.h"
#include "sections.h"

/* Far above real use, and small enough that no product of sizes overflows. */
enum { MAX_LENGTH = 1 << 16, MAX_RANK = 1 << 14, MAX_COUNT = 1 << 24, MAX_PIECES = 16 };

static const Kernels *available[3];
static size_t available_count;

static void find_kernels(void) {
    available_count = 0;
#ifdef __x86_64__
    int avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
#ifndef EMULATE_AVX512
    if (avx2 && __builtin_cpu_supports("avx512bw") && __builtin_cpu_supports("avx512vl"))
#endif
        available[available_count++] = &avx512_kernels;
    if (avx2) available[available_count++] = &avx2_kernels;
#endif
    available[available_count++] = &portable_kernels;
}

static int refuse(const char *name, const char *cause) {
    PyErr_Format(PyExc_ValueError, "%s: %s", name, cause);
    return 0;
}

static int choose(const char *name, const Kernels **kernels) {
    for (size_t i = 0; i < available_count; i++)
        if (!strcmp(available[i]->name, name)) return *kernels = available[i], 1;
    return refuse(name, "not an instruction set of this processor");
}

static int holds(const Py_buffer *array, const char *name, size_t count, size_t item_size) {
    if ((size_t)array->len != count * item_size) return refuse(name, "wrong size");
    return !count || (uintptr_t)array->buf % 4 == 0 || refuse(name, "not aligned");
}

static int holds_indices(const Py_buffer *array, const char *name, size_t count, int32_t least, size_t limit) {
    if (!holds(array, name, count, sizeof(int32_t))) return 0;
    const int32_t *values = array->buf;
    int outside = 0;
    for (size_t i = 0; i < count; i++) outside |= (values[i] < least) | (values[i] >= (int32_t)limit);
    return !outside || refuse(name, "a value is out of range");
}

/* The sum of a[i] * b[i], or of a[i] alone. */
static size_t dot(const int32_t *a, const int32_t *b, size_t count) {
    size_t sum = 0;
    for (size_t i = 0; i < count; i++) sum += (size_t)a[i] * (size_t)(b ? b[i] : 1);
    return sum;
}

static int is_length(size_t samples, size_t least, size_t unit, const char *name) {
    return (samples >= least && samples <= MAX_LENGTH && samples % unit == 0) || refuse(name, "unsupported length");
}

static int is_stride(size_t samples, const char *name) { return is_length(samples, STRIDE_UNIT, STRIDE_UNIT, name); }

static int is_smooth(size_t length) {
    for (size_t prime = 2; prime <= 5; prime++)
        while (length % prime == 0) length /= prime;
    return length == 1 || refuse("roots", "the length has a prime factor above 5");
}

static PyObject *finish(Py_buffer *arrays, size_t count, int valid, ptrdiff_t result) {
    for (size_t i = 0; i < count; i++) PyBuffer_Release(arrays + i);
    return !valid ? NULL : result < 0 ? PyErr_NoMemory() : PyLong_FromSsize_t(result);
}

static PyObject *py_correlate(PyObject *Py_UNUSED(module), PyObject *args) {
    enum { RANKS, COUNTS, SCALES, LAGS, BINS, TILES, SPECTRA, SLOTS, ROOTS, SERIES, ARRAYS };
    Py_buffer a[ARRAYS];
    const char *name;
    Py_ssize_t stride, pitch;
    if (!PyArg_ParseTuple(args, "snny*y*y*y*y*y*y*y*y*w*", &name, &stride, &pitch, a + RANKS, a + COUNTS, a + SCALES, a
                          + LAGS, a + BINS, a + TILES, a + SPECTRA, a + SLOTS, a + ROOTS, a + SERIES))
        return NULL;
    Correlation job = {
        .groups = a[RANKS].len / sizeof(int32_t), .length = a[ROOTS].len / sizeof(cfloat), .stride = stride,
        .pitch = pitch, .ranks = a[RANKS].buf, .block_counts = a[COUNTS].buf, .scales = a[SCALES].buf,
        .block_lags = a[LAGS].buf, .block_bins = a[BINS].buf, .tiles = a[TILES].buf, .spectra = a[SPECTRA].buf,
        .slots = a[SLOTS].buf, .roots = a[ROOTS].buf, .series = a[SERIES].buf};
    const Kernels *kernels = NULL;
    size_t lags = a[SLOTS].len / sizeof(int32_t);
    int valid = choose(name, &kernels) && is_length(job.stride, SERIES_UNIT, SERIES_UNIT, "stride") &&
                is_length(job.length, STRIDE_UNIT, SERIES_UNIT, "roots") &&
                is_smooth(job.length) && (job.stride <= job.length || refuse("stride", "longer than a spectrum")) &&
                is_stride(job.pitch, "spectra") &&
                (job.length <= job.pitch || refuse("roots", "longer than a spectrum")) &&
                holds(a + ROOTS, "roots", job.length, sizeof(cfloat)) &&
                holds_indices(a + RANKS, "ranks", job.groups, 1, MAX_RANK) &&
                holds_indices(a + COUNTS, "block_counts", job.groups, 0, MAX_COUNT);
    if (valid) {
        size_t blocks = dot(job.block_counts, NULL, job.groups), slots = a[SPECTRA].len / sizeof(cfloat) / job.pitch;
        valid = holds(a + SPECTRA, "spectra", slots * job.pitch, sizeof(cfloat)) &&
                holds_indices(a + SLOTS, "slots", lags, 0, slots) &&
                holds(a + SCALES, "scales", blocks, sizeof(float)) &&
                holds_indices(a + LAGS, "block_lags", blocks, 0, lags) &&
                holds_indices(a + BINS, "block_bins", blocks, 0, job.length / BLOCK) &&
                holds(a + TILES, "tiles", dot(job.ranks, job.block_counts, job.groups), 2 * BLOCK) &&
                holds(a + SERIES, "series", dot(job.ranks, NULL, job.groups) * job.stride, sizeof(cfloat));
    }
    int result = 0;
    if (valid) {
        Py_BEGIN_ALLOW_THREADS result = kernels->correlate(&job);
        Py_END_ALLOW_THREADS
    }
    return finish(a, ARRAYS, valid, result);
}

static PyObject *py_reconstruct(PyObject *Py_UNUSED(module), PyObject *args) {
    enum { THRESHOLDS, RANKS, SIZES, GAINS, LEVELS, USED, COEFFICIENTS, SHAPES, TAIL, SERIES, INTERPOLATOR, BUDGET,
           PEAKS, ARRAYS };
    Py_buffer a[ARRAYS];
    const char *name;
    Py_ssize_t stride;
    if (!PyArg_ParseTuple(args, "sny*y*y*y*y*y*y*y*y*y*y*w*w*", &name, &stride, a + THRESHOLDS, a + RANKS, a + SIZES, a
                          + GAINS, a + LEVELS, a + USED, a + COEFFICIENTS, a + SHAPES, a + TAIL, a + SERIES, a +
                          INTERPOLATOR, a + BUDGET, a + PEAKS))
        return NULL;
    Reconstruction job = {
        .groups = a[RANKS].len / sizeof(int32_t), .stride = stride, .ranks = a[RANKS].buf, .sizes = a[SIZES].buf,
        .gains = a[GAINS].buf, .levels = a[LEVELS].buf, .screen_ranks = a[USED].buf,
        .coefficients = a[COEFFICIENTS].buf, .coefficient_count = a[COEFFICIENTS].len / sizeof(cfloat),
        .autocorrelation = a[SHAPES].buf, .tail = a[TAIL].buf, .series = a[SERIES].buf,
        .interpolator = a[INTERPOLATOR].buf, .thresholds = a[THRESHOLDS].buf, .budget = a[BUDGET].buf,
        .peaks = a[PEAKS].buf};
    const Kernels *kernels = NULL;
    int valid = choose(name, &kernels) && is_stride(job.stride, "stride") &&
                holds_indices(a + RANKS, "ranks", job.groups, 1, MAX_RANK) &&
                holds_indices(a + SIZES, "sizes", job.groups, 1, MAX_COUNT) &&
                holds(a + THRESHOLDS, "thresholds", job.groups, sizeof(float)) &&
                holds(a + GAINS, "gains", job.groups, sizeof(float)) &&
                holds(a + LEVELS, "levels", 2 * job.groups, sizeof(float)) &&
                holds(a + BUDGET, "budget", 1, sizeof(Budget)) &&
                ((uintptr_t)job.budget % sizeof(double) == 0 || refuse("budget", "not aligned")) &&
                holds(a + INTERPOLATOR, "interpolator", PHASES * 2 * TAPS, sizeof(float));
    if (valid) {
        size_t rows = dot(job.ranks, NULL, job.groups), templates = dot(job.sizes, NULL, job.groups);
        valid = (templates < MAX_COUNT || refuse("sizes", "too many templates")) &&
                holds_indices(a + USED, "screen_ranks", templates, 1, MAX_RANK) &&
                holds(a + COEFFICIENTS, "coefficients", dot(job.ranks, job.sizes, job.groups), sizeof(cfloat)) &&
                holds(a + SHAPES, "autocorrelation", templates * CHISQ_LAGS, sizeof(cfloat)) &&
                holds(a + TAIL, "tail", rows * 2 * MARGIN, sizeof(cfloat)) &&
                holds(a + SERIES, "series", rows * job.stride, sizeof(cfloat)) &&
                holds(a + PEAKS, "peaks", templates * (job.stride / PEAK_WINDOW), sizeof(Peak));
    }
    ptrdiff_t result = 0;
    if (valid) {
        Py_BEGIN_ALLOW_THREADS result = kernels->reconstruct(&job);
        Py_END_ALLOW_THREADS
    }
    return finish(a, ARRAYS, valid, result);
}

static int holds_families(const Screening *job, const Py_buffer *leaders, const Py_buffer *followers) {
    size_t numbers = 0, lines = 0, blocks = 0;
    const int32_t *counts = job->block_counts;
    for (size_t scout = 0; scout < job->scouts; counts += job->family_counts[scout++]) {
        size_t rank = job->ranks[scout], own = dot(counts, NULL, job->family_counts[scout]);
        if (rank % ROWS_IN_LINE) return refuse("ranks", "not whole lines");
        numbers += job->family_counts[scout] * (2 * rank + 2), lines += own * (rank / ROWS_IN_LINE + 1), blocks += own;
    }
    return (blocks < MAX_COUNT || refuse("block_counts", "too many followers")) &&
           holds(leaders, "leaders", numbers, sizeof(int32_t)) && holds(followers, "followers", lines, 2 * ROWS_IN_LINE * FOLLOWERS);
}

static PyObject *py_screen_families(PyObject *Py_UNUSED(module), PyObject *args) {
    enum { RANKS, FAMILIES, LEVELS, BLOCKS, LEADERS, FOLLOWING, GAINS, SERIES, INTERPOLATOR, SUSPECTS, RAISED, ARRAYS };
    Py_buffer a[ARRAYS];
    const char *name;
    Py_ssize_t stride, columns, flood_room;
    if (!PyArg_ParseTuple(args, "snnny*y*y*y*y*y*y*y*y*w*w*", &name, &stride, &columns, &flood_room, a + RANKS, a +
                          FAMILIES, a + LEVELS, a + BLOCKS, a + LEADERS, a + FOLLOWING, a + GAINS, a + SERIES, a +
                          INTERPOLATOR, a + SUSPECTS, a + RAISED))
        return NULL;
    Screening job = {
        .scouts = a[RANKS].len / sizeof(int32_t), .stride = stride, .columns = columns, .flood_room = flood_room,
        .raised = a[RAISED].buf, .room = a[SUSPECTS].len / sizeof(Suspect), .ranks = a[RANKS].buf,
        .family_counts = a[FAMILIES].buf, .gains = a[GAINS].buf, .levels = a[LEVELS].buf,
        .block_counts = a[BLOCKS].buf, .leaders = a[LEADERS].buf, .followers = a[FOLLOWING].buf,
        .series = a[SERIES].buf, .interpolator = a[INTERPOLATOR].buf, .suspects = a[SUSPECTS].buf};
    const Kernels *kernels = NULL;
    int valid = choose(name, &kernels) && is_stride(job.stride, "stride") &&
                (job.columns - 1 < job.stride || refuse("columns", "out of range")) &&
                (job.flood_room - 1 < job.room || refuse("flood_room", "out of range")) &&
                holds(a + RAISED, "raised", 1, sizeof(float)) &&
                holds(a + SUSPECTS, "suspects", job.room, sizeof(Suspect)) &&
                holds_indices(a + RANKS, "ranks", job.scouts, 1, MAX_RANK) &&
                holds_indices(a + FAMILIES, "family_counts", job.scouts, 1, MAX_COUNT) &&
                holds(a + GAINS, "gains", job.scouts, sizeof(float)) &&
                holds(a + LEVELS, "levels", 3 * job.scouts, sizeof(float)) &&
                holds(a + INTERPOLATOR, "interpolator", CREST_PHASES * CREST_TAPS, sizeof(cfloat)) &&
                holds(a + SERIES, "series", dot(job.ranks, NULL, job.scouts) * job.stride, sizeof(cfloat));
    if (valid) {
        size_t families = dot(job.family_counts, NULL, job.scouts);
        valid = holds_indices(a + BLOCKS, "block_counts", families, 1, MAX_COUNT) &&
                holds_families(&job, a + LEADERS, a + FOLLOWING);
    }
    ptrdiff_t result = 0;
    if (valid) {
        Py_BEGIN_ALLOW_THREADS result = kernels->screen_families(&job);
        Py_END_ALLOW_THREADS
    }
    return finish(a, ARRAYS, valid, result);
}

static int holds_pieces(const Confirmation *job, const Py_buffer *carrier, const Py_buffer *places) {
    size_t points = 0;
    for (size_t i = 0; i < job->groups * job->pieces; i++) {
        int32_t first = job->group_pieces[2 * i], count = job->group_pieces[2 * i + 1];
        if (count % NODE_BLOCK || first + count > job->bin_counts[i % job->pieces]) return refuse("pieces", "out of range");
        points += count;
    }
    for (size_t group = 0; group < job->groups; group++)
        if (job->node_counts[group] % NODE_BLOCK) return refuse("node_counts", "not whole blocks");
    return holds(carrier, "carrier", points, sizeof(int32_t)) && holds(places, "places", points, sizeof(int32_t));
}

static int rises(const int32_t *values, size_t count, const char *name) {
    for (size_t i = 1; i < count; i++)
        if (values[i] < values[i - 1]) return refuse(name, "not sorted");
    return 1;
}

static PyObject *py_confirm(PyObject *Py_UNUSED(module), PyObject *args) {
    enum { RANKS, SIZES, NODES, COEFFICIENTS, SURROGATES, PIECES, CARRIER, PLACES, GAINS, THRESHOLDS, BINS, ENDS, SPECTRA,
           TEMPLATES, TIMES, ROOTS, INTERPOLATOR, PEAKS, NORMS, ARRAYS };
    Py_buffer a[ARRAYS];
    const char *name;
    Py_ssize_t stride;
    if (!PyArg_ParseTuple(args, "sny*y*y*y*y*y*y*y*y*y*y*y*y*y*y*y*y*w*w*", &name, &stride, a + RANKS, a + SIZES, a +
                          NODES, a + COEFFICIENTS, a + SURROGATES, a + PIECES, a + CARRIER, a + PLACES, a + GAINS, a +
                          THRESHOLDS, a + BINS, a + ENDS, a + SPECTRA, a + TEMPLATES, a + TIMES, a + ROOTS, a +
                          INTERPOLATOR, a + PEAKS, a + NORMS))
        return NULL;
    Confirmation job = {
        .groups = a[RANKS].len / sizeof(int32_t), .pieces = a[BINS].len / sizeof(int32_t), .stride = stride,
        .bins = a[SPECTRA].len / sizeof(float) / 3, .count = a[TEMPLATES].len / sizeof(int32_t),
        .ranks = a[RANKS].buf, .sizes = a[SIZES].buf, .node_counts = a[NODES].buf, .gains = a[GAINS].buf,
        .thresholds = a[THRESHOLDS].buf, .coefficients = a[COEFFICIENTS].buf, .surrogates = a[SURROGATES].buf,
        .group_pieces = a[PIECES].buf, .carrier = a[CARRIER].buf, .places = a[PLACES].buf, .bin_counts = a[BINS].buf,
        .ends = a[ENDS].buf, .spectra = a[SPECTRA].buf, .templates = a[TEMPLATES].buf, .times = a[TIMES].buf,
        .roots = a[ROOTS].buf, .interpolator = a[INTERPOLATOR].buf, .peaks = a[PEAKS].buf, .norms = a[NORMS].buf};
    const Kernels *kernels = NULL;
    int valid = choose(name, &kernels) && is_stride(job.stride, "stride") &&
                (job.pieces - 1 < MAX_PIECES || refuse("bin_counts", "wrong size")) &&
                holds_indices(a + RANKS, "ranks", job.groups, 1, MAX_RANK) &&
                holds_indices(a + SIZES, "sizes", job.groups, 1, MAX_COUNT) &&
                holds_indices(a + NODES, "node_counts", job.groups, 1, MAX_LENGTH) &&
                holds_indices(a + BINS, "bin_counts", job.pieces, 0, MAX_COUNT) &&
                holds_indices(a + PIECES, "pieces", 2 * job.groups * job.pieces, 0, MAX_COUNT) &&
                holds_indices(a + TIMES, "times", job.count, 0, 2 * MAX_LENGTH) &&
                holds(a + GAINS, "gains", job.groups, sizeof(float)) &&
                holds(a + THRESHOLDS, "thresholds", job.groups, sizeof(float)) &&
                holds(a + ENDS, "ends", job.pieces, sizeof(int32_t)) &&
                holds(a + ROOTS, "roots", SNR_RATE, sizeof(cfloat)) &&
                holds(a + INTERPOLATOR, "interpolator", PHASES * 2 * TAPS, sizeof(float)) &&
                holds(a + PEAKS, "peaks", job.count, sizeof(Peak)) && holds(a + NORMS, "norms", job.count, sizeof(float));
    if (valid) {
        size_t templates = dot(job.sizes, NULL, job.groups);
        valid = (templates < MAX_COUNT || refuse("sizes", "too many templates")) &&
                holds_indices(a + TEMPLATES, "templates", job.count, 0, templates) &&
                rises(job.templates, job.count, "templates") &&
                holds(a + SPECTRA, "spectra", 3 * dot(job.bin_counts, NULL, job.pieces), sizeof(float)) &&
                holds(a + COEFFICIENTS, "coefficients", dot(job.ranks, job.sizes, job.groups), 2 * sizeof(int16_t)) &&
                holds(a + SURROGATES, "surrogates", dot(job.ranks, job.node_counts, job.groups), sizeof(int32_t)) &&
                holds_pieces(&job, a + CARRIER, a + PLACES);
    }
    ptrdiff_t result = 0;
    if (valid) {
        Py_BEGIN_ALLOW_THREADS result = kernels->confirm(&job);
        Py_END_ALLOW_THREADS
    }
    return finish(a, ARRAYS, valid, result);
}

static int holds_doubles(const Py_buffer *array, const char *name, size_t count) {
    return holds(array, name, count, sizeof(double)) &&
           (!count || (uintptr_t)array->buf % sizeof(double) == 0 || refuse(name, "not aligned"));
}

static PyObject *py_filter_sections(PyObject *Py_UNUSED(module), PyObject *args) {
    enum { SECTIONS, STATES, SAMPLES, ARRAYS };
    Py_buffer a[ARRAYS];
    if (!PyArg_ParseTuple(args, "y*w*w*", a + SECTIONS, a + STATES, a + SAMPLES)) return NULL;
    size_t sections = a[SECTIONS].len / sizeof(Section) / SECTIONS_AT_ONCE * SECTIONS_AT_ONCE;
    size_t count = a[SAMPLES].len / sizeof(double);
    int valid = holds_doubles(a + SECTIONS, "sections", sections * sizeof(Section) / sizeof(double)) &&
                holds_doubles(a + STATES, "states", 2 * sections) && holds_doubles(a + SAMPLES, "samples", count);
    if (valid) {
        const Section *first = a[SECTIONS].buf;
        double (*states)[2] = a[STATES].buf;
        Py_BEGIN_ALLOW_THREADS
        for (size_t i = 0; i < sections; i += SECTIONS_AT_ONCE)
            filter_some_sections(first + i, states + i, a[SAMPLES].buf, count);
        Py_END_ALLOW_THREADS
    }
    return finish(a, ARRAYS, valid, 0);
}

static PyObject *py_instruction_sets(PyObject *Py_UNUSED(module), PyObject *Py_UNUSED(args)) {
    PyObject *names = PyTuple_New((Py_ssize_t)available_count);
    for (size_t i = 0; names && i < available_count; i++) {
        PyObject *name = PyUnicode_FromString(available[i]->name);
        if (!name || PyTuple_SetItem(names, (Py_ssize_t)i, name)) Py_CLEAR(names);
    }
    return names;
}

static PyMethodDef methods[] = {
    {"correlate", py_correlate, METH_VARARGS, "See rpstream.kernels.correlation."},
    {"reconstruct", py_reconstruct, METH_VARARGS, "See rpstream.kernels.reconstruction."},
    {"screen_families", py_screen_families, METH_VARARGS, "See rpstream.kernels.screening."},
    {"confirm", py_confirm, METH_VARARGS, "See rpstream.kernels.confirmation."},
    {"filter_sections", py_filter_sections, METH_VARARGS, "See rpstream.kernels.sections."},
    {"instruction_sets", py_instruction_sets, METH_NOARGS, "Those that this processor has, fastest first."},
    {0},
};

static struct PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "_loops", .m_methods = methods};

PyMODINIT_FUNC PyInit__loops(void) {
    find_kernels();
    return PyModule_Create(&definition);
}
