/* Vectors of eight floats, in the compiler's own notation, so that one source serves every instruction set.
 * `wide` ones have LANES floats. The including file defines that, and TARGET, the attribute that selects the set. */
#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "kernels.h"

#define INLINE TARGET static inline __attribute__((always_inline))

/* GCC would load a vector again for its second use, and loads are what limits the loops that mix rows. */
#ifdef HAS_WORD_REGISTERS
#define KEEP_IN_REGISTER(value) __asm__("" : "+v"(value))
#else
#define KEEP_IN_REGISTER(value) (void)0
#endif

typedef float floats __attribute__((vector_size(32)));
typedef int32_t ints __attribute__((vector_size(32)));
typedef uint32_t uints __attribute__((vector_size(32)));

typedef struct {
    floats re, im;
} cfloats;

typedef float wide __attribute__((vector_size(4 * LANES)));
typedef int32_t wide_ints __attribute__((vector_size(4 * LANES)));

typedef struct {
    wide re, im;
} cwide;

#ifdef __clang__
#define SHUFFLE(a, b, ...) __builtin_shufflevector(a, b, __VA_ARGS__)
#define SHUFFLE_WIDE SHUFFLE
#else
#define SHUFFLE(a, b, ...) __builtin_shuffle(a, b, (ints){__VA_ARGS__})
#define SHUFFLE_WIDE(a, b, ...) __builtin_shuffle(a, b, (wide_ints){__VA_ARGS__})
#endif

INLINE floats load(const void *from) {
    floats value;
    memcpy(&value, from, sizeof value);
    return value;
}

INLINE void store(void *to, floats value) { memcpy(to, &value, sizeof value); }

INLINE cfloats load_complex(const cfloat *from) {
    floats a = load(from), b = load(from + 4);
    floats first = SHUFFLE(a, b, 0, 1, 2, 3, 8, 9, 10, 11), second = SHUFFLE(a, b, 4, 5, 6, 7, 12, 13, 14, 15);
    return (cfloats){SHUFFLE(first, second, 0, 2, 8, 10, 4, 6, 12, 14),
                     SHUFFLE(first, second, 1, 3, 9, 11, 5, 7, 13, 15)};
}

INLINE wide load_wide(const void *from) {
    wide value;
    memcpy(&value, from, sizeof value);
    return value;
}

INLINE cfloats scaled(cfloats a, float b) { return (cfloats){a.re * b, a.im * b}; }

INLINE cwide plus(cwide a, cwide b) { return (cwide){a.re + b.re, a.im + b.im}; }
INLINE cwide minus(cwide a, cwide b) { return (cwide){a.re - b.re, a.im - b.im}; }
INLINE cwide times_i(cwide a) { return (cwide){-a.im, a.re}; }
INLINE cwide times_real(cwide a, float b) { return (cwide){a.re * b, a.im * b}; }
INLINE cwide times(cwide a, cwide b) { return (cwide){a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re}; }
INLINE cwide times_one(cwide a, cfloat b) { return (cwide){a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re}; }

/* Both sums at once, as they share their shuffles. */
INLINE cfloat total(cwide z) {
    floats re = load(&z.re), im = load(&z.im);
    for (size_t part = 8; part < LANES; part += 8) re += load((float *)&z.re + part), im += load((float *)&z.im + part);
    floats v = SHUFFLE(re, im, 0, 1, 2, 3, 8, 9, 10, 11) + SHUFFLE(re, im, 4, 5, 6, 7, 12, 13, 14, 15);
    v += SHUFFLE(v, v, 2, 3, 0, 1, 6, 7, 4, 5);
    v += SHUFFLE(v, v, 1, 0, 3, 2, 5, 4, 7, 6);
    return (cfloat){v[0], v[4]};
}

/* `in_order(every_other(from))` is from[0], from[2] and so on. With eight lanes the second step is the slow one, as it
 * crosses the halves of the vector, so it can wait until several have been added up. */
