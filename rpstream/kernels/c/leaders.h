/* Screen the leaders of each scout's families at every other column, and their followers only around a leader's hits.
 * What passes both is a suspect. Columns are scaled to bytes as in screen.h.
 *
 * All leaders of a scout share one level, and so do its followers: each one's coefficients are scaled to suit.
 * Only `capacity` suspects are kept. Once there are so many, both levels rise with the weakest of them. */

/* In a column that holds more than noise and one peak, the rows that a filter lacks may hide more. These shares of the
 * two levels are the allowance for that, which then grows with the spread of what is hidden. What a follower lacks is
 * taken to be as loud as the rows. What a leader lacks lies among them, and a signal may have filled only a few. */
static const float LEADER_ALLOWANCE = 0.45f, FOLLOWER_ALLOWANCE = 0.11f;
static const float PEAK_ENERGY = 32, FILLED_QUADRATURES = 8, MOST_CONCENTRATION = 2;
static const float WORTH_RAISING = 1.04f;
static const float CREST_SLACK = 0.99f; /* Two columns interpolate the quarters between them a little differently. */

enum { FOLLOWER_PARTS = 8 * FOLLOWERS / sizeof(words) };
enum { OWN = 2, NEAR = OWN + CREST_TAPS / 2 }; /* A hit owns the crests within so many columns, which need so many. */

typedef uint64_t quads __attribute__((vector_size(sizeof(words))));

typedef struct {
    size_t rank, vectors;
    words *bytes, *leader_floors;  /* as in screen.h */
    uint64_t *pairs;               /* [column][row / 2] the bytes re, im, re, im of each of two rows */
    float *scales, *excesses;      /* [column] the latter in energy, over noise and one peak */
    float *levels;                 /* [column] for followers */
    int16_t *gates;                /* [column] what a follower's power exceeds near a crest at that level */
    uint32_t *hits;
    float leader_level, follower_level, coherence, raised;
    size_t count;                  /* of suspects, which are a heap with the weakest first */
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
    out->hits = take(&next, stride / 64 * sizeof(uint32_t));
    return (uintptr_t)next - (uintptr_t)start;
}

INLINE float at_least(float value, float least) { return value > least ? value : least; }
INLINE float at_most(float value, float most) { return value < most ? value : most; }

TARGET static void measure_columns(Lookout *out, const cfloat *series, size_t stride, float gain) {
    float *restrict energies = out->excesses, *restrict scales = out->scales, noise = 2.0f * (float)out->rank;
    for (size_t column = 0; column < stride; column += 16) {
        floats sums[4] = {{0}};
        for (size_t row = 0; row < out->rank; row++)
            for (size_t part = 0; part < 4; part++) {
                floats values = load(series + row * stride + column + 4 * part);
                sums[part] += values * values;
            }
        for (size_t half = 0; half < 2; half++) {
            cfloats squares = load_complex((const cfloat *)(sums + 2 * half));
            store(energies + column + 8 * half, (squares.re + squares.im) * gain * gain);
        }
    }
    for (size_t column = 0; column < stride; column++) {
        scales[column] = COLUMN_LENGTH / sqrtf(at_least(energies[column], 1));
        energies[column] = at_least(energies[column] - noise - PEAK_ENERGY, 0);
    }
}

INLINE ints doubled_bytes(const cfloat *samples, floats scales) {
    cfloats y = load_complex(samples);
    return byte_pairs(rounded(y.re * scales) + BYTE_OFFSET, rounded(y.im * scales) + BYTE_OFFSET);
}

