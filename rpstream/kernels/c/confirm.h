/* One template's SNR around one time, straight from the data's spectra, and its peak there.
 *
 * The band is cut into pieces, each with the coarsest frequency bins that hold the template's duration in it. The
 * products of data and template are folded from each piece's bins into those twice as wide, down to bins of 1 Hz.
 * Folding is the transpose of cubic interpolation, so an inverse FFT of the result is right near the chosen time.
 *
 * The including file defines `lookup` and `lookup_near`. */

enum { CENTRE = MARGIN + 2 * SUSPECT_REACH, AROUND = 2 * CENTRE, GUARD = 48 }; /* GUARD bins pad a piece on each side */

enum { SAME_SUSPECT = 2 }; /* samples: one column of a scout */

typedef uint32_t wide_uints __attribute__((vector_size(4 * LANES)));

typedef struct {
    size_t rank, nodes; /* the latter a multiple of NODE_BLOCK */
    const int32_t *surrogates, *pieces, *carrier, *places;
} Source;

typedef struct {
    float *differences[2][4]; /* [re, im][order][node]: Newton's form of the cubic that begins at each node */
    float *bins[2][2];        /* [this piece, the last][re, im][GUARD + bin] */
    cwide sums[SNR_RATE / LANES], twiddles[LANES];
    int32_t places[SNR_RATE / LANES];
    Plan plan;
    cfloat series[SNR_RATE];
    float re[AROUND], im[AROUND], power[AROUND];
    int32_t owners[AROUND / BLOCK];
} Bench;

INLINE wide to_floats(wide_ints values) { return __builtin_convertvector(values, wide); }

/* The template at its group's nodes: its row of Q times B, both as pairs of 16-bit integers. */
TARGET static void mix_nodes(Bench *bench, const Source *source, const int16_t *coefficients) {
    enum { PARTS = NODE_BLOCK / LANES };
    float *re = bench->differences[0][0], *im = bench->differences[1][0];
    const int32_t *rows = source->surrogates;
    for (size_t node = 0; node < source->nodes; node += NODE_BLOCK) {
        cwide by_re[PARTS] = {{{0}, {0}}}, by_im[PARTS] = {{{0}, {0}}};
        for (size_t row = 0; row < source->rank; row++, rows += NODE_BLOCK) {
            __builtin_prefetch((const void *)((uintptr_t)rows + 4096));
            float q_re = coefficients[2 * row], q_im = coefficients[2 * row + 1];
            for (size_t part = 0; part < PARTS; part++) {
                wide_ints pair = (wide_ints)load_wide(rows + part * LANES);
                cwide b = {to_floats((wide_ints)((wide_uints)pair << 16) >> 16), to_floats(pair >> 16)};
                by_re[part] = plus(by_re[part], times_real(b, q_re));
                by_im[part] = plus(by_im[part], times_real(b, q_im));
            }
        }
        for (size_t part = 0; part < PARTS; part++) {
            cwide value = times_real(plus(by_re[part], times_i(by_im[part])), 1.0f / (32767.0f * 32767.0f));
            memcpy(re + node + part * LANES, &value.re, sizeof(wide));
            memcpy(im + node + part * LANES, &value.im, sizeof(wide));
        }
    }
    for (size_t part = 0; part < 2; part++) {
        const float *restrict u = bench->differences[part][0];
        float *restrict first = bench->differences[part][1], *restrict second = bench->differences[part][2];
        float *restrict third = bench->differences[part][3];
        for (size_t n = 0; n < source->nodes; n++) {
            first[n] = u[n + 1] - u[n];
            second[n] = 0.5f * (u[n + 2] + u[n]) - u[n + 1];
            third[n] = (u[n + 3] - u[n]) * (1.0f / 6) - 0.5f * (u[n + 2] - u[n + 1]);
        }
    }
}

