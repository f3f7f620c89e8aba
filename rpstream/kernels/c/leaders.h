/* Screen the leaders of each scout's families at every other column, and their followers only around a leader's hits.
 *
 * All leaders of a scout share one level, and so do its followers: each one's coefficients are scaled to suit.
 * In a flood, both levels rise with the weakest suspect that is kept. */

static const float WORTH_RAISING = 1.04f;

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
        const uint32_t *hits = out->hits + family * words_of_hits;
        for (size_t i = 0; have_hits >> family & 1 && i < blocks; i++)
            follow_hits(job, out, hits, next->block + i * block_size, next->follower + i * FOLLOWERS);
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