TARGET static void quantize_rows(Lookout *out, const cfloat *series, size_t stride, float gain) {
    size_t rank = out->rank, run = UNROLL * COLUMNS;
    for (size_t column = 0; column < stride; column += 16) {
        floats scales[2] = {load(out->scales + column) * gain, load(out->scales + column + 8) * gain};
        int16_t *even = (int16_t *)out->bytes + column / 2 / run * run * rank + column / 2 % run;
        for (size_t row = 0; row < rank; row += 2) {
            ints bytes[2][2];
            for (size_t odd = 0; odd < 2; odd++) {
                for (size_t half = 0; half < 2; half++)
                    bytes[odd][half] = doubled_bytes(series + (row + odd) * stride + column + 8 * half, scales[half]);
                store_words(even + (row + odd) * run, SHUFFLE(bytes[odd][0], bytes[odd][1], 0, 2, 4, 6, 8, 10, 12, 14));
            }
            for (size_t half = 0; half < 2; half++) {
                ints zipped[2] = {SHUFFLE(bytes[0][half], bytes[1][half], 0, 8, 1, 9, 2, 10, 3, 11),
                                  SHUFFLE(bytes[0][half], bytes[1][half], 4, 12, 5, 13, 6, 14, 7, 15)};
                for (size_t i = 0; i < 8; i++)
                    memcpy(out->pairs + ((column + 8 * half + i) * rank + row) / 2, (uint64_t *)zipped + i, 8);
            }
        }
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
        float share = at_least(raised, 1) * (1 + LEADER_ALLOWANCE) - LEADER_ALLOWANCE * spread;
        floors[column / 2] = floor_of(leader * at_least(share, 0), scales[column]);
    }
}

/* A block is [row / 2 + 1][FOLLOWERS] times the bytes re, -im, im, re of each of two rows. Its last line cancels
 * BYTE_OFFSET. The first two words of each follower's four become its SNR at each of `count` columns. */
INLINE void mix_followers(const Lookout *out, const int8_t *block, const size_t *columns, size_t count,
                          uwords sums[][FOLLOWER_PARTS]) {
    size_t lines = out->rank / 2;
    for (size_t i = 0; i < count; i++) memcpy(sums[i], block + lines * 8 * FOLLOWERS, 8 * FOLLOWERS);
    for (size_t line = 0; line < lines; line++)
        for (size_t part = 0; part < FOLLOWER_PARTS; part++) {
            words factors;
            memcpy(&factors, block + line * 8 * FOLLOWERS + part * sizeof(words), sizeof(words));
            for (size_t i = 0; i < count; i++)
                sums[i][part] += (uwords)multiply_bytes((words)((quads){0} + out->pairs[columns[i] * lines + line]), factors);
        }
    for (size_t i = 0; i < count; i++)
        for (size_t part = 0; part < FOLLOWER_PARTS; part++) sums[i][part] += (uwords)((quads)sums[i][part] >> 32);
}

/* The first of each follower's four words says whether it passes a column's gate. */
INLINE words passes(const Lookout *out, uwords sums, size_t column) {
    uwords squares = (uwords)square((words)sums);
    return (words)(squares + (uwords)((quads)squares >> 16)) > out->gates[column];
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
    mix_followers(out, block, columns, 3, sums);
    words passed = {0};
    for (size_t i = 0; i < 3; i++)
        for (size_t part = 0; part < FOLLOWER_PARTS; part++) passed |= passes(out, sums[i][part], columns[i]);
    return first_words(passed) != 0;
}

TARGET static void keep_suspect(const Screening *job, Lookout *out, Suspect suspect) {
    Suspect *heap = job->suspects;
    size_t place = 0;
    if (out->count < job->capacity) {
        for (place = out->count++; place && heap[(place - 1) / 2].height > suspect.height; place = (place - 1) / 2)
            heap[place] = heap[(place - 1) / 2];
    } else {
        if (suspect.height <= heap[0].height) return;
        for (size_t child = 1; child < out->count; place = child, child = 2 * place + 1) {
            child += child + 1 < out->count && heap[child + 1].height < heap[child].height;
            if (heap[child].height >= suspect.height) break;
            heap[place] = heap[child];
        }
    }
    heap[place] = suspect;
}

/* The power of one follower's highest crest among a column's own quarters, or 0. `z` is its values around there. */
INLINE float top_of_crest(const Screening *job, const cfloat z[CREST_TAPS]) {
    float power[CREST_PHASES], top = 0;
    for (size_t phase = 0; phase < CREST_PHASES; phase++) {
        cfloat sum = {0, 0};
        for (size_t tap = 0; tap < CREST_TAPS; tap++) {
            cfloat a = job->interpolator[phase * CREST_TAPS + tap];
            sum.re += a.re * z[tap].re - a.im * z[tap].im, sum.im += a.re * z[tap].im + a.im * z[tap].re;
        }
        power[phase] = power_of(sum);
    }
    for (size_t phase = 1; phase + 1 < CREST_PHASES; phase++)
        if (power[phase] >= CREST_SLACK * at_least(power[phase - 1], power[phase + 1])) top = at_least(power[phase], top);
    return top;
}

