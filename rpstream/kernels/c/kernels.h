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
    SERIES_UNIT = 128,  /* and a row's correlation, and its spectrum, of these many */
    SNR_RATE = 1024,    /* samples a second */
    FOLLOWERS = 8,      /* in a block */
    ROWS_IN_LINE = 4,   /* of that block. A scout's rank is a multiple of it. */
    CREST_TAPS = 5,     /* of the filter that interpolates a follower, */
    CREST_PHASES = 3,   /* a quarter of a column back, and a quarter and a half ahead */
    SUSPECT_REACH = 8,  /* samples to each side of a suspect in which its peak is sought */
    NODE_BLOCK = 16,    /* nodes that are stored together */
};

typedef struct {
    float re, im;
} cfloat;

typedef struct {
    size_t groups, length, pitch, stride; /* Only the first `length` bins of a spectrum are used. */
    const int32_t *ranks, *block_counts; /* [group] */
    const float *scales;                 /* [block] */
    const int32_t *block_lags, *block_bins;
    const int8_t *tiles;                 /* [group][row][block][re, im][BLOCK] */
    const cfloat *spectra;               /* [slot][pitch] */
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

typedef struct {
    int32_t follower, column;
    float height; /* over the followers' usual level */
} Suspect;

typedef struct {
    size_t scouts, stride, columns, room, flood_room; /* Only the first `columns` of a row are data. */
    const int32_t *ranks, *family_counts;       /* [scout] */
    const float *gains;                         /* [scout] */
    const float *levels;                        /* [scout][for leaders, for followers, its share half a column off] */
    const int32_t *block_counts;                /* [family] */
    const int32_t *leaders;                     /* [family] the re, im, re_start and im_start of its Multipliers */
    const int8_t *followers;                    /* [block], as leaders.h describes them */
    const cfloat *series;                       /* [row][stride] */
    const cfloat *interpolator;                 /* [CREST_PHASES][CREST_TAPS] */
    Suspect *suspects;                          /* out: [room] */
    float *raised;                              /* out: after a flood, the weakest height that was kept; or 0 */
} Screening;

/* Times count samples from the start of a tail of 2 MARGIN, as in a Reconstruction. confirm.h describes the tables. */
typedef struct {
    size_t groups, pieces, bins, stride, count;
    const int32_t *ranks, *sizes, *node_counts; /* [group] */
    const float *gains, *thresholds;            /* [group] */
    const int16_t *coefficients;                /* [group][template][row][re, im] */
    const int32_t *surrogates;                  /* [group][node / NODE_BLOCK][row][NODE_BLOCK] */
    const int32_t *group_pieces;                /* [group][piece][first bin, count] */
    const int32_t *carrier, *places;            /* [group][piece][bin] */
    const int32_t *bin_counts, *ends;           /* [piece], the longest first; the last lasts a second */
    const float *spectra;                       /* [re, im, the filter's power][piece][bin] */
    const int32_t *templates, *times;           /* [count] the suspects, sorted */
    const cfloat *roots;                        /* [SNR_RATE] */
    const float *interpolator;
    Peak *peaks;                                /* out: [count] */
    float *norms;                               /* out: [count] each peak's template's, squared */
} Confirmation;

/* Each loop returns -1 if it runs out of memory. All but the first otherwise return how many they have found. */
typedef struct {
    const char *name;
    int (*correlate)(const Correlation *);
    ptrdiff_t (*reconstruct)(const Reconstruction *);
    ptrdiff_t (*screen_families)(const Screening *);
    ptrdiff_t (*confirm)(const Confirmation *);
} Kernels;

extern const Kernels portable_kernels;
#ifdef __x86_64__
extern const Kernels avx2_kernels, avx512_kernels;
#endif

#endif
