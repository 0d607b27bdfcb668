/* Models of conditionals and of singular functions. Follows functions.c.
 *
 * The first surface that certainly cuts a simplex splits the work: the program is run once for each
 * side of it. Samples see one such surface, but they can miss the strip between two. */
#define VISIBLE 0.1   /* a part of a simplex that is this large holds a sample */
#define NEAREST 1e-18 /* how close to a certain zero its argument is followed, relatively */

typedef struct {
    bool found, by_conditional; /* or else by the zero of a denominator or a root */
    int side;
    double at[CORNERS]; /* the function that changes sign, scaled to a range of length one */
    double sliver;      /* the part of the simplex that it cuts off, if that is not visible */
} Cut;

typedef struct {
    int sign;
    bool near;    /* whether the argument may reach zero */
    double other; /* the part of the simplex, on this side of the cut, that may have the other sign */
} Verdict;

/* A bound on the part of the simplex where the linear function with values `at` is positive. */
static double positive_part(const double at[CORNERS], Range corners)
{
    double part = 1;
    int positive = 0;
    EACH_CORNER(i) {
        positive += at[i] > 0;
        part *= at[i] > 0 ? 1 : corners.high / (corners.high - at[i]);
    }
    return positive == 1 ? part : least(1, DIM * part);
}

static Verdict decide(const Model *c, Cut *cut, bool is_conditional)
{
    const Range range = c->range, corners = corner_range(c);
    const double zero = fuzz(c), span = width(corners);
    if (range.high <= 0) return (Verdict){-1, range.high >= -zero && range.low < 0, 0};
    /* An argument that passes zero by a rounding does so in a sliver, unless it is flat there. Then
     * it may do so in a whole ball, as r^8 - x^8 does. */
    const bool flat = is_conditional && width(c->rest) > span / 10;
    if (range.low >= -zero) return (Verdict){1, range.low <= zero, flat && range.low < 0};
    if (range.high <= zero) return (Verdict){-1, true, flat};
    if (corners.high <= zero || corners.low >= -zero) {
        const int sign = corners.high > zero ? 1 : -1;
        const double depth = sign > 0 ? -c->rest.low - corners.low : c->rest.high + corners.high;
        return (Verdict){sign, true, DIM * depth < span ? DIM * most(depth, zero) / span : 1};
    }
    const double wild = c->wild < span ? c->wild / span : 1;
    if (!cut->found) {
        const Model flipped = negative(*c);
        const double part = least(positive_part(c->at, corners),
                                  positive_part(flipped.at, scaled(corners, -1)));
        cut->found = true, cut->by_conditional = is_conditional;
        cut->sliver = part > VISIBLE ? 0 : least(part + width(c->rest) / span, VISIBLE);
        EACH_CORNER(i) cut->at[i] = c->at[i] / span;
        return (Verdict){cut->side, true, wild};
    }
    double same = 0, opposite = 0;
    EACH_CORNER(i) {
        same = most(same, fabs(c->at[i] / span - cut->at[i]));
        opposite = most(opposite, fabs(c->at[i] / span + cut->at[i]));
    }
    double apart = most(least(same, opposite) - 4 * zero / span - 4 * ROUNDING, 0);
    if (is_conditional && !cut->by_conditional && apart < VISIBLE) {
        /* This is the conditional that guards the singularity, and it takes over. */
        EACH_CORNER(i) cut->at[i] = c->at[i] / (same < opposite ? span : -span);
        cut->by_conditional = true, apart = 0;
    }
    return (Verdict){same < opposite ? cut->side : -cut->side, true, least(DIM * apart + wild, 1)};
}

/* The model of a where c is positive, and of b elsewhere. */
static Model pick(Verdict verdict, const Model *c, const Model *a, const Model *b)
{
    Model m = verdict.sign > 0 ? *a : *b;
    m.flags |= c->flags & BREAKS;
    if (verdict.other == 0) return m;
    const double gap = most(a->range.high - b->range.low, b->range.high - a->range.low);
    EACH_CORNER(i) m.at[i] = c->at[i] > 0 ? a->at[i] : b->at[i];
    m.range = hull(a->range, b->range), m.rest = EVERYTHING;
    m.wild += sqrt(verdict.other) * gap;
    m.flags = (m.flags | a->flags | b->flags) & INHERITED;
    return finish(m);
}

static Model maximum(const Model *lead, const Model *a, const Model *b, double lower_bound, Cut *cut)
{
    const Verdict verdict = decide(lead, cut, true);
    Model m = pick(verdict, lead, a, b);
    m.range.low = least(most(m.range.low, most(lower_bound, most(a->range.low, b->range.low))), m.range.high);
    return m;
}

static Model undefined(int flags)
{
    return (Model){.rest = EVERYTHING, .range = EVERYTHING, .wild = INFINITY, .order = 1,
                   .flags = flags & INHERITED};
}

/* Only the values at the corners of this model mean anything. */
static Model sizes_added(const Model *a, const Model *b)
{
    Model m = {.rest = {0, 0}, .range = EVERYTHING};
    EACH_CORNER(i) m.at[i] = fabs(a->at[i]) + fabs(b->at[i]);
    return finish(m);
}