/* The crests that a hit owns in one block of followers, from the column `first` on. */
TARGET static void find_suspects(const Screening *job, Lookout *out, const int8_t *block, size_t first_follower,
                                 size_t hit, size_t first) {
    enum { COUNT = 2 * NEAR + 1 };
    size_t columns[COUNT], last = job->columns - 1;
    for (size_t i = 0; i < COUNT; i++) columns[i] = hit + i < NEAR ? 0 : hit + i - NEAR > last ? last : hit + i - NEAR;
    uwords sums[COUNT][FOLLOWER_PARTS];
    mix_followers(out, block, columns, COUNT, sums);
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
                around[tap] = (cfloat){units[at] * parts[at][follower][0], units[at] * parts[at][follower][1]};
            /* At either end, some of the neighbours are in another stride. */
            int is_at_end = column < CREST_TAPS / 2 || column + CREST_TAPS / 2 > last;
            if (is_at_end && !(power_of(*z) >= at_least(power_of(z[-1]), power_of(z[1])))) continue;
            float top = is_at_end ? sqrtf(power_of(*z)) / out->coherence : sqrtf(top_of_crest(job, around));
            Suspect suspect = {(int32_t)(first_follower + follower), (int32_t)column, top / out->follower_level};
            if (top >= out->levels[column]) keep_suspect(job, out, suspect);
        }
    }
}

INLINE void follow_hits(const Screening *job, Lookout *out, const int8_t *block, size_t first_follower) {
    size_t unseen = 0;
    for (size_t word = 0; word < job->stride / 64; word += 2)
        for (uint64_t mask = out->hits[word] | (uint64_t)out->hits[word + 1] << 32; mask; mask &= mask - 1) {
            size_t hit = 2 * (32 * word + (size_t)__builtin_ctzll(mask));
            if (hit < job->columns && any_follower_near(out, block, hit)) {
                find_suspects(job, out, block, first_follower, hit, unseen);
                unseen = hit + OWN + 1;
            }
        }
}

TARGET static ptrdiff_t screen_families(const Screening *job) {
    Lookout out = {0};
    size_t most_rows = largest(job->ranks, job->scouts), family = 0, follower = 0;
    char *memory = allocate(lay_out_lookout(&out, NULL, job->stride, most_rows));
    if (!memory) return -1;
    lay_out_lookout(&out, memory, job->stride, most_rows);

    const cfloat *series = job->series;
    const int32_t *leader = job->leaders;
    const int8_t *block = job->followers;
    for (size_t scout = 0; scout < job->scouts; series += job->ranks[scout++] * job->stride) {
        size_t rank = out.rank = job->ranks[scout], block_size = (rank / 2 + 1) * 8 * FOLLOWERS;
        const float *levels = job->levels + 3 * scout;
        out.leader_level = levels[0], out.follower_level = levels[1], out.coherence = levels[2];
        measure_columns(&out, series, job->stride, job->gains[scout]);
        quantize_rows(&out, series, job->stride, job->gains[scout]);
        set_levels(&out, job->stride);
        for (size_t end = family + job->family_counts[scout]; family < end; family++, leader += 2 * rank + 2) {
            size_t blocks = job->block_counts[family];
            Multipliers multipliers = {(int32_t *)leader, (int32_t *)leader + rank, leader[2 * rank], leader[2 * rank + 1]};
            screen(&multipliers, rank, rank, out.bytes, out.leader_floors, out.vectors, out.hits);
            uint32_t any = 0;
            for (size_t word = 0; word < job->stride / 64; word++) any |= out.hits[word];
            for (size_t number = 0; any && number < blocks; number++)
                follow_hits(job, &out, block + number * block_size, follower + number * FOLLOWERS);
            block += blocks * block_size, follower += blocks * FOLLOWERS;
            if (out.count == job->capacity && job->suspects[0].height > WORTH_RAISING * out.raised) {
                out.raised = job->suspects[0].height;
                set_levels(&out, job->stride);
            }
        }
    }
    free(memory);
    return (ptrdiff_t)out.count;
}
