/* Screen every template of every group, and refine what passes. The series searched is the tail of the last
 * stride joined to this one, less MARGIN samples at each end.
 *
 * A very loud signal lifts most of a bank over the threshold. Work beyond what noise needs is therefore paid from the
 * group's share of the stride's budget, in blocks computed. Once that is spent, the group's threshold is raised in
 * steps, but never past its own loudest peak. No group depends on another, so it does not matter how lanes share them. */

static const float PEAK_COST = 80, STEP_COST = 300, THRESHOLD_STEP = 1.3f, NEAR_LOUDEST = 0.9f;
static const float BEYOND_NOISE = 6.5f; /* a group without so loud a peak is only unlucky, and keeps its threshold */

typedef struct {
    float threshold, screen_level, level; /* the last two are for every other sample, and for every sample */
    float usual, excess, loudest;         /* a template's work in noise, with room to spare; the group's beyond that */
    double spare;                         /* what is left of the group's budget */
} Cuts;

enum { BATCH = 16 }; /* templates */

typedef struct {
    uint16_t member, first_block;
    uint32_t blocks; /* at first the hits; then bit 4 b stands for block `first_block` + b */
} Pending;

typedef struct {
    cfloats *samples;
    words *bytes, *floors;
    Columns *columns;
    uint32_t *hits;   /* [BATCH][stride / 64] */
    Pending *pending; /* as many */
    cfloat *padded; /* holds the last templates' coefficients, so that no load runs past their array */
    Multipliers multipliers;
    Snr snr;
    size_t vectors; /* of columns */
} Workspace;

/* Lays the workspace out from `start` on, and returns its size. */
static inline size_t lay_out(Workspace *work, char *start, size_t stride, size_t rank) {
    size_t length = stride + 2 * MARGIN;
    char *next = start;
    work->vectors = stride / 2 / COLUMNS;
    work->samples = take(&next, length * rank * sizeof(cfloat));
    work->bytes = take(&next, work->vectors * rank * sizeof(words));
    work->floors = take(&next, work->vectors * sizeof(words));
    work->columns = take(&next, stride / 16 * sizeof(Columns));
    work->hits = take(&next, BATCH * stride / 64 * sizeof(uint32_t));
    work->pending = take(&next, (BATCH * stride / 64 + 1) * sizeof(Pending));
    work->padded = take(&next, (rank + 8) * sizeof(cfloat));
    work->multipliers.re = take(&next, (rank + 8) * sizeof(int32_t));
    work->multipliers.im = take(&next, (rank + 8) * sizeof(int32_t));
    work->snr.re = take(&next, length * sizeof(float));
    work->snr.im = take(&next, length * sizeof(float));
    work->snr.power = take(&next, length * sizeof(float));
    work->snr.owners = take(&next, length / BLOCK * sizeof(int32_t));
    return (uintptr_t)next - (uintptr_t)start;
}

INLINE void load_rows(const cfloat *rows, size_t rank, size_t length, float gain, cfloats *samples) {
    for (size_t row = 0; row < rank; row++)
        for (size_t block = 0; block < length / BLOCK; block++) {
            cfloats z = scaled(load_complex(rows + row * length + block * BLOCK), gain);
            samples[block * rank + row].re = z.re;
            samples[block * rank + row].im = z.im;
        }
}

/* Screen `count` templates, of which `work->snr` is set to the first. `ahead` is memory that will be needed later. */
TARGET static void screen_batch(const Reconstruction *job, Workspace *work, size_t count, uintptr_t *ahead) {
    size_t rank = work->snr.rank;
    const cfloat *coefficients = work->snr.coefficients;
    for (size_t member = 0; member < count; member++, coefficients += rank) {
        for (size_t row = 0; row < rank; row += 8) {
            __builtin_prefetch((const void *)((uintptr_t)coefficients + (4 * rank + row) * sizeof(cfloat)));
            __builtin_prefetch((const void *)*ahead, 0, 2), __builtin_prefetch((const void *)(*ahead + 64), 0, 2);
            *ahead += 128;
        }
        size_t used = job->screen_ranks[(size_t)work->snr.template_index + member];
        used = used < rank ? used : rank;
        int near_end = (size_t)(coefficients - job->coefficients) + rank + 8 > job->coefficient_count;
        const cfloat *safe = near_end ? memcpy(work->padded, coefficients, rank * sizeof(cfloat)) : coefficients;
        quantize_coefficients(safe, used, &work->multipliers);
        screen(&work->multipliers, used, rank, work->bytes, work->floors, work->vectors,
               work->hits + member * (job->stride / 64));
    }
}