/* A place is 2^16 times the first of four nodes, plus 2^14 times the distance from it in nodes. */
INLINE cwide interpolated(const Bench *bench, size_t nodes, const int32_t *places) {
    wide_uints packed = (wide_uints)load_wide(places);
    size_t first = (uint32_t)places[0] >> 16, last = (uint32_t)places[LANES - 1] >> 16;
    wide terms[2][4], x = to_floats((wide_ints)(packed & 0xFFFF)) * (1.0f / 16384);
    wide_ints steps = (wide_ints)((packed >> 16) - (uint32_t)first);
    if (__builtin_expect(first < nodes && last - first < NEAR_PLACES, 1)) {
        for (size_t part = 0; part < 2; part++)
            for (size_t order = 0; order < 4; order++)
                terms[part][order] = lookup_near(bench->differences[part][order] + first, steps);
    } else if (first < nodes && last - first < LANES) {
        for (size_t part = 0; part < 2; part++)
            for (size_t order = 0; order < 4; order++)
                terms[part][order] = lookup(bench->differences[part][order] + first, steps);
    } else {
        float gathered[2][4][LANES];
        for (size_t lane = 0; lane < LANES; lane++) {
            size_t node = ((uint32_t)places[lane] >> 16) % nodes;
            for (size_t term = 0; term < 8; term++)
                gathered[term / 4][term % 4][lane] = bench->differences[term / 4][term % 4][node];
        }
        for (size_t term = 0; term < 8; term++) terms[term / 4][term % 4] = load_wide(gathered[term / 4][term % 4]);
    }
    wide parts[2];
    for (size_t part = 0; part < 2; part++)
        parts[part] = terms[part][0] + x * (terms[part][1] + (x - 1) * (terms[part][2] + (x - 2) * terms[part][3]));
    return (cwide){parts[0], parts[1]};
}

/* exp(2 pi i turns / 2^32) to 5e-5, from the sine and cosine of half the angle. */
INLINE cwide phasor(wide_uints turns) {
    wide x = to_floats((wide_ints)turns) * (3.14159265f / 4294967296.0f), xx = x * x;
    wide sine = x * (0.99999660f + xx * (-0.16664824f + xx * (0.00830629f + xx * -0.00018363f)));
    wide cosine = 0.99999330f + xx * (-0.49991244f + xx * (0.04148770f + xx * -0.00127121f));
    return (cwide){1 - 2 * sine * sine, 2 * sine * cosine};
}

/* Adds one piece's products to `bins`, and returns its share of the template's squared norm. The upper half of each
 * carrier is its phase, and the lower its weight. `delay` is the turn, over 2^32, from one bin to the next.
 * With `is_power`, the template takes the place of the data, which gives its autocorrelation. */
INLINE wide add_piece(const Confirmation *job, const Bench *bench, const Source *source, size_t point, size_t first,
                      size_t count, const float *spectrum, uint32_t delay, float *const bins[2], int is_power) {
    wide norm = {0};
    wide_uints turns;
    for (size_t lane = 0; lane < LANES; lane++) turns[lane] = (uint32_t)(first + lane) * delay;
    for (size_t bin = first; bin < first + count; bin += LANES, point += LANES, turns += (uint32_t)LANES * delay) {
        wide_uints carrier = (wide_uints)load_wide(source->carrier + point);
        wide weight = to_floats((wide_ints)(carrier & 0xFFFF)) * (1.0f / 65535);
        cwide u = interpolated(bench, source->nodes, source->places + point);
        wide power = (u.re * u.re + u.im * u.im) * weight * load_wide(spectrum + 2 * job->bins + bin);
        cwide data = {load_wide(spectrum + bin), load_wide(spectrum + job->bins + bin)}, sum;
        cwide product = times(times(data, (cwide){u.re * weight, -u.im * weight}), phasor(turns + carrier));
        sum = plus((cwide){load_wide(bins[0] + bin), load_wide(bins[1] + bin)}, is_power ? (cwide){power, {0}} : product);
        memcpy(bins[0] + bin, &sum.re, sizeof(wide));
        memcpy(bins[1] + bin, &sum.im, sizeof(wide));
        norm += power;
    }
    return norm;
}

