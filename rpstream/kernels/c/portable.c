/* The loops for any processor. This file also defines what the other instruction sets' operations must do. */
#define TARGET
#define LANES 8
#include "vectors.h"

typedef int16_t words __attribute__((vector_size(16)));

INLINE floats widen(const int8_t *from) {
    floats value;
    for (int i = 0; i < 8; i++) value[i] = from[i];
    return value;
}

/* In each word, the two unsigned bytes of `data` times the two signed bytes of `factors`, summed. */
INLINE words multiply_bytes(words data, words factors) {
    typedef uint16_t unsigned_words __attribute__((vector_size(16)));
    unsigned_words bytes = (unsigned_words)data;
    words low = (words)((unsigned_words)factors << 8) >> 8, high = factors >> 8;
    return (words)((bytes & 255) * (unsigned_words)low + (bytes >> 8) * (unsigned_words)high);
}

/* value^2 / 2^15, rounded. */
INLINE words square(words value) {
    for (int i = 0; i < 8; i++) value[i] = (int16_t)((value[i] * value[i] + 16384) >> 15);
    return value;
}

/* Word c sets bit c. */
INLINE uint32_t exceeds(words value, words floor) {
    words bits = (value > floor) & (words){1, 2, 4, 8, 16, 32, 64, 128};
    uint32_t mask = 0;
    for (int i = 0; i < 8; i++) mask |= (uint32_t)bits[i];
    return mask;
}

INLINE int any_reaches(floats values, float level) {
    int found = 0;
    for (int i = 0; i < 8; i++) found |= values[i] >= level;
    return found;
}

/* `table[places[i]]` in lane i, for places below LANES. */
INLINE wide lookup(const float *table, wide_ints places) {
    wide values;
    for (int i = 0; i < LANES; i++) values[i] = table[places[i] & (LANES - 1)];
    return values;
}

/* The same for places below NEAR_PLACES, which some processors look up sooner. */
enum { NEAR_PLACES = LANES };
INLINE wide lookup_near(const float *table, wide_ints places) { return lookup(table, places); }

#include "loops.h"

const Kernels portable_kernels = {"portable", correlate, reconstruct, screen_families, confirm};