/* Sets a bit for each of them that reaches `level` in float32 near a hit. Most hits end here, and they cannot be
 * predicted, so they are queued and worked off without a branch. Four columns make a block, and the sample before
 * a column may lie in the block before. */
TARGET static uint32_t confirm_batch(const Reconstruction *job, Workspace *work, size_t count, Cuts *cuts) {
    size_t waiting = 0, rank = work->snr.rank, blocks_computed = 0;
    const uint32_t *hits = work->hits;
    for (uint16_t member = 0; member < count; member++)
        for (size_t block = MARGIN / BLOCK - 1; block < (MARGIN + job->stride) / BLOCK - 1; block += 8, hits++) {
            work->pending[waiting] = (Pending){member, (uint16_t)block, *hits};
            waiting += *hits != 0;
        }
    for (Pending *one = work->pending; one < work->pending + waiting; one++) {
        uint64_t bits = one->blocks, wanted = ((bits | bits >> 1 | bits >> 2 | bits >> 3) & 0x11111111) << 4;
        wanted |= bits & 0x11111111;
        one->blocks = (uint32_t)((wanted & 0x11111111) | wanted >> 32 << 31); /* The ninth gets the top bit. */
    }
    uint32_t confirmed = 0;
    while (waiting) {
        size_t left = 0;
        for (Pending *one = work->pending; one < work->pending + waiting; one++) {
            size_t block = one->first_block + ((size_t)__builtin_ctz(one->blocks) + 1) / 4;
            cfloats z = mixed(work->samples + block * rank, work->snr.coefficients + one->member * rank, rank);
            confirmed |= (uint32_t)any_reaches(z.re * z.re + z.im * z.im, cuts->level * cuts->level) << one->member;
            Pending rest = {one->member, one->first_block, one->blocks & (one->blocks - 1)};
            work->pending[left] = rest;
            left += rest.blocks != 0;
        }
        blocks_computed += waiting, waiting = left;
    }
    cuts->excess += (float)blocks_computed;
    return confirmed;
}

TARGET static Peak *search_template(const Reconstruction *job, Snr *snr, const uint32_t *hits, Cuts *cuts, Peak *peaks) {
    const cfloat *autocorrelation = job->autocorrelation + (size_t)snr->template_index * CHISQ_LAGS;
    size_t sample = MARGIN;
    for (size_t word = 0; word < job->stride / 64; word++)
        for (uint32_t mask = hits[word]; mask; mask &= mask - 1) {
            size_t screened = MARGIN + 2 * (32 * word + (size_t)__builtin_ctz(mask));
            compute_around(snr, screened, 1);
            cuts->excess += 0.25f;
            for (sample = sample < screened ? screened - 1 : sample; sample <= screened + 1; sample++)
                if (snr->power[sample] >= cuts->level * cuts->level && find_peak(snr, sample, cuts->threshold, peaks)) {
                    peaks->chisq = reduced_chisq(snr, peaks->position, peaks->snr, autocorrelation);
                    cuts->excess += PEAK_COST;
                    cuts->loudest = fmaxf(cuts->loudest, sqrtf(power_of(peaks->snr)));
                    peaks++;
                    sample += PEAK_WINDOW;
                }
        }
    return peaks;
}

