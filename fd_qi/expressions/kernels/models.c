/* Models of a node on a simplex, and their sums and products. Follows program.c.
 * docs/quadrature.md explains the method. */
#define EACH_CORNER(i) for (int i = 0; i < CORNERS; i++)
#define ROUNDING DBL_EPSILON
#define HIGHEST_ORDER 16 /* a product of more varying factors than this could hide a peak */

enum {
    VANISHES = 8, /* the node certainly has a zero in the simplex */
    POLE = 16,    /* it has one in a denominator, or nearly */
};
#define INHERITED (BREAKS | SINGULAR | CANCELLED | POLE)

typedef struct {
    double low, high;
} Range;

typedef struct {
    double at[CORNERS]; /* the values at the corners */
    Range rest;         /* of the node less their linear interpolant */
    Range range;        /* of the node */
    double wild;        /* its distance from a function that samples can be trusted on */
    double noise;       /* the rounding error of a sample */
    double order;       /* as how many varying factors it counts */
    int flags;
} Model;

static const Range EVERYTHING = {-INFINITY, INFINITY};

static inline double least(double a, double b) { return a < b ? a : b; }
static inline double most(double a, double b) { return a > b ? a : b; }
static inline double times(double a, double b) { return a == 0 || b == 0 ? 0 : a * b; }
static inline double width(Range r) { return r.high - r.low; }
static inline double size(Range r) { return most(-r.low, r.high); }
static inline Range between(double a, double b) { return (Range){least(a, b), most(a, b)}; }
static inline Range plus(Range a, Range b) { return (Range){a.low + b.low, a.high + b.high}; }
static inline Range hull(Range a, Range b) { return (Range){least(a.low, b.low), most(a.high, b.high)}; }
static inline Range scaled(Range r, double s) { return between(times(r.low, s), times(r.high, s)); }
static inline Range product(Range a, Range b) { return hull(scaled(a, b.low), scaled(a, b.high)); }

static inline Range corner_range(const Model *m)
{
    Range r = {m->at[0], m->at[0]};
    EACH_CORNER(i) r = hull(r, (Range){m->at[i], m->at[i]});
    return r;
}

static inline Model constant(double value)
{
    Model m = {.range = {value, value}};
    EACH_CORNER(i) m.at[i] = value;
    return m;
}

static inline bool is_zero(const Model *m) { return size(m->range) == 0; }

/* How close to zero a value may come through rounding alone. */
static inline double fuzz(const Model *m) { return least(4 * m->noise, 1e-3 * width(m->range)); }

/* Make the two enclosures agree, and add what follows from them. */
static inline Model finish(Model m)
{
    double sum = 0;
    EACH_CORNER(i) sum += m.at[i];
    if (!(m.range.low <= m.range.high)) m.range = EVERYTHING;
    if (!isfinite(sum)) {
        EACH_CORNER(i) if (!isfinite(m.at[i])) m.at[i] = copysign(1e150, m.at[i]);
        m.rest = EVERYTHING;
    }
    if (!(m.rest.low <= m.rest.high)) m.rest = EVERYTHING;
    const Range corners = corner_range(&m), linear = plus(corners, m.rest);
    m.range = between(most(m.range.low, linear.low), least(m.range.high, linear.high));
    m.rest = between(most(m.rest.low, m.range.low - corners.high),
                     least(m.rest.high, m.range.high - corners.low));
    m.wild = m.wild < size(m.rest) ? m.wild : size(m.rest);
    m.noise += ROUNDING * size(corners);
    m.order = is_zero(&m) ? 0 : m.order * least(1, 2 * width(m.range) / size(m.range));
    if (corners.low <= fuzz(&m) && corners.high >= -fuzz(&m)) m.flags |= VANISHES;
    return m;
}

static Model negative(Model m)
{
    EACH_CORNER(i) m.at[i] = -m.at[i];
    m.rest = scaled(m.rest, -1), m.range = scaled(m.range, -1);
    return m;
}

static Model add(const Model *a, const Model *b)
{
    Model m = {.rest = plus(a->rest, b->rest), .range = plus(a->range, b->range)};
    EACH_CORNER(i) m.at[i] = a->at[i] + b->at[i];
    m.wild = a->wild + b->wild, m.noise = a->noise + b->noise;
    m.order = most(a->order, b->order), m.flags = (a->flags | b->flags) & INHERITED;
    /* Squares that all vanish nearby, as in a distance, leave no small scale to hide a peak. */
    if (a->range.low >= 0 && b->range.low >= 0) m.flags |= a->flags & b->flags & VANISHES;
    return finish(m);
}

static Model multiply(const Model *a, const Model *b)
{
    Model m = {.range = product(a->range, b->range)};
    /* Two linear functions exceed the interpolant of their product by a sum over the edges. */
    Range edges = {0, 0};
    EACH_CORNER(i) {
        m.at[i] = times(a->at[i], b->at[i]);
        for (int j = 0; j < i; j++)
            edges = hull(edges, between(0, (a->at[i] - a->at[j]) * (b->at[j] - b->at[i])));
    }
    const Range at_a = corner_range(a), at_b = corner_range(b);
    m.rest = plus(scaled(edges, DIM / (2.0 * CORNERS)),
                  plus(product(at_a, b->rest), product(plus(at_b, b->rest), a->rest)));
    m.order = a->order + b->order, m.flags = a->flags | b->flags;
    if (m.flags & SINGULAR) m.flags &= INHERITED;
    m.wild = times(size(a->range), b->wild) + times(size(b->range), a->wild);
    if (m.order > HIGHEST_ORDER && !(m.flags & SINGULAR)) m.wild = INFINITY;
    m.noise = times(size(at_a), b->noise) + times(size(at_b), a->noise);
    return finish(m);
}
