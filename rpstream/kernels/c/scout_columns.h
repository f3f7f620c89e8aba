/* One scout's correlations as bytes, scaled as in screen.h, and the levels that its filters must pass in each column. */

/* In a column that holds more than noise and one peak, the rows that a filter lacks may hide more. These shares of the
 * two levels are the allowance for that, which then grows with the spread of what is hidden. What a follower lacks is
 * taken to be as loud as the rows. What a leader lacks lies among them, and a signal may have filled only a few. */
static const float LEADER_ALLOWANCE = 0.45f, FOLLOWER_ALLOWANCE = 0.11f, LEAST_FOLLOWER_SHARE = 0.5f;
static const float PEAK_ENERGY = 32, FILLED_QUADRATURES = 8, MOST_CONCENTRATION = 2;

/* A flood raises the leaders' level by up to so much more than the followers'. Following hits is most of its work. */
static const float FLOOD_HASTE = 1.1f;

enum { FAMILY_BATCH = 16, COLUMN_BATCH = 64 };

typedef struct {
    size_t rank, vectors;
    words *bytes, *leader_floors;  /* as in screen.h */
    uint64_t *pairs;               /* [column][row / ROWS_IN_LINE][2] each row's bytes re, -im, and its bytes im, re */
    float *scales, *excesses;      /* [column] the latter in energy, over noise and one peak */
    float *levels;                 /* [column] for followers */
    int16_t *gates;                /* [column] what a follower's power exceeds near a crest at that level */
    uint32_t *hits;                /* [FAMILY_BATCH][stride / 64] */
    float *squares;                /* [column][re, im] */
    float leader_level, follower_level, coherence, raised;
    size_t count;                  /* of suspects, which are a heap with the weakest first */
    int is_flooded;
} Lookout;

static inline size_t lay_out_lookout(Lookout *out, char *start, size_t stride, size_t rank) {
    char *next = start;
    out->vectors = stride / 2 / COLUMNS;
    out->bytes = take(&next, out->vectors * rank * sizeof(words));
    out->leader_floors = take(&next, out->vectors * sizeof(words));
    out->pairs = take(&next, stride * rank / 2 * sizeof(uint64_t));
    out->scales = take(&next, stride * sizeof(float));
    out->excesses = take(&next, stride * sizeof(float));
    out->levels = take(&next, stride * sizeof(float));
    out->gates = take(&next, stride * sizeof(int16_t));
    out->hits = take(&next, FAMILY_BATCH * stride / 64 * sizeof(uint32_t));
    out->squares = take(&next, stride * sizeof(cfloat));
    return (uintptr_t)next - (uintptr_t)start;
}

INLINE float at_least(float value, float least) { return value > least ? value : least; }
INLINE float at_most(float value, float most) { return value < most ? value : most; }

TARGET static void measure_columns(Lookout *out, const cfloat *series, size_t stride, float gain) {
    float *restrict squares = memset(out->squares, 0, stride * sizeof(cfloat)), noise = 2.0f * (float)out->rank;
    for (size_t row = 0; row < out->rank; row += 2) {
        const float *first = (const float *)(series + row * stride), *second = first + 2 * stride;
        for (size_t i = 0; i < 2 * stride; i += LANES) {
            __builtin_prefetch((const void *)((uintptr_t)(first + i) + 2 * stride * sizeof(cfloat)), 0, 2);
            __builtin_prefetch((const void *)((uintptr_t)(second + i) + 2 * stride * sizeof(cfloat)), 0, 2);
            wide a = load_wide(first + i), b = load_wide(second + i), sum = load_wide(squares + i) + a * a + b * b;
            memcpy(squares + i, &sum, sizeof sum);
        }
    }
    float *restrict scales = out->scales, *restrict excesses = out->excesses;
    for (size_t column = 0; column < stride; column++) {
        float energy = (squares[2 * column] + squares[2 * column + 1]) * gain * gain;
        scales[column] = COLUMN_LENGTH / sqrtf(at_least(energy, 1));
        excesses[column] = at_least(energy - noise - PEAK_ENERGY, 0);
    }
}

INLINE ints zipped(const ints pair[2], size_t half) {
    return half ? SHUFFLE(pair[0], pair[1], 2, 10, 3, 11, 6, 14, 7, 15)
                : SHUFFLE(pair[0], pair[1], 0, 8, 1, 9, 4, 12, 5, 13);
}

