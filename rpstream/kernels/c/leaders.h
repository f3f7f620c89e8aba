/* Screen the leaders of each scout's families at every other column, and their followers only around a leader's hits.
 * What passes both is a suspect. Columns are scaled to bytes as in screen.h.
 *
 * All leaders of a scout share one level, and so do its followers: each one's coefficients are scaled to suit.
 * More suspects than there is room for are a flood. Only the highest `flood_room` are then kept, and both levels rise
 * with the weakest of those. */

/* In a column that holds more than noise and one peak, the rows that a filter lacks may hide more. These shares of the
 * two levels are the allowance for that, which then grows with the spread of what is hidden. What a follower lacks is
 * taken to be as loud as the rows. What a leader lacks lies among them, and a signal may have filled only a few. */
static const float LEADER_ALLOWANCE = 0.45f, FOLLOWER_ALLOWANCE = 0.11f;
static const float PEAK_ENERGY = 32, FILLED_QUADRATURES = 8, MOST_CONCENTRATION = 2;
static const float WORTH_RAISING = 1.04f;

enum { LINE = 2 * ROWS_IN_LINE * FOLLOWERS, FOLLOWER_PARTS = LINE / sizeof(words) }; /* The first is in bytes. */
enum { FAMILY_BATCH = 16, COLUMN_BATCH = 64 };
enum { OWN = 2, NEAR = OWN + CREST_TAPS / 2 }; /* A hit owns the crests within so many columns, which need so many. */

typedef uint64_t quads __attribute__((vector_size(sizeof(words))));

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
        ints a = half ? SHUFFLE(for_re[0], for_re[1], 2, 10, 3, 11, 6, 14, 7, 15) : SHUFFLE(for_re[0], for_re[1], 0, 8, 1, 9, 4, 12, 5, 13);
        ints b = half ? SHUFFLE(for_im[0], for_im[1], 2, 10, 3, 11, 6, 14, 7, 15) : SHUFFLE(for_im[0], for_im[1], 0, 8, 1, 9, 4, 12, 5, 13);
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

INLINE int16_t floor_of(float level, float scale) {
    float height = level * scale * COEFFICIENT_LENGTH;
    return (int16_t)at_least(at_most(height * height / 32768 - 1, 30000), -1);
}

TARGET static void set_levels(Lookout *out, size_t stride) {
    const float *restrict excesses = out->excesses, *restrict scales = out->scales;
    float *restrict levels = out->levels, raised = out->raised, leader = out->leader_level, follower = out->follower_level;
    float coherence = out->coherence, noise = 2.0f * (float)out->rank;
    int16_t *restrict gates = out->gates, *restrict floors = (int16_t *)out->leader_floors;
    for (size_t column = 0; column < stride; column++) {
        float share = 1 + FOLLOWER_ALLOWANCE * (1 - sqrtf(1 + excesses[column] / noise));
        levels[column] = follower * at_least(share, at_least(raised, 0.5f));
        gates[column] = floor_of(coherence * levels[column], scales[column]);
    }
    for (size_t column = 0; column < stride; column += 2) {
        float excess = at_least(excesses[column], excesses[column + 1]);
        float spread = sqrtf(at_most(1 + excess / FILLED_QUADRATURES, MOST_CONCENTRATION * (1 + (excess + PEAK_ENERGY) / noise)));
        float share = raised > 1 ? raised : 1 + LEADER_ALLOWANCE * (1 - spread);
        floors[column / 2] = floor_of(leader * at_least(share, 0), scales[column]);
    }
}

/* A block has a line for each ROWS_IN_LINE rows: [FOLLOWERS][row][re, im]. One more line cancels BYTE_OFFSET. The first
 * and third of each follower's four words become its SNR at each of three columns. */
INLINE void mix_followers(const Lookout *out, const int8_t *block, const size_t columns[3], uwords sums[3][FOLLOWER_PARTS]) {
    size_t lines = out->rank / ROWS_IN_LINE;
    for (size_t part = 0; part < FOLLOWER_PARTS; part++, block += sizeof(words)) {
        uwords re[3], im[3];
        for (size_t i = 0; i < 3; i++) memcpy(re + i, block + lines * LINE, sizeof(words)), im[i] = re[i];
        for (size_t line = 0; line < lines; line++) {
            words factors;
            memcpy(&factors, block + line * LINE, sizeof(words));
            for (size_t i = 0; i < 3; i++) {
                const uint64_t *data = out->pairs + 2 * (columns[i] * lines + line);
                re[i] += (uwords)multiply_bytes((words)((quads){0} + data[0]), factors);
                im[i] += (uwords)multiply_bytes((words)((quads){0} + data[1]), factors);
            }
        }
        for (size_t i = 0; i < 3; i++) {
            quads low = (quads)(re[i] + (uwords)((quads)re[i] >> 32)), high = (quads)(im[i] + (uwords)((quads)im[i] >> 32));
            quads both = (low & 0xFFFFFFFF) | high << 32;
            sums[i][part] = (uwords)both + (uwords)(both >> 16);
        }
    }
}

