// What every printed kernel starts with, after `scalar` and LANES are defined. It stands inside a function,
// so its routines are members of a local struct, which the printed code continues and closes.

typedef wp::int64 whole;
#define ROLLED _Pragma("nounroll")

#if LANES > 1  // several tracks side by side, in a CPU's vector registers
typedef scalar real __attribute__((vector_size(LANES * sizeof(scalar)), aligned(sizeof(scalar))));
typedef decltype(real{} < real{}) mask;
struct cell { real v; };
#define INTERLEAVED 1
#define R(x) ((scalar)(x) - real{})
#define LANE(x, lane) (x)[lane]
#define BY_LANE(value) real y; ROLLED for (int i = 0; i < LANES; ++i) y[i] = value; return y;
#define INLINE static __attribute__((always_inline))
#else  // one track a thread; 32 threads interleave their cells, so that a GPU reads them together
typedef scalar real;
typedef bool mask;
#define INTERLEAVED 32
struct cell { real v, others[INTERLEAVED - 1]; };
#define R(x) ((scalar)(x))
#define LANE(x, lane) (x)
#define BY_LANE(value) return value;
#define INLINE static
#endif

#define FOR_EACH_GROUP \
    for (whole groups = (tracks + LANES - 1) / LANES, group = groups * worker / workers, track = group * LANES; \
         group < groups * (worker + 1) / workers; ++group, track += LANES)

// An array is five integers: its address, the strides of track and step, its dtype, and the entries in a step.
#define BY_DTYPE(FLOATS, OTHERS) \
    switch (array[3]) { \
        case 0: { typedef double item; FLOATS break; } \
        case 1: { typedef float item; FLOATS break; } \
        case 2: { typedef bool item; OTHERS break; } \
        default: { typedef whole item; OTHERS } \
    }
#define ROW(lane) ((item*)(array[0] + (track + (lane)) * array[1] + step * array[2]) + first)
#define TRACKS_IN_HAND (tracks - track < LANES ? tracks - track : LANES)
#define PUT(place, value) place = add ? place + (value) : (value)
// Spare lanes repeat the last track.
#define GATHER \
    for (whole k = 0; k < count; ++k) { \
        real x = R(ROW(0)[k]); \
        if (array[1]) for (int i = 1; i < LANES; ++i) LANE(x, i) = (scalar)ROW(i < held ? i : held - 1)[k]; \
        PUT(cells[k].v, x); \
    }
#define SCATTER \
    for (int i = 0; i < held; ++i) for (whole k = 0; k < count; ++k) { PUT(ROW(i)[k], (item)LANE(cells[k].v, i)); }

#if LANES > 1
// Transposes four entries of every track at once. What is left over goes one by one.
#define SHUFFLE __builtin_shufflevector
#if LANES == 4
#define SERIES(start, step) start, start + step, start + 2 * step, start + 3 * step
#define JOIN(f, i) f(i)
#elif LANES == 8
#define SERIES(start, step) \
    start, start + step, start + 2 * step, start + 3 * step, \
    start + 4 * step, start + 5 * step, start + 6 * step, start + 7 * step
#define JOIN(f, i) SHUFFLE(f(i), f(i + 1), SERIES(0, 1))
#else
#define EIGHT(start, step) \
    start, start + step, start + 2 * step, start + 3 * step, \
    start + 4 * step, start + 5 * step, start + 6 * step, start + 7 * step
#define SERIES(start, step) EIGHT(start, step), EIGHT(start + 8 * step, step)
#define JOIN(f, i) \
    SHUFFLE(SHUFFLE(f(i), f(i + 1), EIGHT(0, 1)), SHUFFLE(f(i + 2), f(i + 3), EIGHT(0, 1)), SERIES(0, 1))
#endif
#define QUAD_TYPE typedef item quad __attribute__((vector_size(4 * sizeof(item)), aligned(sizeof(item))));
#define QUAD(lane) (*(quad*)(ROW(lane) + k))
#define QUADS(part) __builtin_convertvector(JOIN(QUAD, part * LANES / 4), real)
#define EVEN(a, b) SHUFFLE(a, b, SERIES(0, 2))
#define ODD(a, b) SHUFFLE(a, b, SERIES(1, 2))
#define PREFETCH \
    for (int i = 0; i < LANES; ++i) for (whole k = 0; k < count; k += 64 / sizeof(item)) \
        __builtin_prefetch((char*)(ROW(i) + k) + 2 * onward * array[2], 0, 2);