/* One line of rows at eight columns. Returns each row's bytes re, im in `plain`. */
INLINE void quantize_line(const cfloat *samples, size_t stride, floats scales, uint64_t *pairs, size_t pitch,
                          ints plain[ROWS_IN_LINE]) {
    ints for_re[2] = {{0}}, for_im[2] = {{0}}; /* [two rows] */
    for (size_t row = 0; row < ROWS_IN_LINE; row++) {
        cfloats y = load_complex(samples + row * stride);
        ints re = (rounded(y.re * scales) + BYTE_OFFSET) & 255, im = (rounded(y.im * scales) + BYTE_OFFSET) & 255;
        plain[row] = re | im << 8;
        for_re[row / 2] |= (ints)((uints)(re | (-im & 255) << 8) << row % 2 * 16);
        for_im[row / 2] |= (ints)((uints)(im | re << 8) << row % 2 * 16);
    }
    for (size_t half = 0; half < 2; half++) { /* A transpose within each half of the vectors. */
        ints a = zipped(for_re, half), b = zipped(for_im, half);
        ints columns[2] = {SHUFFLE(a, b, 0, 1, 8, 9, 4, 5, 12, 13), SHUFFLE(a, b, 2, 3, 10, 11, 6, 7, 14, 15)};
        for (size_t i = 0; i < 4; i++)
            memcpy(pairs + (2 * half + i / 2 + i % 2 * 4) * pitch, (uint64_t *)columns + 2 * i, 2 * sizeof(uint64_t));
    }
}

TARGET static void quantize_rows(Lookout *out, const cfloat *series, size_t stride, float gain) {
    size_t rank = out->rank, run = UNROLL * COLUMNS, pitch = rank / 2;
    for (size_t first = 0; first < stride; first += COLUMN_BATCH)
        for (size_t row = 0; row < rank; row += ROWS_IN_LINE)
            for (size_t column = first; column < first + COLUMN_BATCH; column += 16) {
                ints plain[2][ROWS_IN_LINE];
                for (size_t half = 0, at = column; half < 2; half++, at += 8)
                    quantize_line(series + row * stride + at, stride, load(out->scales + at) * gain,
                                  out->pairs + at * pitch + row / 2, pitch, plain[half]);
                int16_t *even = (int16_t *)out->bytes + (column / 2 / run * rank + row) * run + column / 2 % run;
                for (size_t i = 0; i < ROWS_IN_LINE; i++)
                    store_words(even + i * run, SHUFFLE(plain[0][i], plain[1][i], 0, 2, 4, 6, 8, 10, 12, 14));
            }
}

/* What `square` must exceed for a level, within 16 bits. */
INLINE int16_t floor_of(float level, float scale) {
    float height = level * scale * COEFFICIENT_LENGTH;
    return (int16_t)at_least(at_most(height * height / 32768 - 1, 30000), -1);
}

TARGET static void set_levels(Lookout *out, size_t stride) {
    const float *restrict excesses = out->excesses, *restrict scales = out->scales;
    float *restrict levels = out->levels;
    float raised = out->raised, leader = out->leader_level, follower = out->follower_level;
    float coherence = out->coherence, noise = 2.0f * (float)out->rank;
    int16_t *restrict gates = out->gates, *restrict floors = (int16_t *)out->leader_floors;
    for (size_t column = 0; column < stride; column++) {
        float share = 1 + FOLLOWER_ALLOWANCE * (1 - sqrtf(1 + excesses[column] / noise));
        levels[column] = follower * at_least(share, at_least(raised, LEAST_FOLLOWER_SHARE));
        gates[column] = floor_of(coherence * levels[column], scales[column]);
    }
    for (size_t column = 0; column < stride; column += 2) {
        float excess = at_least(excesses[column], excesses[column + 1]);
        float most_variance = MOST_CONCENTRATION * (1 + (excess + PEAK_ENERGY) / noise);
        float spread = sqrtf(at_most(1 + excess / FILLED_QUADRATURES, most_variance));
        float share = raised > 1 ? raised * at_most(raised, FLOOD_HASTE) : 1 + LEADER_ALLOWANCE * (1 - spread);
        floors[column / 2] = floor_of(leader * at_least(share, 0), scales[column]);
    }
}