/* The first of each follower's four words says whether it passes a column's gate. */
INLINE words passes(const Lookout *out, uwords sums, size_t column) {
    uwords squares = (uwords)square((words)sums);
    return (words)(squares + (uwords)((quads)squares >> 32)) > out->gates[column];
}

INLINE uint32_t first_words(words truths) { return exceeds((words){0}, (words)((quads)truths & 0xFFFF)); }

/* Bit 4 f is set if follower f does. */
INLINE uint32_t passing(const Lookout *out, const uwords sums[FOLLOWER_PARTS], size_t column) {
    uint32_t mask = 0;
    for (size_t part = 0; part < FOLLOWER_PARTS; part++)
        mask |= first_words(passes(out, sums[part], column)) << part * COLUMNS;
    return mask;
}

INLINE int any_follower_near(const Lookout *out, const int8_t *block, size_t hit) {
    size_t columns[3] = {hit - (hit > 0), hit, hit + 1};
    uwords sums[3][FOLLOWER_PARTS];
    mix_followers(out, block, columns, sums);
    words passed = {0};
    for (size_t i = 0; i < 3; i++)
        for (size_t part = 0; part < FOLLOWER_PARTS; part++) passed |= passes(out, sums[i][part], columns[i]);
    return first_words(passed) != 0;
}

/* Puts `suspect` in the place of the weakest. */
INLINE void replace_weakest(Suspect *heap, size_t count, Suspect suspect) {
    size_t place = 0;
    for (size_t child = 1; child < count; place = child, child = 2 * place + 1) {
        child += child + 1 < count && heap[child + 1].height < heap[child].height;
        if (heap[child].height >= suspect.height) break;
        heap[place] = heap[child];
    }
    heap[place] = suspect;
}

TARGET static void keep_suspect(const Screening *job, Lookout *out, Suspect suspect) {
    Suspect *heap = job->suspects;
    if (!out->is_flooded && out->count < job->room) {
        size_t place = out->count++;
        for (; place && heap[(place - 1) / 2].height > suspect.height; place = (place - 1) / 2)
            heap[place] = heap[(place - 1) / 2];
        heap[place] = suspect;
        return;
    }
    for (out->is_flooded = 1; out->count > job->flood_room; out->count--)
        replace_weakest(heap, out->count - 1, heap[out->count - 1]);
    if (suspect.height > heap[0].height) replace_weakest(heap, out->count, suspect);
}

/* One follower's highest power at a column and the quarters that it owns. `z` is its values around there. */
INLINE float top_near(const Screening *job, const cfloat z[CREST_TAPS]) {
    float top = power_of(z[CREST_TAPS / 2]);
    for (size_t phase = 0; phase < CREST_PHASES; phase++) {
        cfloat sum = {0, 0};
        for (size_t tap = 0; tap < CREST_TAPS; tap++) {
            cfloat a = job->interpolator[phase * CREST_TAPS + tap];
            sum.re += a.re * z[tap].re - a.im * z[tap].im, sum.im += a.re * z[tap].im + a.im * z[tap].re;
        }
        top = at_least(power_of(sum), top);
    }
    return top;
}

/* The crests that a hit owns in one block of followers, from the column `first` on. */
TARGET static void find_suspects(const Screening *job, Lookout *out, const int8_t *block, size_t first_follower,
                                 size_t hit, size_t first) {
    enum { COUNT = 2 * NEAR + 1 };
    size_t columns[COUNT], last = job->columns - 1;
    for (size_t i = 0; i < COUNT; i++) columns[i] = hit + i < NEAR ? 0 : hit + i - NEAR > last ? last : hit + i - NEAR;
    uwords sums[COUNT][FOLLOWER_PARTS];
    for (size_t i = 0; i < COUNT; i += 3) mix_followers(out, block, columns + i, sums + i);
    int16_t parts[COUNT][FOLLOWERS][4];
    memcpy(parts, sums, sizeof parts);
    float units[COUNT];
    for (size_t i = 0; i < COUNT; i++) units[i] = 1 / (out->scales[columns[i]] * COEFFICIENT_LENGTH);

    for (size_t i = NEAR - OWN; i <= NEAR + OWN; i++) {
        size_t column = columns[i];
        if (column + NEAR != hit + i || column < first) continue;
        for (uint32_t mask = passing(out, sums[i], column); mask; mask &= mask - 1) {
            size_t follower = (size_t)__builtin_ctz(mask) / 4;
            cfloat around[CREST_TAPS], *z = around + CREST_TAPS / 2;
            for (size_t tap = 0, at = i - CREST_TAPS / 2; tap < CREST_TAPS; tap++, at++)
                around[tap] = (cfloat){units[at] * parts[at][follower][0], units[at] * parts[at][follower][2]};
            /* At either end, some of the neighbours are in another stride. */
            int is_at_end = column < CREST_TAPS / 2 || column + CREST_TAPS / 2 > last;
            float power = is_at_end ? power_of(*z) : top_near(job, around);
            if (!(power >= at_least(power_of(z[-1]), power_of(z[1])))) continue;
            float top = sqrtf(power) / (is_at_end ? out->coherence : 1);
            Suspect suspect = {(int32_t)(first_follower + follower), (int32_t)column, top / out->follower_level};
            if (top >= out->levels[column]) keep_suspect(job, out, suspect);
        }
    }
}