#if LANES == 16
INLINE wide in_order(wide values) { return values; }

INLINE wide every_other(const float *from) {
    return SHUFFLE_WIDE(load_wide(from), load_wide(from + 16), 0, 2, 4, 6, 8, 10, 12, 14, 16, 18, 20, 22, 24, 26, 28, 30);
}

INLINE wide zip_low(wide a, wide b) { return SHUFFLE_WIDE(a, b, 0, 16, 1, 17, 2, 18, 3, 19, 4, 20, 5, 21, 6, 22, 7, 23); }

INLINE wide zip_high(wide a, wide b) {
    return SHUFFLE_WIDE(a, b, 8, 24, 9, 25, 10, 26, 11, 27, 12, 28, 13, 29, 14, 30, 15, 31);
}

INLINE void store_complex(cfloat *to, cwide z) {
    wide low = zip_low(z.re, z.im), high = zip_high(z.re, z.im);
    memcpy(to, &low, sizeof low);
    memcpy(to + 8, &high, sizeof high);
}

INLINE void zip_all(const wide from[16], wide to[16]) {
    for (int i = 0; i < 8; i++) to[2 * i] = zip_low(from[i], from[i + 8]), to[2 * i + 1] = zip_high(from[i], from[i + 8]);
}

INLINE void transpose(wide v[16]) {
    wide other[16];
    zip_all(v, other), zip_all(other, v), zip_all(v, other), zip_all(other, v);
}
#else
INLINE wide in_order(wide values) { return SHUFFLE(values, values, 0, 1, 4, 5, 2, 3, 6, 7); }

INLINE wide every_other(const float *from) { return SHUFFLE(load(from), load(from + 8), 0, 2, 8, 10, 4, 6, 12, 14); }

INLINE void store_complex(cfloat *to, cwide z) {
    floats low = SHUFFLE(z.re, z.im, 0, 8, 1, 9, 4, 12, 5, 13), high = SHUFFLE(z.re, z.im, 2, 10, 3, 11, 6, 14, 7, 15);
    store(to, SHUFFLE(low, high, 0, 1, 2, 3, 8, 9, 10, 11));
    store(to + 4, SHUFFLE(low, high, 4, 5, 6, 7, 12, 13, 14, 15));
}

INLINE void transpose(floats v[8]) {
    floats pairs[8], quads[8];
    for (int i = 0; i < 8; i += 2) {
        pairs[i] = SHUFFLE(v[i], v[i + 1], 0, 8, 1, 9, 4, 12, 5, 13);
        pairs[i + 1] = SHUFFLE(v[i], v[i + 1], 2, 10, 3, 11, 6, 14, 7, 15);
    }
    for (int i = 0; i < 8; i += 4)
        for (int j = 0; j < 2; j++) {
            quads[i + 2 * j] = SHUFFLE(pairs[i + j], pairs[i + j + 2], 0, 1, 8, 9, 4, 5, 12, 13);
            quads[i + 2 * j + 1] = SHUFFLE(pairs[i + j], pairs[i + j + 2], 2, 3, 10, 11, 6, 7, 14, 15);
        }
    for (int i = 0; i < 4; i++) {
        v[i] = SHUFFLE(quads[i], quads[i + 4], 0, 1, 2, 3, 8, 9, 10, 11);
        v[i + 4] = SHUFFLE(quads[i], quads[i + 4], 4, 5, 6, 7, 12, 13, 14, 15);
    }
}
#endif

static inline void *allocate(size_t bytes) { return aligned_alloc(64, (bytes / 64 + 1) * 64); }

/* The next part of a workspace, which begins on a cache line. */
static inline void *take(char **next, size_t bytes) {
    void *part = *next;
    *next = (char *)((uintptr_t)*next + (bytes + 63) / 64 * 64);
    return part;
}

static inline size_t largest(const int32_t *values, size_t count) {
    int32_t most = 0;
    for (size_t i = 0; i < count; i++) most = values[i] > most ? values[i] : most;
    return (size_t)most;
}
