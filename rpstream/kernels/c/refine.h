/* One template's SNR series in float32, computed only where it is looked at, and its peaks. */

static const float LEAST_SHARE = 0.75f; /* a crest with less of another's power cannot have the higher summit */

typedef struct {
    const cfloats *samples; /* [block][row] of the group */
    const cfloat *coefficients;
    size_t rank;
    float *re, *im, *power; /* [sample] */
    int32_t *owners;        /* [block] the template whose values a block holds */
    int32_t template_index;
    const float *interpolator;
} Snr;

/* One block of a template's SNR. Odd and even rows are summed apart, so that no sum waits for the last. */
INLINE cfloats mixed(const cfloats *y, const cfloat *coefficients, size_t rank) {
    enum { PARTS = sizeof(cfloats) / sizeof(wide) };
    wide by_re[2][PARTS] = {{{0}}}, by_im[2][PARTS] = {{{0}}};
    for (size_t row = 0; row < rank; row += 2)
        for (size_t odd = 0; odd < 2 && row + odd < rank; odd++)
            for (size_t part = 0; part < PARTS; part++) {
                wide values = load_wide((const wide *)(y + row + odd) + part);
                KEEP_IN_REGISTER(values);
                by_re[odd][part] += values * coefficients[row + odd].re;
                by_im[odd][part] += values * coefficients[row + odd].im;
            }
    wide a[PARTS], b[PARTS];
    for (size_t part = 0; part < PARTS; part++)
        a[part] = by_re[0][part] + by_re[1][part], b[part] = by_im[0][part] + by_im[1][part];
    return (cfloats){load(a) - load((float *)b + 8), load((float *)a + 8) + load(b)};
}

INLINE void compute_block(Snr *snr, size_t block) {
    cfloats z = mixed(snr->samples + block * snr->rank, snr->coefficients, snr->rank);
    floats re = z.re, im = z.im;
    store(snr->re + block * BLOCK, re);
    store(snr->im + block * BLOCK, im);
    store(snr->power + block * BLOCK, re * re + im * im);
    snr->owners[block] = snr->template_index;
}

INLINE void compute_around(Snr *snr, size_t sample, size_t reach) {
    for (size_t block = (sample - reach) / BLOCK; block <= (sample + reach) / BLOCK; block++)
        if (snr->owners[block] != snr->template_index) compute_block(snr, block);
}

/* `position` counts 1/PHASES of a sample. */
INLINE cfloat interpolate(const Snr *snr, size_t position) {
    const float *taps = snr->interpolator + position % PHASES * 2 * TAPS;
    size_t first = position / PHASES - (TAPS / 2 - 1);
    cwide sum = {{0}, {0}};
    for (size_t i = 0; i < TAPS; i += LANES) {
        cwide z = {load_wide(snr->re + first + i), load_wide(snr->im + first + i)};
        sum = plus(sum, times(z, (cwide){load_wide(taps + i), load_wide(taps + TAPS + i)}));
    }
    return total(sum);
}

INLINE float power_of(cfloat z) { return z.re * z.re + z.im * z.im; }

/* The top of the parabola through the highest of `count` positions, `step` apart, and its two neighbours. */
INLINE size_t climb(const Snr *snr, size_t centre, size_t step, size_t count) {
    float power[9];
    size_t first = centre - (count / 2 + 1) * step, top = 1;
    for (size_t i = 0; i < count + 2; i++) {
        size_t position = first + i * step;
        power[i] = position % PHASES ? power_of(interpolate(snr, position)) : snr->power[position / PHASES];
    }
    for (size_t i = 2; i <= count; i++) top = power[i] > power[top] ? i : top;
    float offset = 0.5f * (power[top + 1] - power[top - 1]) / (2 * power[top] - power[top - 1] - power[top + 1]);
    if (!(fabsf(offset) <= 0.5f)) offset = 0; /* a flat top, a rising edge, or values that are not finite */
    size_t vertex = first + (size_t)(((float)top + offset) * (float)step + 0.5f);
    return power_of(interpolate(snr, vertex)) > power[top] ? vertex : first + top * step; /* a ripple may dip there */
}

/* The highest frequencies ripple a summit, so it is sought in half samples and then in eighths. */
TARGET static size_t summit(const Snr *snr, size_t sample) {
    return climb(snr, climb(snr, sample * PHASES, PHASES / 2, 7), PHASES / 8, 1);
}

INLINE int is_crest(const float *power, size_t sample) {
    return (power[sample] > power[sample - 1]) & (power[sample] >= power[sample + 1]);
}

INLINE int any_above(const float *power, size_t sample, size_t reach, float height) {
    int found = 0;
    for (size_t other = sample - reach; other <= sample + reach; other++) found |= power[other] > height;
    return found;
}

/* A crest beside a much higher sample is only a ripple on its flank. */
INLINE int is_ripple(const float *power, size_t crest) {
    return any_above(power, crest, TAPS / 2, power[crest] / LEAST_SHARE);
}

/* Whether another crest within the window has a higher summit. Of equal ones, the first wins. */
TARGET static int is_outdone(const Snr *snr, size_t sample, float height) {
    for (size_t other = sample - PEAK_WINDOW; other <= sample + PEAK_WINDOW; other++)
        if (snr->power[other] >= LEAST_SHARE * snr->power[sample] && other != sample && is_crest(snr->power, other) &&
            !is_ripple(snr->power, other)) {
            float rival = power_of(interpolate(snr, summit(snr, other)));
            if (rival > height || (rival == height && other < sample)) return 1;
        }
    return 0;
}

/* The residual from the shape that a signal would have, over its mean in Gaussian noise. */
TARGET static float reduced_chisq(const Snr *snr, size_t position, cfloat peak, const cfloat *autocorrelation) {
    float residual = 0, expected = 0;
    for (size_t lag = 1; lag <= CHISQ_LAGS; lag++) {
        cfloat r = autocorrelation[lag - 1];
        cfloat after = interpolate(snr, position + lag * CHISQ_STEP * PHASES);
        cfloat before = interpolate(snr, position - lag * CHISQ_STEP * PHASES);
        after.re -= peak.re * r.re - peak.im * r.im;
        after.im -= peak.im * r.re + peak.re * r.im;
        before.re -= peak.re * r.re + peak.im * r.im;
        before.im -= peak.im * r.re - peak.re * r.im;
        residual += power_of(after) + power_of(before);
        expected += 4 * (1 - power_of(r));
    }
    return residual / expected;
}

/* Whether `sample` is a peak above the threshold; its χ² is left to the caller. The cheapest tests come first. */
TARGET static int find_peak(Snr *snr, size_t sample, float threshold, Peak *peak) {
    compute_around(snr, sample, 1);
    if (!is_crest(snr->power, sample)) return 0;
    compute_around(snr, sample, TAPS / 2 + 2);
    if (is_ripple(snr->power, sample)) return 0;
    size_t position = summit(snr, sample);
    cfloat value = interpolate(snr, position);
    float height = power_of(value);
    if (!(height >= threshold * threshold)) return 0;
    compute_around(snr, sample, MARGIN);
    if (any_above(snr->power, sample, PEAK_WINDOW, 1.01f * height) || is_outdone(snr, sample, height)) return 0;
    *peak = (Peak){snr->template_index, (int32_t)position, value, 0};
    return 1;
}
