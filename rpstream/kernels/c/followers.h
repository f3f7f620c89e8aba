/* Screen a block of followers around their leader's hits, and keep their crests as suspects. */

enum { LINE = 2 * ROWS_IN_LINE * FOLLOWERS, FOLLOWER_PARTS = LINE / sizeof(words) }; /* The first is in bytes. */
enum { OWN = 2, NEAR = OWN + CREST_TAPS / 2 }; /* A hit owns the crests within so many columns, which need so many. */

typedef uint64_t quads __attribute__((vector_size(sizeof(words))));

/* Copied straight into an array, it would go through memory in halves, and the next load would wait for both. */
INLINE words load_words(const void *from) {
    words value;
    memcpy(&value, from, sizeof value);
    return value;
}

/* A block has a line for each ROWS_IN_LINE rows: [FOLLOWERS][row][re, im]. One more line cancels BYTE_OFFSET. The first
 * and third of each follower's four words become its SNR at each of three columns. */
INLINE void mix_followers(const Lookout *out, const int8_t *block, const size_t columns[3],
                          uwords sums[3][FOLLOWER_PARTS]) {
    size_t lines = out->rank / ROWS_IN_LINE;
    for (size_t part = 0; part < FOLLOWER_PARTS; part++, block += sizeof(words)) {
        uwords start = (uwords)load_words(block + lines * LINE);
        uwords re[3] = {start, start, start}, im[3] = {start, start, start};
        for (size_t line = 0; line < lines; line++) {
            words factors = load_words(block + line * LINE);
            for (size_t i = 0; i < 3; i++) {
                const uint64_t *data = out->pairs + 2 * (columns[i] * lines + line);
                re[i] += (uwords)multiply_bytes((words)((quads){0} + data[0]), factors);
                im[i] += (uwords)multiply_bytes((words)((quads){0} + data[1]), factors);
            }
        }
        for (size_t i = 0; i < 3; i++) {
            quads low = (quads)(re[i] + (uwords)((quads)re[i] >> 32));
            quads high = (quads)(im[i] + (uwords)((quads)im[i] >> 32));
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
