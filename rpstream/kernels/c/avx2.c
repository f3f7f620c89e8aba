/* The loops for AVX2. portable.c says what each operation does. */
#ifdef __x86_64__
#include <immintrin.h>

#define TARGET __attribute__((target("avx2,fma")))
#include "vectors.h"

typedef int16_t words __attribute__((vector_size(32)));
enum { MASK_BITS = 2 };

INLINE floats widen(const int16_t *from) {
    return _mm256_cvtepi32_ps(_mm256_cvtepi16_epi32(_mm_loadu_si128((const void *)from)));
}

INLINE words multiply_bytes(words data, words factors) {
    return (words)_mm256_maddubs_epi16((__m256i)data, (__m256i)factors);
}

INLINE words square(words value) { return (words)_mm256_mulhrs_epi16((__m256i)value, (__m256i)value); }

INLINE uint32_t exceeds(words value, words floor) {
    return (uint32_t)_mm256_movemask_epi8((__m256i)(value > floor)) & 0x55555555;
}

#include "loops.h"

const Kernels avx2_kernels = {"avx2", correlate, reconstruct};
#endif
