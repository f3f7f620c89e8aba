/* The loops for AVX2. portable.c says what each operation does. */
#ifdef __x86_64__
#include <immintrin.h>

#define TARGET __attribute__((target("avx2,fma")))
#define HAS_WORD_REGISTERS
#define LANES 8
#include "vectors.h"

typedef int16_t words __attribute__((vector_size(32)));

INLINE floats widen(const int8_t *from) {
    return _mm256_cvtepi32_ps(_mm256_cvtepi8_epi32(_mm_loadl_epi64((const void *)from)));
}

INLINE words multiply_bytes(words data, words factors) {
    return (words)_mm256_maddubs_epi16((__m256i)data, (__m256i)factors);
}

INLINE words square(words value) { return (words)_mm256_mulhrs_epi16((__m256i)value, (__m256i)value); }

INLINE uint32_t exceeds(words value, words floor) {
    __m256i above = (__m256i)(value > floor);
    return (uint32_t)_mm_movemask_epi8(_mm_packs_epi16(_mm256_castsi256_si128(above), _mm256_extracti128_si256(above, 1)));
}

INLINE int any_reaches(floats values, float level) { return _mm256_movemask_ps((__m256)(values >= level)) != 0; }

INLINE wide lookup(const float *table, wide_ints places) {
    return _mm256_permutevar8x32_ps(load_wide(table), (__m256i)places);
}

enum { NEAR_PLACES = 4 };
INLINE wide lookup_near(const float *table, wide_ints places) {
    return _mm256_permutevar_ps(_mm256_broadcast_ps((const void *)table), (__m256i)places);
}

#include "loops.h"

const Kernels avx2_kernels = {"avx2", correlate, reconstruct, screen_families, confirm};
#endif
