/* Find, in 8-bit arithmetic, the samples at which a template's SNR may pass a level.
 *
 * Every other sample is a column: the vector y of all rows' values at that time. Each column is scaled to length
 * COLUMN_LENGTH, and a template's coefficients q, of length at most 1, by COEFFICIENT_LENGTH. By Cauchy-Schwarz q.y
 * then fits in 16 bits however loud the data are. The level is scaled with the column.
 *
 * The including file defines `words`, a vector of 16-bit integers, and multiply_bytes, square and exceeds on it. */

enum { COLUMNS = sizeof(words) / sizeof(int16_t), UNROLL = 4, BYTE_OFFSET = 128 };

static const float COLUMN_LENGTH = 127;
static const float COEFFICIENT_LENGTH = 89; /* |re| + |im| <= 128, so that no pair of products saturates */
static const float ROUNDING_ERROR = 45;     /* rms of q.y: sqrt((127^2 + 89^2) / 12) */

static const float SCREEN_LOSS = 0.05f;     /* the most energy that a template's screen leaves out */

typedef uint16_t uwords __attribute__((vector_size(sizeof(words))));
typedef int32_t word_pairs __attribute__((vector_size(sizeof(words))));
typedef int16_t eight_words __attribute__((vector_size(16)));

/* The byte pairs that give one coefficient's share of the real and of the imaginary part, each held twice. */
typedef struct {
    int32_t *re, *im;
    uint16_t re_start, im_start; /* cancel BYTE_OFFSET, modulo 2^16 */
} Multipliers;

INLINE ints rounded(floats value) {
    const float shift = 12582912.0f; /* 1.5 * 2^23 leaves the nearest integer in the low bits */
    return ((ints)(value + shift) & 0x7FFFFF) - 0x400000;
}

INLINE void store_words(void *to, ints values) {
    eight_words narrow = __builtin_convertvector(values, eight_words);
    memcpy(to, &narrow, sizeof narrow);
}

INLINE cfloats even_samples(const cfloats *first, const cfloats *second) {
    return (cfloats){SHUFFLE(first->re, second->re, 0, 2, 4, 6, 8, 10, 12, 14),
                     SHUFFLE(first->im, second->im, 0, 2, 4, 6, 8, 10, 12, 14)};
}

/* Of eight columns: what each was multiplied by, and how far its level must be lowered. */
typedef struct {
    floats scale, hidden;
} Columns;

/* `floors` become the scaled level^2. */
TARGET static void set_floors(const Columns *columns, size_t vectors, float level, words *floors) {
    for (size_t column = 0; column < vectors * COLUMNS; column += 8, columns++) {
        floats levels = level + (floats){0};
        /* The last sample's other neighbour belongs to the next stride, so this column must reach further. */
        if (column + 8 == vectors * COLUMNS) levels[7] *= 0.7f;
        floats lowered = levels - columns->hidden, most = 30000 + (floats){0};
        floats height = (floats)((ints)lowered & (lowered > 0)) * columns->scale * COEFFICIENT_LENGTH;
        floats power = (height * height - 9 * ROUNDING_ERROR * ROUNDING_ERROR) / 32768 - 2;
        ints fits = power < most;
        store_words((int16_t *)floors + column, rounded((floats)(((ints)power & fits) | ((ints)most & ~fits))));
    }
}

/* `samples` is [block][row]; `bytes` becomes [vector / UNROLL][row][UNROLL].
 * Only the first `always_used` rows enter every template's screen. */
