/* An inverse FFT of which only the first samples are wanted.
 *
 * Bin LANES a + l lies in lane l of vector a. The lanes' transforms over a run side by side, in place, with no shuffle.
 * A last pass across the lanes joins them. A row never leaves the first-level cache between its product with the
 * data and its output, which is why no FFT library is called here. */

typedef struct {
    size_t vectors;         /* the length, over LANES */
    const cfloat *roots;
    cwide *lane_twiddles; /* [n < LANES] holds exp(2 pi i l n / length) in lane l */
    int32_t *places;        /* [n] is where the in-place passes leave output n */
} Plan;

static inline size_t radix_of(size_t length) {
    return length % 5 == 0 ? 5 : length % 3 == 0 ? 3 : length % 4 == 0 ? 4 : 2;
}

TARGET static void fill_plan(Plan *plan) {
    for (size_t n = 0; n < plan->vectors; n++) {
        for (size_t lane = 0; lane < LANES && n < LANES; lane++) {
            plan->lane_twiddles[n].re[lane] = plan->roots[lane * n].re;
            plan->lane_twiddles[n].im[lane] = plan->roots[lane * n].im;
        }
        size_t place = 0, digits = n;
        for (size_t length = plan->vectors; length > 1;) {
            size_t radix = radix_of(length);
            length /= radix;
            place += digits % radix * length;
            digits /= radix;
        }
        plan->places[n] = (int32_t)place;
    }
}

INLINE void butterfly(cwide x[], size_t radix) {
    if (radix == 2) {
        cwide sum = plus(x[0], x[1]);
        x[1] = minus(x[0], x[1]);
        x[0] = sum;
    } else if (radix == 3) {
        cwide sum = plus(x[1], x[2]), side = times_real(times_i(minus(x[1], x[2])), 0.8660254038f);
        cwide middle = minus(x[0], times_real(sum, 0.5f));
        x[0] = plus(x[0], sum);
        x[1] = plus(middle, side);
        x[2] = minus(middle, side);
    } else if (radix == 4) {
        cwide a = plus(x[0], x[2]), b = minus(x[0], x[2]), c = plus(x[1], x[3]), d = times_i(minus(x[1], x[3]));
        x[0] = plus(a, c);
        x[1] = plus(b, d);
        x[2] = minus(a, c);
        x[3] = minus(b, d);
    } else {
        const float cos1 = 0.3090169944f, cos2 = -0.8090169944f, sin1 = 0.9510565163f, sin2 = 0.5877852523f;
        cwide outer = plus(x[1], x[4]), inner = plus(x[2], x[3]);
        cwide outer_turn = times_i(minus(x[1], x[4])), inner_turn = times_i(minus(x[2], x[3]));
        cwide a = plus(x[0], plus(times_real(outer, cos1), times_real(inner, cos2)));
        cwide b = plus(x[0], plus(times_real(outer, cos2), times_real(inner, cos1)));
        cwide c = plus(times_real(outer_turn, sin1), times_real(inner_turn, sin2));
        cwide d = minus(times_real(outer_turn, sin2), times_real(inner_turn, sin1));
        x[0] = plus(x[0], plus(outer, inner));
        x[1] = plus(a, c);
        x[2] = plus(b, d);
        x[3] = minus(b, d);
        x[4] = minus(a, c);
    }
}

INLINE void turn(const cfloat *roots, size_t root, cwide *data, size_t part, size_t radix) {
    cwide x[5];
    for (size_t q = 0; q < radix; q++) x[q] = (cwide){data[q * part].re, data[q * part].im};
    butterfly(x, radix);
    for (size_t q = 0; q < radix; q++) {
        cwide value = q && root ? times_one(x[q], roots[q * root]) : x[q];
        data[q * part].re = value.re;
        data[q * part].im = value.im;
    }
}

/* One decimation-in-frequency pass over every run of `length` vectors. The memory bus has nothing else to do, so
 * the pass also fetches what lies at `*ahead`. */
INLINE void fft_pass(const Plan *plan, cwide *data, size_t length, size_t radix, uintptr_t *ahead) {
    const cfloat *roots = plan->roots;
    size_t part = length / radix, root_step = LANES * plan->vectors / length;
    uintptr_t fetch = *ahead;
    for (cwide *run = data, *end = data + plan->vectors; run < end; run += length) {
        turn(roots, 0, run, part, radix);
        for (size_t j = 1; j < part; j++, fetch += 8 * LANES) {
            for (size_t line = 0; line < LANES / 8; line++) __builtin_prefetch((const void *)(fetch + 64 * line), 0, 2);
            turn(roots, j * root_step, run + j, part, radix);
        }
    }
    *ahead = fetch;
}

/* Only a length that is an odd number of SERIES_UNITs, with sixteen lanes, has a vector that lies across the end. */
INLINE void store_wanted(cfloat *out, size_t sample, size_t wanted, cwide z) {
    if (sample + LANES <= wanted) store_complex(out + sample, z);
    else if (LANES * LANES > SERIES_UNIT && __builtin_expect(sample < wanted, 0)) {
        cfloat all[LANES];
        store_complex(all, z);
        memcpy(out + sample, all, LANES / 2 * sizeof(cfloat));
    }
}

INLINE void join_lanes(const Plan *plan, const cwide *data, cfloat *out, size_t wanted) {
    enum { PARTS = LANES / 4 };
    for (size_t next = 0; next < plan->vectors; next += LANES) {
        size_t n = next + LANES <= plan->vectors ? next : plan->vectors - LANES; /* The last may overlap. */
        wide re[LANES], im[LANES];
#pragma GCC unroll 16
        for (size_t i = 0; i < LANES; i++) {
            cwide turned = times(data[plan->places[n + i]], plan->lane_twiddles[i]);
            re[i] = turned.re;
            im[i] = turned.im;
        }
        transpose(re);
        transpose(im);
        cwide x[4][5];
#pragma GCC unroll 4
        for (size_t part = 0; part < PARTS; part++) {
            cwide y[5];
            for (size_t q = 0, lane = part; q < 4; q++, lane += PARTS) /* The rest of each lane's twiddle. */
                y[q] = lane ? times_one((cwide){re[lane], im[lane]}, plan->roots[lane * n]) : (cwide){re[0], im[0]};
            butterfly(y, 4);
            for (size_t q = 0; q < 4; q++)
                x[q][part] = q && part ? times_one(y[q], plan->roots[plan->vectors * q * part]) : y[q];
        }
#pragma GCC unroll 4
        for (size_t q = 0; q < 4; q++) {
            butterfly(x[q], PARTS);
            for (size_t part = 0; part < PARTS; part++)
                store_wanted(out, n + (q + 4 * part) * plan->vectors, wanted, x[q][part]);
        }
    }
}

/* Unnormalized. Destroys `data`. `next` is memory that will be read next. */
TARGET static void inverse_fft(const Plan *plan, cwide *data, cfloat *out, size_t wanted, const void *next) {
    uintptr_t ahead = (uintptr_t)next;
    for (size_t length = plan->vectors; length > 1; length /= radix_of(length)) {
        switch (radix_of(length)) { /* a constant radix lets the compiler unroll each pass */
        case 2: fft_pass(plan, data, length, 2, &ahead); break;
        case 3: fft_pass(plan, data, length, 3, &ahead); break;
        case 4: fft_pass(plan, data, length, 4, &ahead); break;
        default: fft_pass(plan, data, length, 5, &ahead);
        }
    }
    join_lanes(plan, data, out, wanted);
}