INLINE Cuts first_cuts(const Reconstruction *job, size_t group) {
    float threshold = job->thresholds[group], screen_level = job->levels[2 * group];
    float hits = expf(-screen_level * screen_level / 2) / 2, peaks = expf(-threshold * threshold / 2);
    float usual = 2 * (float)job->stride * (hits + PEAK_COST * peaks);
    return (Cuts){threshold, screen_level, job->levels[2 * group + 1], usual, 0, 0,
                  job->budget->spare * job->sizes[group]};
}

/* After `count` templates. Returns whether the cuts have been raised. */
INLINE int settle(Budget *budget, Cuts *cuts, size_t count) {
    cuts->excess -= cuts->usual * (float)count;
    if (cuts->excess < -STEP_COST) cuts->excess = -STEP_COST;
    if (cuts->excess < STEP_COST) return 0;
    cuts->spare -= cuts->excess;
    cuts->excess = 0;
    float factor = fminf(THRESHOLD_STEP, NEAR_LOUDEST * cuts->loudest / cuts->threshold);
    if (cuts->spare > 0 || cuts->loudest < BEYOND_NOISE || !(factor > 1.02f)) return 0;
    /* The levels' allowance for noise grows too, which errs on the safe side. */
    cuts->threshold *= factor, cuts->screen_level *= factor, cuts->level *= factor;
    budget->threshold = fmax(budget->threshold, cuts->threshold);
    return 1;
}

TARGET static ptrdiff_t reconstruct(const Reconstruction *job) {
    Workspace work;
    size_t most_rows = largest(job->ranks, job->groups);
    char *memory = allocate(lay_out(&work, NULL, job->stride, most_rows));
    if (!memory) return -1;
    lay_out(&work, memory, job->stride, most_rows);
    memset(work.snr.owners, -1, (job->stride + 2 * MARGIN) / BLOCK * sizeof(int32_t));
    work.snr.samples = work.samples;
    memset(work.padded, 0, (most_rows + 8) * sizeof(cfloat));
    work.snr.interpolator = job->interpolator;
    int32_t first = 0;

    const cfloat *coefficients = job->coefficients;
    Peak *peaks = job->peaks;
    for (size_t group = 0, row = 0; group < job->groups; row += job->ranks[group++]) {
        size_t rank = work.snr.rank = job->ranks[group];
        float gain = job->gains[group];
        load_rows(job->tail + row * 2 * MARGIN, rank, 2 * MARGIN, gain, work.samples);
        load_rows(job->series + row * job->stride, rank, job->stride, gain, work.samples + 2 * MARGIN / BLOCK * rank);
        size_t always_used = rank;
        for (int32_t member = 0; member < job->sizes[group]; member++) {
            size_t used = job->screen_ranks[first + member];
            always_used = used < always_used ? used : always_used;
        }
        Cuts cuts = first_cuts(job, group);
        quantize_columns(work.samples + MARGIN / BLOCK * rank, rank, always_used, work.vectors, work.bytes, work.columns);
        set_floors(work.columns, work.vectors, cuts.screen_level, work.floors);
        uintptr_t ahead = (uintptr_t)(job->series + (row + rank) * job->stride);
        for (size_t left = job->sizes[group], count; left; left -= count, first += count, coefficients += count * rank) {
            count = left < BATCH ? left : BATCH;
            work.snr.template_index = first, work.snr.coefficients = coefficients;
            screen_batch(job, &work, count, &ahead);
            for (uint32_t members = confirm_batch(job, &work, count, &cuts); members; members &= members - 1) {
                int member = __builtin_ctz(members);
                work.snr.template_index = first + member, work.snr.coefficients = coefficients + member * rank;
                peaks = search_template(job, &work.snr, work.hits + member * (job->stride / 64), &cuts, peaks);
            }
            job->budget->templates += cuts.threshold > job->thresholds[group] ? count : 0;
            if (settle(job->budget, &cuts, count)) set_floors(work.columns, work.vectors, cuts.screen_level, work.floors);
        }
    }
    free(memory);
    return peaks - job->peaks;
}
