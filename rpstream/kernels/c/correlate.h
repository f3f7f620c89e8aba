/* Correlate the data with every row of B, from the tiles that hold the rows' energy. */

/* All rows of a group keep the same blocks, so the data's blocks are collected once. */
INLINE void gather(const Correlation *job, size_t first, size_t count, float scale, cfloats *data) {
    for (size_t b = 0; b < count; b++) {
        const cfloat *spectrum = job->spectra + (size_t)job->slots[job->block_lags[first + b]] * job->length;
        cfloats block = scaled(load_complex(spectrum + job->block_bins[first + b] * BLOCK), scale);
        data[b].re = block.re;
        data[b].im = block.im;
    }
}

TARGET static void multiply(const int16_t *tiles, const cfloats *data, const int32_t *bins, size_t count,
                            cfloats *sums) {
    for (size_t b = 0; b < count; b++, tiles += 2 * BLOCK) {
        __builtin_prefetch((const void *)((uintptr_t)tiles + 2048));
        floats re = widen(tiles), im = widen(tiles + BLOCK);
        cfloats *sum = sums + bins[b];
        sum->re = sum->re + re * data[b].re + im * data[b].im;
        sum->im = sum->im + re * data[b].im - im * data[b].re;
    }
}

TARGET static int correlate(const Correlation *job) {
    size_t vectors = job->length / BLOCK, most_blocks = largest(job->block_counts, job->groups);
    cfloats *sums = allocate((2 * vectors + most_blocks) * sizeof(cfloats) + vectors * sizeof(int32_t));
    if (!sums) return -1;
    cfloats *data = sums + 2 * vectors;
    Plan plan = {vectors, job->roots, sums + vectors, (int32_t *)(data + most_blocks)};
    fill_plan(&plan);

    const int16_t *tiles = job->tiles;
    cfloat *series = job->series;
    for (size_t group = 0, first = 0; group < job->groups; first += job->block_counts[group++]) {
        size_t count = job->block_counts[group];
        gather(job, first, count, job->scales[group], data);
        for (int32_t row = 0; row < job->ranks[group]; row++) {
            memset(sums, 0, vectors * sizeof(cfloats));
            multiply(tiles, data, job->block_bins + first, count, sums);
            tiles += count * 2 * BLOCK;
            inverse_fft(&plan, sums, series, job->stride, tiles);
            series += job->stride;
        }
    }
    free(sums);
    return 0;
}
