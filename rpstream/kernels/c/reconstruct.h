/* Screen every template of every group, and refine what passes. The series searched is the tail of the last
 * stride joined to this one, less MARGIN samples at each end. */

typedef struct {
    cfloats *samples;
    words *bytes, *floors;
    Hit *hits;
    cfloat *padded; /* holds the last templates' coefficients, so that no load runs past their array */
    Multipliers multipliers;
    Snr snr;
    size_t vectors; /* of columns */
} Workspace;

static inline void *take(char **next, size_t bytes) {
    void *part = *next;
    *next = (char *)((uintptr_t)*next + (bytes + 63) / 64 * 64);
    return part;
}

/* Lays the workspace out from `start` on, and returns its size. */
static inline size_t lay_out(Workspace *work, char *start, size_t stride, size_t rank) {
    size_t length = stride + 2 * MARGIN;
    char *next = start;
    work->vectors = stride / 2 / COLUMNS;
    work->samples = take(&next, length * rank * sizeof(cfloat));
    work->bytes = take(&next, work->vectors * rank * sizeof(words));
    work->floors = take(&next, work->vectors * sizeof(words));
    work->hits = take(&next, work->vectors * sizeof(Hit));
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

TARGET static Peak *search_template(const Reconstruction *job, Workspace *work, float level, Peak *peaks) {
    Snr *snr = &work->snr;
    const cfloat *autocorrelation = job->autocorrelation + (size_t)snr->template_index * CHISQ_LAGS;
    size_t used = job->screen_ranks[snr->template_index], sample = MARGIN;
    used = used < snr->rank ? used : snr->rank;
    quantize_coefficients(snr->coefficients, used, &work->multipliers);
    size_t hits = screen(&work->multipliers, used, snr->rank, work->bytes, work->floors, work->vectors, work->hits);
    for (const Hit *hit = work->hits; hit < work->hits + hits; hit++)
        for (uint32_t mask = hit->mask; mask; mask &= mask - 1) {
            size_t screened = MARGIN + 2 * (hit->vector * COLUMNS + (size_t)__builtin_ctz(mask) / MASK_BITS);
            compute_around(snr, screened, 1);
            for (sample = sample < screened ? screened - 1 : sample; sample <= screened + 1; sample++)
                if (snr->power[sample] >= level * level &&
                    find_peak(snr, sample, job->threshold, autocorrelation, peaks)) {
                    peaks++;
                    sample += PEAK_WINDOW;
                }
        }
    return peaks;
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
    work.snr.template_index = 0;

    const cfloat *coefficients = job->coefficients;
    Peak *peaks = job->peaks;
    for (size_t group = 0, row = 0; group < job->groups; row += job->ranks[group++]) {
        size_t rank = work.snr.rank = job->ranks[group];
        float gain = job->gains[group];
        load_rows(job->tail + row * 2 * MARGIN, rank, 2 * MARGIN, gain, work.samples);
        load_rows(job->series + row * job->stride, rank, job->stride, gain, work.samples + 2 * MARGIN / BLOCK * rank);
        size_t always_used = rank;
        for (int32_t member = 0; member < job->sizes[group]; member++) {
            size_t used = job->screen_ranks[work.snr.template_index + member];
            always_used = used < always_used ? used : always_used;
        }
        quantize_columns(work.samples + MARGIN / BLOCK * rank, rank, always_used, work.vectors, job->levels[2 * group],
                         work.bytes, work.floors);
        for (int32_t member = 0; member < job->sizes[group]; member++, coefficients += rank) {
            int near_end = (size_t)(coefficients - job->coefficients) + rank + 8 > job->coefficient_count;
            work.snr.coefficients = near_end ? memcpy(work.padded, coefficients, rank * sizeof(cfloat)) : coefficients;
            peaks = search_template(job, &work, job->levels[2 * group + 1], peaks);
            work.snr.template_index++;
        }
    }
    free(memory);
    return peaks - job->peaks;
}
