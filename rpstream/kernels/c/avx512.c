/* The loops for AVX-512, which doubles the width of the screen and the FFT. portable.c says what each operation does. */
#ifdef __x86_64__
#ifdef EMULATE_AVX512 /* for testing on a processor that lacks it; needs the SIMDe headers */
#define SIMDE_ENABLE_NATIVE_ALIASES
#include <simde/x86/avx512.h>
#define TARGET
#else
#include <immintrin.h>
#define TARGET __attribute__((target("avx2,fma,avx512f,avx512vl,avx512bw")))
#define HAS_WORD_REGISTERS
#endif
#define LANES 16
#include "vectors.h"

typedef int16_t words __attribute__((vector_size(64)));

INLINE floats widen(const int8_t *from) {
    return _mm256_cvtepi32_ps(_mm256_cvtepi8_epi32(_mm_loadl_epi64((const void *)from)));
}

INLINE words multiply_bytes(words data, words factors) {
    return (words)_mm512_maddubs_epi16((__m512i)data, (__m512i)factors);
}

INLINE words square(words value) { return (words)_mm512_mulhrs_epi16((__m512i)value, (__m512i)value); }

INLINE uint32_t exceeds(words value, words floor) { return ~_mm512_cmpge_epi16_mask((__m512i)floor, (__m512i)value); }

INLINE int any_reaches(floats values, float level) {
    return _mm256_movemask_ps((__m256)(values >= level)) != 0;
}

INLINE wide lookup(const float *table, wide_ints places) {
    return _mm512_permutexvar_ps((__m512i)places, load_wide(table));
}

enum { NEAR_PLACES = LANES };
INLINE wide lookup_near(const float *table, wide_ints places) { return lookup(table, places); }

#include "loops.h"

const Kernels avx512_kernels = {"avx512", correlate, reconstruct, screen_families, confirm};
#endif
