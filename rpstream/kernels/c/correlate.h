/* Correlate the data with every row of B, from the tiles that hold the rows' energy. */

/* All rows of a group keep the same blocks, so the data's blocks are collected once. */
INLINE void gather(const Correlation *job, size_t first, size_t count, cfloats *data) {
    for (size_t b = 0; b < count; b++) {
        const cfloat *spectrum = job->spectra + (size_t)job->slots[job->block_lags[first + b]] * job->pitch;
        cfloats block = scaled(load_complex(spectrum + job->block_bins[first + b] * BLOCK), job->scales[first + b]);
        data[b].re = block.re;
        data[b].im = block.im;
    }
}

/* Neighbouring blocks of the same bins, and where those bins' real parts lie among the sums, in floats. */
typedef struct {
    int32_t stop, place;
} Run;

INLINE size_t find_runs(const int32_t *bins, size_t count, Run *runs) {
    size_t found = 0;
    for (size_t b = 0; b < count; b++) {
        int32_t bin = bins[b] * BLOCK;
        runs[found] = (Run){(int32_t)b + 1, bin / LANES * 2 * LANES + bin % LANES};
        found += b + 1 == count || bins[b + 1] != bins[b];
    }
    return found;
}

/* A long template spends hundreds of windows in its lowest bins. Their sums stay in registers. */
INLINE void multiply(const int8_t *tiles, const cfloats *data, const Run *runs, size_t run_count, cwide *sums) {
    int32_t b = 0;
    for (const Run *run = runs; run < runs + run_count; run++) {
        float *sum = (float *)sums + run->place;
        floats re_re = load(sum), re_im = load(sum + LANES), im_im = {0}, im_re = {0};
        __builtin_prefetch((const void *)((uintptr_t)tiles + 2048));
        do {
            floats re = widen(tiles), im = widen(tiles + BLOCK);
            re_re += re * data[b].re, im_im += im * data[b].im;
            re_im += re * data[b].im, im_re += im * data[b].re;
            tiles += 2 * BLOCK;
        } while (++b < run->stop);
        store(sum, re_re + im_im);
        store(sum + LANES, re_im - im_re);
    }
}

TARGET static int correlate(const Correlation *job) {
    size_t vectors = job->length / LANES, most_blocks = largest(job->block_counts, job->groups);
    cwide *sums = allocate(vectors * (2 * sizeof(cwide) + 4) + most_blocks * (sizeof(cfloats) + sizeof(Run)));
    if (!sums) return -1;
    cfloats *data = (cfloats *)(sums + 2 * vectors);
    Run *runs = (Run *)(data + most_blocks);
    Plan plan = {vectors, job->roots, sums + vectors, (int32_t *)(runs + most_blocks)};
    fill_plan(&plan);

    const int8_t *tiles = job->tiles;
    cfloat *series = job->series;
    for (size_t group = 0, first = 0; group < job->groups; first += job->block_counts[group++]) {
        size_t count = job->block_counts[group];
        gather(job, first, count, data);
        size_t run_count = find_runs(job->block_bins + first, count, runs);
        for (int32_t row = 0; row < job->ranks[group]; row++) {
            for (size_t sample = 0; sample < job->stride; sample += 8) __builtin_prefetch(series + sample, 1, 2);
            memset(sums, 0, vectors * sizeof(cwide));
            multiply(tiles, data, runs, run_count, sums);
            tiles += count * 2 * BLOCK;
            inverse_fft(&plan, sums, series, job->stride, tiles);
            series += job->stride;
        }
    }
    free(sums);
    return 0;
}