#define GATHER_FLOATS \
    if (held == LANES && array[1] && count >= 4) { \
        QUAD_TYPE PREFETCH \
        whole k = 0; \
        for (; k < count && (!add || k + 4 <= count); k += 4) { \
            k = k + 4 <= count ? k : count - 4; \
            real a = QUADS(0), b = QUADS(1), c = QUADS(2), d = QUADS(3); \
            real e = EVEN(a, b), f = EVEN(c, d), g = ODD(a, b), h = ODD(c, d); \
            PUT(cells[k].v, EVEN(e, f)); PUT(cells[k + 1].v, EVEN(g, h)); \
            PUT(cells[k + 2].v, ODD(e, f)); PUT(cells[k + 3].v, ODD(g, h)); \
        } \
        first += k, cells += k, count -= k; \
    } \
    GATHER
#define PUT_QUAD(part, x, i) \
    PUT(QUAD(part * LANES / 4 + i), __builtin_convertvector(SHUFFLE(x, x, 4 * i, 4 * i + 1, 4 * i + 2, 4 * i + 3), quad));
#if LANES == 4
#define PUT_QUADS(part, x) PUT_QUAD(part, x, 0)
#define ZIP(a, b, i) SHUFFLE(a, b, i, i + 4, i + 1, i + 5)
#elif LANES == 8
#define PUT_QUADS(part, x) PUT_QUAD(part, x, 0) PUT_QUAD(part, x, 1)
#define ZIP(a, b, i) SHUFFLE(a, b, i, i + 8, i + 1, i + 9, i + 2, i + 10, i + 3, i + 11)
#else
#define PUT_QUADS(part, x) PUT_QUAD(part, x, 0) PUT_QUAD(part, x, 1) PUT_QUAD(part, x, 2) PUT_QUAD(part, x, 3)
#define ZIP(a, b, i) \
    SHUFFLE(a, b, i, i + 16, i + 1, i + 17, i + 2, i + 18, i + 3, i + 19, \
            i + 4, i + 20, i + 5, i + 21, i + 6, i + 22, i + 7, i + 23)
#endif
#define SCATTER_FLOATS \
    if (held == LANES && count >= 4) { \
        QUAD_TYPE PREFETCH \
        whole k = 0; \
        for (; k < count && (!add || k + 4 <= count); k += 4) { \
            k = k + 4 <= count ? k : count - 4; \
            real e = ZIP(cells[k].v, cells[k + 2].v, 0), f = ZIP(cells[k].v, cells[k + 2].v, LANES / 2); \
            real g = ZIP(cells[k + 1].v, cells[k + 3].v, 0), h = ZIP(cells[k + 1].v, cells[k + 3].v, LANES / 2); \
            PUT_QUADS(0, ZIP(e, g, 0)) PUT_QUADS(1, ZIP(e, g, LANES / 2)) \
            PUT_QUADS(2, ZIP(f, h, 0)) PUT_QUADS(3, ZIP(f, h, LANES / 2)) \
        } \
        first += k, cells += k, count -= k; \
    } \
    SCATTER
#else
#define GATHER_FLOATS GATHER
#define SCATTER_FLOATS SCATTER
#endif
// The array's fields are copied, so that the compiler knows that no store changes them.
#define OPEN_ARRAY const whole fields[] = {array[0], array[1], array[2], array[3]}, held = TRACKS_IN_HAND; array = fields;
#define READ_ARRAY OPEN_ARRAY BY_DTYPE(GATHER_FLOATS, GATHER)
#define WRITE_ARRAY OPEN_ARRAY BY_DTYPE(SCATTER_FLOATS, SCATTER)

