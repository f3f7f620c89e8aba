/* An inverse FFT of which only the first samples are wanted.
 *
 * Bin 8a + l lies in lane l of vector a. Eight transforms over a run side by side, in place, with no shuffle; a
 * last pass across the lanes joins them. A row never leaves the first-level cache between its product with the
 * data and its output, which is why no FFT library is called here. */

typedef struct {
    size_t vectors;         /* an eighth of the length */
    const cfloat *roots;
    cfloats *lane_twiddles; /* [n] holds exp(2 pi i l n / length) in lane l */
    int32_t *places;        /* [n] is where the in-place passes leave output n */
} Plan;

static inline size_t radix_of(size_t length) {
    return length % 5 == 0 ? 5 : length % 3 == 0 ? 3 : length % 4 == 0 ? 4 : 2;
}

TARGET static void fill_plan(Plan *plan) {
    for (size_t n = 0; n < plan->vectors; n++) {
        for (size_t lane = 0; lane < 8; lane++) {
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

INLINE void butterfly(cfloats x[], size_t radix) {
    if (radix == 2) {
        cfloats sum = plus(x[0], x[1]);
        x[1] = minus(x[0], x[1]);
        x[0] = sum;
    } else if (radix == 3) {
        cfloats sum = plus(x[1], x[2]), side = scaled(times_i(minus(x[1], x[2])), 0.8660254038f);
        cfloats middle = minus(x[0], scaled(sum, 0.5f));
        x[0] = plus(x[0], sum);
        x[1] = plus(middle, side);
        x[2] = minus(middle, side);
    } else if (radix == 4) {
        cfloats a = plus(x[0], x[2]), b = minus(x[0], x[2]), c = plus(x[1], x[3]), d = times_i(minus(x[1], x[3]));
        x[0] = plus(a, c);
        x[1] = plus(b, d);
        x[2] = minus(a, c);
        x[3] = minus(b, d);
    } else {
        const float cos1 = 0.3090169944f, cos2 = -0.8090169944f, sin1 = 0.9510565163f, sin2 = 0.5877852523f;
        cfloats outer = plus(x[1], x[4]), inner = plus(x[2], x[3]);
        cfloats outer_turn = times_i(minus(x[1], x[4])), inner_turn = times_i(minus(x[2], x[3]));
        cfloats a = plus(x[0], plus(scaled(outer, cos1), scaled(inner, cos2)));
        cfloats b = plus(x[0], plus(scaled(outer, cos2), scaled(inner, cos1)));
        cfloats c = plus(scaled(outer_turn, sin1), scaled(inner_turn, sin2));
        cfloats d = minus(scaled(outer_turn, sin2), scaled(inner_turn, sin1));
        x[0] = plus(x[0], plus(outer, inner));
        x[1] = plus(a, c);
        x[2] = plus(b, d);
        x[3] = minus(b, d);
        x[4] = minus(a, c);
    }
}

INLINE void turn(const cfloat *roots, size_t root, cfloats *data, size_t part, size_t radix) {
    cfloats x[5];
    for (size_t q = 0; q < radix; q++) x[q] = (cfloats){data[q * part].re, data[q * part].im};
    butterfly(x, radix);
    for (size_t q = 0; q < radix; q++) {
        cfloats value = q && root ? times_one(x[q], roots[q * root]) : x[q];
        data[q * part].re = value.re;
        data[q * part].im = value.im;
    }
}

/* One decimation-in-frequency pass over every run of `length` vectors. The memory bus has nothing else to do, so
 * the pass also fetches what lies at `*ahead`. */
INLINE void fft_pass(const Plan *plan, cfloats *data, size_t length, size_t radix, uintptr_t *ahead) {
    const cfloat *roots = plan->roots;
    size_t part = length / radix, root_step = 8 * plan->vectors / length;
    uintptr_t fetch = *ahead;
    for (cfloats *run = data, *end = data + plan->vectors; run < end; run += length) {
        turn(roots, 0, run, part, radix);
        for (size_t j = 1; j < part; j++, fetch += 64) {
            __builtin_prefetch((const void *)fetch, 0, 2);
            turn(roots, j * root_step, run + j, part, radix);
        }
    }
    *ahead = fetch;
}

INLINE void join_lanes(const Plan *plan, const cfloats *data, cfloat *out, size_t wanted) {
    for (size_t n = 0; n < plan->vectors; n += 8) {
        floats re[8], im[8];
        for (size_t i = 0; i < 8; i++) {
            cfloats turned = times(data[plan->places[n + i]], plan->lane_twiddles[n + i]);
            re[i] = turned.re;
            im[i] = turned.im;
        }
        transpose(re);
        transpose(im);
        cfloats even[4], odd[4];
        for (size_t i = 0; i < 4; i++) {
            even[i] = (cfloats){re[2 * i], im[2 * i]};
            odd[i] = (cfloats){re[2 * i + 1], im[2 * i + 1]};
        }
        butterfly(even, 4);
        butterfly(odd, 4);
        odd[1] = scaled(plus(odd[1], times_i(odd[1])), 0.7071067812f);
        odd[2] = times_i(odd[2]);
        odd[3] = scaled(minus(times_i(odd[3]), odd[3]), 0.7071067812f);
        for (size_t i = 0; i < 8; i++) {
            size_t sample = n + i * plan->vectors;
            if (sample < wanted)
                store_complex(out + sample, i < 4 ? plus(even[i], odd[i]) : minus(even[i - 4], odd[i - 4]));
        }
    }
}

/* Unnormalized. Destroys `data`. `next` is memory that will be read next. */
TARGET static void inverse_fft(const Plan *plan, cfloats *data, cfloat *out, size_t wanted, const void *next) {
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