INLINE void follow_hits(const Screening *job, Lookout *out, const uint32_t *hits, const int8_t *block, size_t follower) {
    size_t unseen = 0;
    for (size_t word = 0; word < job->stride / 64; word += 2)
        for (uint64_t mask = hits[word] | (uint64_t)hits[word + 1] << 32; mask; mask &= mask - 1) {
            size_t hit = 2 * (32 * word + (size_t)__builtin_ctzll(mask));
            if (hit < job->columns && any_follower_near(out, block, hit)) {
                find_suspects(job, out, block, follower, hit, unseen);
                unseen = hit + OWN + 1;
            }
        }
}

/* Where the next family's numbers begin. */
typedef struct {
    const int32_t *leader, *block_count;
    const int8_t *block;
    size_t follower;
} Cursor;

/* The leaders go first, which keeps their columns in the cache and gives the followers time to come from memory. */
TARGET static void screen_batch_of_families(const Screening *job, Lookout *out, Cursor *next, size_t count) {
    size_t rank = out->rank, words_of_hits = job->stride / 64, block_size = (rank / ROWS_IN_LINE + 1) * LINE;
    const int8_t *block = next->block;
    uint32_t have_hits = 0;
    for (size_t family = 0; family < count; family++, next->leader += 2 * rank + 2) {
        int32_t *leader = (int32_t *)next->leader;
        uint32_t *hits = out->hits + family * words_of_hits, any = 0;
        for (size_t i = 0; i < 2 * rank; i += 16) __builtin_prefetch((const void *)((uintptr_t)(leader + i) + 2048));
        Multipliers multipliers = {leader, leader + rank, leader[2 * rank], leader[2 * rank + 1]};
        screen(&multipliers, rank, rank, out->bytes, out->leader_floors, out->vectors, hits);
        for (size_t word = 0; word < words_of_hits; word++) any |= hits[word];
        have_hits |= (uint32_t)(any != 0) << family;
        size_t size = next->block_count[family] * block_size;
        for (size_t byte = 0; any && byte < size; byte += LINE) __builtin_prefetch(block + byte, 0, 2);
        block += size;
    }
    for (size_t family = 0; family < count; family++, next->block_count++) {
        size_t blocks = *next->block_count;
        for (size_t i = 0; have_hits >> family & 1 && i < blocks; i++)
            follow_hits(job, out, out->hits + family * words_of_hits, next->block + i * block_size, next->follower + i * FOLLOWERS);
        next->block += blocks * block_size, next->follower += blocks * FOLLOWERS;
    }
}

TARGET static ptrdiff_t screen_families(const Screening *job) {
    Lookout out = {0};
    size_t most_rows = largest(job->ranks, job->scouts);
    char *memory = allocate(lay_out_lookout(&out, NULL, job->stride, most_rows));
    if (!memory) return -1;
    lay_out_lookout(&out, memory, job->stride, most_rows);

    const cfloat *series = job->series;
    Cursor next = {job->leaders, job->block_counts, job->followers, 0};
    for (size_t scout = 0; scout < job->scouts; series += job->ranks[scout++] * job->stride) {
        const float *levels = job->levels + 3 * scout;
        out.rank = job->ranks[scout];
        out.leader_level = levels[0], out.follower_level = levels[1], out.coherence = levels[2];
        measure_columns(&out, series, job->stride, job->gains[scout]);
        quantize_rows(&out, series, job->stride, job->gains[scout]);
        set_levels(&out, job->stride);
        for (size_t left = job->family_counts[scout], count; left; left -= count) {
            screen_batch_of_families(job, &out, &next, count = left < FAMILY_BATCH ? left : FAMILY_BATCH);
            if (out.is_flooded && job->suspects[0].height > WORTH_RAISING * out.raised) {
                out.raised = job->suspects[0].height;
                set_levels(&out, job->stride);
            }
        }
    }
    *job->raised = out.is_flooded ? job->suspects[0].height : 0;
    free(memory);
    return (ptrdiff_t)out.count;
}