TARGET static void quantize_columns(const cfloats *samples, size_t rank, size_t always_used, size_t vectors,
                                    words *bytes, Columns *columns) {
    for (size_t column = 0; column < vectors * COLUMNS; column += 8, samples += 2 * rank, columns++) {
        floats squares = {0}, optional = {0}, scale, hidden;
        for (size_t row = 0; row < rank; row++) {
            cfloats y = even_samples(samples + row, samples + rank + row);
            squares += y.re * y.re + y.im * y.im;
            if (row >= always_used) optional += y.re * y.re + y.im * y.im;
        }
        float usual = 4.0f * (float)(rank - always_used) + 20;
        for (int i = 0; i < 8; i++) {
            /* The level allows for noise in the rows left out, but a signal in them could hide more. */
            hidden[i] = sqrtf(SCREEN_LOSS * (optional[i] > usual ? optional[i] - usual : 0));
            scale[i] = COLUMN_LENGTH / sqrtf(squares[i] > 1 ? squares[i] : 1);
        }
        *columns = (Columns){scale, hidden};
        size_t run = UNROLL * COLUMNS;
        int16_t *pairs = (int16_t *)bytes + column / run * run * rank + column % run;
        for (size_t row = 0; row < rank; row++) {
            cfloats y = even_samples(samples + row, samples + rank + row);
            ints re = rounded(y.re * scale) + BYTE_OFFSET, im = rounded(y.im * scale) + BYTE_OFFSET;
            store_words(pairs + row * run, (re & 255) | (im & 255) << 8);
        }
    }
}

INLINE ints byte_pairs(ints low, ints high) {
    uints pair = (uints)((low & 255) | (high & 255) << 8);
    return (ints)(pair | pair << 16);
}

/* `coefficients` may be read up to the next multiple of eight. */
INLINE void quantize_coefficients(const cfloat *coefficients, size_t used, Multipliers *multipliers) {
    ints re_sum = {0}, im_sum = {0};
    for (size_t row = 0; row < used; row += 8) {
        cfloats q = scaled(load_complex(coefficients + row), COEFFICIENT_LENGTH);
        ints kept = (ints){0, 1, 2, 3, 4, 5, 6, 7} < (int32_t)(used - row);
        ints re = rounded(q.re) & kept, im = rounded(q.im) & kept;
        store(multipliers->re + row, (floats)byte_pairs(re, -im));
        store(multipliers->im + row, (floats)byte_pairs(im, re));
        re_sum += re & 0xFFFF;
        im_sum += im & 0xFFFF;
    }
    uint32_t re = 0, im = 0;
    for (int i = 0; i < 8; i++) re += (uint32_t)re_sum[i], im += (uint32_t)im_sum[i];
    multipliers->re_start = (uint16_t)((im - re) * BYTE_OFFSET);
    multipliers->im_start = (uint16_t)(-(im + re) * BYTE_OFFSET);
}

/* Screen one template with its first `used` rows. Each column above its floor sets its bit of `hits`. */
INLINE void screen(const Multipliers *multipliers, size_t used, size_t rank, const words *bytes, const words *floors,
                   size_t vectors, uint32_t *hits) {
    for (size_t first = 0; first < vectors; first += UNROLL, bytes += UNROLL * rank) {
        uwords re[UNROLL], im[UNROLL];
        for (size_t v = 0; v < UNROLL; v++) {
            re[v] = (uwords){0} + multipliers->re_start;
            im[v] = (uwords){0} + multipliers->im_start;
        }
        for (size_t row = 0; row < used; row++) {
            words for_re = (words)((word_pairs){0} + multipliers->re[row]);
            words for_im = (words)((word_pairs){0} + multipliers->im[row]);
            for (size_t v = 0; v < UNROLL; v++) {
                words data = bytes[row * UNROLL + v];
                KEEP_IN_REGISTER(data);
                re[v] += (uwords)multiply_bytes(data, for_re);
                im[v] += (uwords)multiply_bytes(data, for_im);
            }
        }
        uint32_t masks[UNROLL * COLUMNS / 32] = {0};
        for (size_t v = 0; v < UNROLL; v++) {
            words power = (words)((uwords)square((words)re[v]) + (uwords)square((words)im[v]));
            masks[v * COLUMNS / 32] |= exceeds(power, floors[first + v]) << v * COLUMNS % 32;
        }
        for (size_t i = 0; i < UNROLL * COLUMNS / 32; i++) *hits++ = masks[i];
    }
}