/* A sum that has cancelled to a few roundings is known only to be about as large as they are. That
 * is noise in its root. In the root's slope it is unresolved, since a singularity may lie there. */
static Model settled(const Model *a, const Model *terms, bool for_slope)
{
    Model m = *a;
    /* At a double zero of terms that do not vanish, the samples next to it see only rounding. */
    const double span = width(a->range), smallest = magnitudes(corner_range(terms)).low;
    if (for_slope && width(a->rest) > span / 10 && smallest > 1e-3 * span) m.flags &= INHERITED;
    if (a->range.low >= a->noise || a->range.high < -a->noise || span >= 1e3 * a->noise) return m;

    m.range = (Range){a->noise, most(a->range.high, a->noise)}, m.rest = EVERYTHING;
    EACH_CORNER(i) m.at[i] = most(a->at[i], a->noise);
    m.flags = (m.flags & INHERITED) | CANCELLED;
    if (for_slope) m.range.low /= 100, m.noise /= 1e4, m.wild = INFINITY;
    return finish(m);
}

/* A model of a root, a negative power, a logarithm or Bessel's Y, which are singular at zero.
 *
 * At a certain zero they look the same at every scale, so the samples see all that there is. */
static Model apply_near_zero(int op, const Model *a, double number, Cut *cut)
{
    const bool two_sided = op == POWER && number == rint(number), bounded = op == POWER && number > 0;
    const double zero = fuzz(a);
    if (a->range.low > zero || (two_sided && a->range.high < -zero)) {
        Model m = apply(op, a, number, false);
        if (!bounded && op == POWER && !a->wild && 3 * width(a->range) > size(a->range)) m.flags |= POLE;
        return m;
    }
    const bool leaves_domain = !two_sided && a->range.low < -zero;
    const int flags = bounded ? BREAKS * leaves_domain : BREAKS | SINGULAR | POLE;
    if (is_zero(a) && bounded) return *a;
    if (!(a->flags & VANISHES) && !bounded) return undefined(a->flags | flags);

    const Verdict verdict = two_sided || leaves_domain ? decide(a, cut, false) : (Verdict){1};
    const double far = two_sided && verdict.sign < 0 ? a->range.low : a->range.high;
    if (far == 0 || (far < 0 && !two_sided)) return undefined(a->flags | flags | BREAKS);
    Model part = *a;
    part.range = between(bounded ? 0 : NEAREST * far, far);
    EACH_CORNER(i) {
        if (a->at[i] / far > (bounded ? 0 : zero / fabs(far))) continue;
        part.at[i] = bounded ? 0 : 0.3 * far; /* any finite value will do at these corners */
        if (part.at[i] != a->at[i]) part.rest = EVERYTHING;
    }
    Model m = apply(op, &part, number, a->flags & VANISHES && number <= HIGHEST_ORDER);
    m.flags |= flags;
    /* A root may be undefined in a strip that no conditional guards. */
    if (bounded) m.wild += sqrt(verdict.other) * size(m.range);
    return m;
}

static Model angle(const Model *y, const Model *x, Cut *cut)
{
    Model m = {.rest = EVERYTHING, .order = 1, .flags = (x->flags | y->flags) & INHERITED};
    Range heights = y->range;
    bool smooth = true;
    if (x->range.low < -fuzz(x)) {
        const Verdict verdict = decide(y, cut, true);
        heights = verdict.sign > 0 ? between(most(heights.low, 0.0), heights.high)
                                   : (Range){least(heights.low, -0.0), least(heights.high, -0.0)};
        m.wild = 2 * M_PI * sqrt(verdict.other), m.flags |= BREAKS * verdict.near;
        smooth = !verdict.near;
    }
    const double left = x->range.low < -fuzz(x) ? x->range.low : most(x->range.low, 0.0);
    m.range = hull(between(atan2(heights.low, left), atan2(heights.high, left)),
                   between(atan2(heights.low, x->range.high), atan2(heights.high, x->range.high)));
    if (m.wild > 0) m.range = (Range){-M_PI, M_PI};
    EACH_CORNER(i) m.at[i] = most(m.range.low, least(atan2(y->at[i], x->at[i]), m.range.high));

    const double nearest = hypot(magnitudes(x->range).low, magnitudes(y->range).low);
    const double farthest = hypot(size(x->range), size(y->range));
    if (smooth && nearest > 0) {
        /* The gradient of the angle has the size 1 / r, and its Hessian 1 / r^2. */
        const double span = hypot(width(x->range), width(y->range)) / nearest;
        const double gap = span * span / 8 + hypot(size(x->rest), size(y->rest)) / nearest;
        if (span < 1) m.rest = (Range){-gap, gap};
    }
    const bool tame = x->flags & y->flags & VANISHES || farthest <= TAME_RATIO * nearest;
    m.wild += tame ? times(x->wild + y->wild, 1 / nearest) : INFINITY;
    m.noise = farthest > 0 ? (x->noise + y->noise) / farthest : 0;
    return finish(m);
}