struct Code {

INLINE whole triangle(whole i, whole j) { return i < j ? (j * (j + 1) >> 1) + i : (i * (i + 1) >> 1) + j; }
INLINE void copy(const cell* from, cell* to, whole count) { ROLLED for (whole k = 0; k < count; ++k) to[k].v = from[k].v; }
INLINE void clear(cell* cells, whole count) { ROLLED for (whole k = 0; k < count; ++k) cells[k].v = R(0); }
INLINE double number(whole bits) { union { whole bits; double value; } both = {bits}; return both.value; }
INLINE whole popped(const cell* tape) { return (whole)LANE(tape->v, 0); }

// One owner's part of memory in which each has `count` cells.
INLINE cell* share(whole address, whole count, whole owner) {
    return (cell*)((real*)address + owner % INTERLEAVED) + owner / INTERLEAVED * count;
}

// A gradient that all steps share is cleared once.
static void clear_gradient(const whole* array, whole track, whole tracks, whole step, bool is_first) {
    const whole first = 0, count = array[4];
    if (!array[0] || !(array[2] || is_first)) return;
    OPEN_ARRAY
    BY_DTYPE(for (int i = 0; i < held; ++i) for (whole k = 0; k < count; ++k) ROW(i)[k] = 0;, )
}

#define FROM_LIBRARY(name) static real name##_by_lane(real x) { BY_LANE(wp::name(LANE(x, i))) }
FROM_LIBRARY(exp) FROM_LIBRARY(log) FROM_LIBRARY(sin) FROM_LIBRARY(cos) FROM_LIBRARY(tanh) FROM_LIBRARY(erf)
static real atan2_by_lane(real a, real b) { BY_LANE(wp::atan2(LANE(a, i), LANE(b, i))) }
static real pow_of(real a, real b) { BY_LANE(wp::pow(LANE(a, i), LANE(b, i))) }
#define exp_of exp_by_lane
#define tanh_of tanh_by_lane
#define erf_of erf_by_lane

#if LANES == 1
INLINE bool any_of(mask m) { return m; }
INLINE void prefetch(const cell*, whole) {}
#define sqrt_of wp::sqrt
#define abs_of wp::abs
#define floor_of wp::floor
#define rint_of wp::rint
#define log_of log_by_lane
#define sin_of sin_by_lane
#define cos_of cos_by_lane
#define atan2_of atan2_by_lane
#else
INLINE bool any_of(mask m) { return __builtin_reduce_or(m) != 0; }
INLINE void prefetch(const cell* cells, whole count) { ROLLED for (whole k = 0; k < count; ++k) __builtin_prefetch(cells + k, 0, 2); }
#define sqrt_of __builtin_elementwise_sqrt
#define abs_of __builtin_elementwise_abs
#define floor_of __builtin_elementwise_floor
#define rint_of __builtin_elementwise_roundeven

// The compiler links no vector maths library, so the functions that filters need at every step are series here.
// Arguments that a series does not cover go to the scalar library.
#define IS_DOUBLE (sizeof(scalar) == 8)
#define PI 3.14159265358979323846

// 1 + z/3 + z²/5 + …, in two independent halves.
INLINE real odd_series(real z, int pairs) {
    real even = R(0), odd = R(0);
    _Pragma("unroll") for (int k = 2 * pairs - 2; k >= 0; k -= 2) {
        even = even * (z * z) + R(1.0 / (2 * k + 1)), odd = odd * (z * z) + R(1.0 / (2 * k + 3));
    }
    return even + z * odd;
}

INLINE real log_of(real x) {
    const int digits = IS_DOUBLE ? 52 : 23;
    const mask exponent = ((mask)x - (mask)R(0.7071067811865476)) >> digits;
    const real fraction = (real)((mask)x - (exponent << digits)), s = (fraction - R(1)) / (fraction + R(1));
    const real y = __builtin_convertvector(exponent, real) * R(0.6931471805599453)
        + R(2) * s * odd_series(s * s, IS_DOUBLE ? 5 : 3);
    const mask usual = (x > R(IS_DOUBLE ? 1e-307 : 1e-37)) & (x < R(INFINITY));
    return __builtin_expect(any_of(!usual), 0) ? (usual ? y : log_by_lane(x)) : y;
}

INLINE real atan2_of(real a, real b) {
    const mask steep = abs_of(b) < abs_of(a);
    const real low = abs_of(steep ? b : a), high = abs_of(steep ? a : b);
    const mask upper = low > R(0.41421356237309503) * high;
    const real t = (upper ? low - high : low) / (upper ? low + high : high);
    real y = t * odd_series(-t * t, IS_DOUBLE ? 10 : 5) + (upper ? R(PI / 4) : R(0));
    y = steep ? R(PI / 2) - y : y;
    y = __builtin_elementwise_copysign(b < R(0) ? R(PI) - y : y, a);
    const mask usual = (high > R(0)) & (high < R(1e37));
    return __builtin_expect(any_of(!usual), 0) ? (usual ? y : atan2_by_lane(a, b)) : y;
}

// The cosine for odd = 0, and the sine for odd = 1.
INLINE real wave(real x, int odd) {
    const real turns = rint_of(x * R(1 / PI)), r = x - turns * R(3.140625) - turns * R(9.676535897932384626e-4);
    real y = R(1);
    _Pragma("unroll") for (int k = IS_DOUBLE ? 22 : 12; k > 0; k -= 2) y = R(1) - y * (r * r * R(1.0 / ((k + odd) * (k + odd - 1))));
    y = odd ? y * r : y;
    y = floor_of(turns * R(0.5)) == turns * R(0.5) ? y : -y;
    const mask usual = abs_of(x) < R(1000);
    return __builtin_expect(any_of(!usual), 0) ? (usual ? y : odd ? sin_by_lane(x) : cos_by_lane(x)) : y;
}
#define sin_of(x) wave(x, 1)
#define cos_of(x) wave(x, 0)
#endif
