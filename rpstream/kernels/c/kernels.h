/* The jobs that the hot loops take. module.c checks every shape and index before a loop sees it. */
#ifndef RPSTREAM_KERNELS_H
#define RPSTREAM_KERNELS_H

#include <stddef.h>
#include <stdint.h>

enum {
    BLOCK = 8,          /* frequency bins in a block of a tile, and floats in a vector */
    TAPS = 32,          /* of the interpolating filter */
    PHASES = 32,        /* positions between two samples at which a series can be interpolated */
    CHISQ_LAGS = 23,    /* on each side of a peak */
    CHISQ_STEP = 2,     /* samples between those lags */
    MARGIN = CHISQ_LAGS * CHISQ_STEP + TAPS / 2 + 2, /* samples needed around a peak, whose summit may be 2 off */
    PEAK_WINDOW = 32,   /* a peak is the highest summit this many samples to each side */
    STRIDE_UNIT = 256,  /* a stride is a whole number of these many samples */
};

typedef struct {
    float re, im;
} cfloat;

typedef struct {
    size_t groups, length, stride;
    const int32_t *ranks, *block_counts; /* [group] */
    const float *scales;                 /* [block] */
    const int32_t *block_lags, *block_bins;
    const int8_t *tiles;                 /* [group][row][block][re, im][BLOCK] */
    const cfloat *spectra;               /* [slot][length] */
    const int32_t *slots;                /* [lag] */
    const cfloat *roots;                 /* [length] exp(2 pi i n / length) */
    cfloat *series;                      /* out: [row][stride] */
} Correlation;

typedef struct {
    int32_t template_index, position; /* position counts 1/PHASES of a sample from the start of the tail */
    cfloat snr;
    float chisq;
} Peak;

/* `spare` is each template's share of a stride's budget. reconstruct.h says how it bounds the work. The others add up
 * the templates whose threshold was raised, and keep the highest such threshold. */
typedef struct {
    double spare, templates, threshold;
} Budget;

typedef struct {
    size_t groups, stride, coefficient_count;
    const int32_t *ranks, *sizes;  /* [group] */
    const float *gains;            /* [group] */
    const float *levels;           /* [group][for every other sample, for every sample] at its threshold */
    const int32_t *screen_ranks;   /* [template] the leading rows that hold all but SCREEN_LOSS of it */
    const cfloat *coefficients;    /* [group][template][row] */
    const cfloat *autocorrelation; /* [template][CHISQ_LAGS] */
    const cfloat *tail;            /* [row][2 MARGIN] */
    const cfloat *series;          /* [row][stride] */
    const float *interpolator;     /* [PHASES][re, im][TAPS] */
    const float *thresholds;       /* [group] */
    Budget *budget;                /* in and out */
    Peak *peaks;                   /* out: room for every peak that PEAK_WINDOW allows */
} Reconstruction;

/* Each loop returns -1 if it runs out of memory; reconstruct otherwise returns the number of peaks. */
typedef struct {
    const char *name;
    int (*correlate)(const Correlation *);
    ptrdiff_t (*reconstruct)(const Reconstruction *);
} Kernels;

extern const Kernels portable_kernels;
#ifdef __x86_64__
extern const Kernels avx2_kernels, avx512_kernels;
#endif

#endif
