/* A cascade of second-order sections, in transposed direct form II. It is the same for every instruction set. */

enum { SECTIONS_AT_ONCE = 4 }; /* So many keep their states in registers, and their sums overlap in time. */

typedef struct {
    double b0, b1, b2, a0, a1, a2; /* a0 is 1 */
} Section;

static void filter_some_sections(const Section *restrict sections, double (*restrict states)[2],
                                 double *restrict samples, size_t count) {
    double held[SECTIONS_AT_ONCE][2];
    memcpy(held, states, sizeof held);
    for (size_t n = 0; n < count; n++) {
        double x = samples[n];
        for (size_t i = 0; i < SECTIONS_AT_ONCE; i++) {
            double y = sections[i].b0 * x + held[i][0];
            held[i][0] = sections[i].b1 * x + held[i][1] - sections[i].a1 * y;
            held[i][1] = sections[i].b2 * x - sections[i].a2 * y;
            x = y;
        }
        samples[n] = x;
    }
    memcpy(states, held, sizeof held);
}