/* The weights are those of cubic interpolation halfway between bins. It may write zeros beyond `stop`. */
INLINE void fold(const float *fine, float *coarse, ptrdiff_t first, ptrdiff_t stop) {
    for (ptrdiff_t k = first; k < stop; k += LANES) {
        const float *at = fine + 2 * k;
        wide near = every_other(at - 1) + every_other(at + 1), far = every_other(at - 3) + every_other(at + 3);
        wide folded = in_order(every_other(at) + 0.5625f * near - 0.0625f * far);
        memcpy(coarse + k, &folded, sizeof folded);
    }
}

/* `bench->series[n]` becomes the unnormalized SNR n samples after `time`, modulo SNR_RATE. Returns the squared norm. */
INLINE float transform(const Confirmation *job, Bench *bench, const Source *source, int32_t time, int is_power) {
    wide norm = {0};
    ptrdiff_t low = 0, high = 0; /* the bins that hold anything */
    size_t point = 0, offset = 0;
    float *const *bins = bench->bins[0];
    for (size_t piece = 0; piece < job->pieces; offset += job->bin_counts[piece++]) {
        float *const *last = bins;
        bins = bench->bins[(piece + 1) % 2];
        ptrdiff_t first = source->pieces[2 * piece], count = source->pieces[2 * piece + 1];
        ptrdiff_t folded_low = high ? low / 2 - 2 : first, folded_high = high ? high / 2 + 3 : first;
        folded_low = folded_low < 0 ? 0 : folded_low;
        low = count && first < folded_low ? first : folded_low;
        high = count && first + count > folded_high ? first + count : folded_high;
        if (low == high) low = high = 0;
        for (size_t part = 0; high && part < 2; part++) {
            memset(bins[part] + low - GUARD, 0, (size_t)(high - low + 2 * GUARD) * sizeof(float));
            fold(last[part], bins[part], folded_low, folded_high);
        }
        /* Piece p lasts 2^(pieces - 1 - p) seconds, and 2^22 is a turn of a 1 Hz bin in one sample. */
        uint32_t delay = ((uint32_t)time - (uint32_t)job->ends[piece]) << (23 - job->pieces + piece);
        norm += add_piece(job, bench, source, point, first, count, job->spectra + offset, delay, bins, is_power);
        point += count;
    }
    memset(bench->sums, 0, sizeof bench->sums);
    for (ptrdiff_t bin = low / LANES * LANES; bin < high && bin < SNR_RATE; bin += LANES)
        bench->sums[bin / LANES] = (cwide){load_wide(bins[0] + bin), load_wide(bins[1] + bin)};
    inverse_fft(&bench->plan, bench->sums, bench->series, SNR_RATE, source->carrier);
    return total((cwide){norm, norm}).re;
}

TARGET static float filter_around(const Confirmation *job, Bench *bench, const Source *source, int32_t time, float gain) {
    float norm = transform(job, bench, source, time, 0), scale = gain / sqrtf(norm);
    for (size_t sample = 0; sample < AROUND; sample++) {
        cfloat z = bench->series[(sample + SNR_RATE - CENTRE) % SNR_RATE];
        bench->re[sample] = z.re * scale, bench->im[sample] = z.im * scale;
        bench->power[sample] = power_of(z) * scale * scale;
    }
    return norm;
}

TARGET static void autocorrelate(const Confirmation *job, Bench *bench, const Source *source, cfloat *autocorrelation) {
    float norm = transform(job, bench, source, 0, 1);
    for (size_t lag = 1; lag <= CHISQ_LAGS; lag++) {
        cfloat sum = bench->series[lag * CHISQ_STEP];
        autocorrelation[lag - 1] = (cfloat){sum.re / norm, sum.im / norm};
    }
}

