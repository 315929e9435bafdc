// O'Neill's PCG XSL RR 128/64, seeded as NumPy seeds it. Cells hold its words bit for bit.

typedef unsigned long long word;
#define WORD(k, lane) ((word*)&state[k].v)[lane]
#define ITEM(array, lane) \
    ((const word*)(array[0] + (track + (lane) < tracks ? track + (lane) : tracks - 1) * array[1] + step * array[2]))

struct Pcg {

struct wide { word high, low; };

INLINE wide plus(wide a, wide b) { return {a.high + b.high + (a.low + b.low < a.low), a.low + b.low}; }

INLINE wide times(wide a, wide b) {
#ifdef __CUDA_ARCH__
    const word carry = __umul64hi(a.low, b.low), low = a.low * b.low;
#else
    const unsigned __int128 product = (unsigned __int128)a.low * b.low;
    const word carry = product >> 64, low = product;
#endif
    return {carry + a.high * b.low + a.low * b.high, low};
}

INLINE wide multiplier() { return {0x2360ED051FC65DA4ull, 0x4385DF649FCCF645ull}; }

// Two steps of s -> a s + c are one of s -> a a s + (a + 1) c, so a jump costs the logarithm of its length.
static void seek(const whole* seeds, const whole* skipped, whole track, whole tracks, whole step, cell* state) {
    wide factor = {}, offset = {};
    word length = 0;
    ROLLED for (int i = 0; i < LANES; ++i) {
        if (ITEM(skipped, i)[0] + 1 != length) {
            length = ITEM(skipped, i)[0] + 1, factor = {0, 1}, offset = {0, 0};  // seeding takes one step
            wide a = multiplier(), c = {0, 1};
            for (word left = length; left; left >>= 1) {
                if (left & 1) factor = times(factor, a), offset = plus(times(offset, a), c);
                c = times(plus(a, {0, 1}), c), a = times(a, a);
            }
        }
        const word* seed = ITEM(seeds, i);
        const wide increment = {seed[2] << 1 | seed[3] >> 63, seed[3] << 1 | 1};
        const wide now = plus(times(factor, plus({seed[0], seed[1]}, increment)), times(offset, increment));
        WORD(0, i) = now.high, WORD(1, i) = now.low, WORD(2, i) = increment.high, WORD(3, i) = increment.low;
    }
}

// Each quarter of the output becomes the distance in bytes to one of 4,096 pairs.
INLINE void advance(cell* state) {
    _Pragma("unroll") for (int i = 0; i < LANES; ++i) {
        const wide now = plus(times({WORD(0, i), WORD(1, i)}, multiplier()), {WORD(2, i), WORD(3, i)});
        const word folded = now.high ^ now.low, turn = now.high >> 58;
        WORD(0, i) = now.high, WORD(1, i) = now.low;
        WORD(4, i) = ((folded >> turn | folded << (-turn & 63)) & 0x0FFF0FFF0FFF0FFFull) << 4;
    }
}

static void choose(const whole* choices, whole first, whole count, cell* state, cell* target) {
    const char* pairs = (const char*)choices[0];
    ROLLED for (whole k = 0; k < count; ++k) {
        const int quarter = (first + k) & 3;
        if (quarter == 0) advance(state);
#if LANES > 1  // a pair comes in one load, and shuffles part it
        typedef unsigned short __attribute__((may_alias)) distance;
        typedef double pair __attribute__((vector_size(16), aligned(8)));
#define PICKED(lane) (*(const pair*)(pairs + ((const distance*)&WORD(4, lane))[quarter]))
#define TWO(i, j) SHUFFLE(PICKED(i), PICKED(j), 0, 1, 2, 3)
#if LANES == 4
        const real even = TWO(0, 2), odd = TWO(1, 3);
        target[2 * k].v = SHUFFLE(even, odd, 0, 4, 2, 6), target[2 * k + 1].v = SHUFFLE(even, odd, 1, 5, 3, 7);
#else
        const real even = SHUFFLE(TWO(0, 2), TWO(4, 6), SERIES(0, 1)), odd = SHUFFLE(TWO(1, 3), TWO(5, 7), SERIES(0, 1));
        target[2 * k].v = SHUFFLE(even, odd, 0, 8, 2, 10, 4, 12, 6, 14);
        target[2 * k + 1].v = SHUFFLE(even, odd, 1, 9, 3, 11, 5, 13, 7, 15);
#endif
#else
        const double* picked = (const double*)(pairs + (WORD(4, 0) >> 16 * quarter & 0xFFFF));
        target[2 * k].v = picked[0], target[2 * k + 1].v = picked[1];
#endif
    }
}

};