static inline size_t lay_out_bench(Bench *bench, char *start, size_t nodes, size_t bins) {
    char *next = start;
    for (size_t term = 0; term < 8; term++)
        bench->differences[term / 4][term % 4] = take(&next, (nodes + LANES) * sizeof(float));
    for (size_t part = 0; part < 4; part++) { /* The third guard is for the few bins that folding adds. */
        take(&next, GUARD * sizeof(float));
        bench->bins[part / 2][part % 2] = take(&next, (bins + 2 * GUARD) * sizeof(float));
    }
    return (uintptr_t)next - (uintptr_t)start;
}

/* Moves on to the next group's tables. */
static inline void skip_group(const Confirmation *job, Source *source) {
    for (size_t piece = 0; piece < job->pieces; piece++)
        source->carrier += source->pieces[2 * piece + 1], source->places += source->pieces[2 * piece + 1];
    source->surrogates += source->rank * source->nodes, source->pieces += 2 * job->pieces;
}

TARGET static ptrdiff_t confirm(const Confirmation *job) {
    Bench *bench = allocate(sizeof(Bench));
    size_t nodes = largest(job->node_counts, job->groups), bins = largest(job->bin_counts, job->pieces);
    size_t size = bench ? lay_out_bench(bench, NULL, nodes, bins) : 0;
    char *memory = allocate(size);
    if (!bench || !memory) return free(bench), free(memory), -1;
    lay_out_bench(bench, memset(memory, 0, size), nodes, bins);
    bench->plan = (Plan){SNR_RATE / LANES, job->roots, bench->twiddles, bench->places};
    fill_plan(&bench->plan);
    Snr snr = {.re = bench->re, .im = bench->im, .power = bench->power, .owners = bench->owners,
               .template_index = -1, .interpolator = job->interpolator};

    Source source = {0, 0, job->surrogates, job->group_pieces, job->carrier, job->places};
    const int16_t *coefficients = job->coefficients;
    Peak *peak = job->peaks;
    size_t next = 0;
    int32_t last_time = 0;
    for (int32_t group = 0, first = 0; (size_t)group < job->groups; first += job->sizes[group++]) {
        source.rank = job->ranks[group], source.nodes = job->node_counts[group];
        for (; next < job->count && job->templates[next] < first + job->sizes[group]; next++) {
            int32_t time = job->times[next];
            /* A crest between two of a scout's columns may have made a suspect of each. */
            if (job->templates[next] == snr.template_index && time - last_time <= SAME_SUSPECT) continue;
            snr.template_index = job->templates[next], last_time = time;
            mix_nodes(bench, &source, coefficients + 2 * source.rank * (size_t)(snr.template_index - first));
            float norm = filter_around(job, bench, &source, time, job->gains[group]);
            for (size_t block = 0; block < AROUND / BLOCK; block++) bench->owners[block] = snr.template_index;
            for (int32_t step = -SUSPECT_REACH; step <= SUSPECT_REACH; step++) {
                int is_searched = time + step >= MARGIN && time + step < MARGIN + (int32_t)job->stride;
                if (!is_searched || !find_peak(&snr, CENTRE + step, job->thresholds[group], peak)) continue;
                cfloat autocorrelation[CHISQ_LAGS];
                autocorrelate(job, bench, &source, autocorrelation);
                peak->chisq = reduced_chisq(&snr, peak->position, peak->snr, autocorrelation);
                peak->position += (time - CENTRE) * PHASES;
                job->norms[peak - job->peaks] = norm;
                int is_known = peak > job->peaks && peak[-1].template_index == peak->template_index &&
                               peak->position - peak[-1].position < PEAK_WINDOW * PHASES;
                peak += !is_known; /* Two suspects may lead to one peak. */
                break;
            }
        }
        coefficients += 2 * source.rank * job->sizes[group];
        skip_group(job, &source);
    }
    free(bench), free(memory);
    return peak - job->peaks;
}
