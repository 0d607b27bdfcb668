/* A running error bound: how far the values of evaluate.c may be from the exact ones, for inputs
 * that lie in intervals and have errors of their own. Follows enclose.c.
 *
 * Each operation passes on the errors of its arguments, times its greatest slope on their ranges,
 * and adds its own rounding (Higham, Accuracy and Stability of Numerical Algorithms, 3.3). */
#define HALF_ULP (DBL_EPSILON / 2)
#define LIBRARY_ERROR (4 * DBL_EPSILON) /* of glibc's vectorized functions, relatively */
#define NARROWED 8                      /* a narrowed node's error, over that at one point */
#define FLUSHED 1e-304                  /* `exponential` returns zero for less than this */

typedef struct {
    Range range;    /* holds both the computed and the exact values */
    double error;   /* bounds their distance, where both take the same branches */
    double shift;   /* the part of the region by which rounding may move a jump */
    bool underflow; /* whether a term or a factor may have been flushed to zero */
} Running;

typedef struct {
    double low, high, inner, error; /* `inner` is one value within the range */
} Input;

static inline Range widened(Range r, double margin) { return (Range){r.low - margin, r.high + margin}; }
static inline bool is_exact(const Running *a) { return a->range.low == a->range.high; }

static inline bool is_power_of_two(const Running *a)
{
    uint64_t bits;
    memcpy(&bits, &a->range.low, sizeof bits);
    return is_exact(a) && bits << 12 == 0;
}

/* Return the result of an operation on a and b, whose own relative error is `unit`. */
static inline Running rounded(Range r, double error, double unit, const Running *a, const Running *b)
{
    if (!(r.low <= r.high)) r = EVERYTHING;
    error += times(unit, size(r));
    r.low *= 1 - copysign(2 * unit, r.low), r.high *= 1 + copysign(2 * unit, r.high);
    error = isnan(error) ? INFINITY : error;
    return (Running){r, width(r) < error ? width(r) : error, most(a->shift, b->shift),
                     a->underflow || b->underflow};
}

/* Allow for a result that is too small for a double, although the exact one is not zero. */
static inline Running flushed(Running v, double smallest)
{
    if (size(v.range) >= smallest) return v;
    v.range = (Range){v.range.low < 0 || signbit(v.range.low) ? -smallest : 0, smallest};
    v.error = 2 * smallest, v.underflow = true;
    return v;
}

static inline Running running_sum(const Running *a, const Running *b)
{
    const Range r = plus(a->range, b->range);
    const bool exact = is_exact(a) && is_exact(b) && r.low - a->range.low == b->range.low
                       && r.low - b->range.low == a->range.low;
    return rounded(r, a->error + b->error, exact ? 0 : HALF_ULP, a, b);
}

static inline Running running_product(const Running *a, const Running *b)
{
    if (size(a->range) == 0) return *a;
    if (size(b->range) == 0) return *b;
    const Range r = product(a->range, b->range);
    const double error = times(size(a->range), b->error) + times(size(b->range), a->error);
    const bool exact = is_power_of_two(a) || is_power_of_two(b)
                       || (is_exact(a) && is_exact(b) && fma(a->range.low, b->range.low, -r.low) == 0);
    return flushed(rounded(r, error, exact ? 0 : HALF_ULP, a, b), DBL_MIN);
}

/* The inverse of a range. One that ends at zero has an inverse of one sign. */
static inline Range inverted(Range r)
{
    if (r.low < 0 && r.high > 0) return EVERYTHING;
    return r.low >= 0 ? (Range){1 / r.high, 1 / fabs(r.low)} : (Range){-1 / fabs(r.high), 1 / r.low};
}

static Running running_reciprocal(const Running *a)
{
    const Range r = inverted(a->range);
    const double error = times(times(a->error, size(r)), size(r));
    return rounded(r, error, is_power_of_two(a) ? 0 : HALF_ULP, a, a);
}

static Running running_power(const Running *a, double exponent)
{
    if (exponent == -1) return running_reciprocal(a);
    if (size(a->range) == 0 && exponent > 0) return *a;
    const bool whole = exponent == rint(exponent), odd = whole && exponent != 2 * rint(exponent / 2);
    const Range base = whole ? a->range : (Range){most(a->range.low, 0.0), most(a->range.high, 0.0)};
    const Range m = magnitudes(base), ends = odd ? base : m;
    Range r = between(value_of(POWER, ends.low, exponent), value_of(POWER, ends.high, exponent));
    if (odd && exponent < 0 && m.low == 0) r = base.low == 0 ? (Range){r.low, INFINITY} : EVERYTHING;
    const double steepest = exponent > 1 ? m.high : m.low;
    const double slope = fabs(exponent) * (exponent == 2 ? steepest : pow(steepest, exponent - 1));
    double unit = whole && exponent > 1 && exponent <= 8 ? (exponent - 1) * HALF_ULP : LIBRARY_ERROR;
    if (8 * exponent != rint(8 * exponent)) /* Such an exponent may have been rounded itself. */
        unit += 8 * DBL_EPSILON * fabs(exponent) * least(size(image(LOG, m, 0)), 745);
    return flushed(rounded(r, times(slope, a->error), unit, a, a), DBL_MIN);
}

static Running running_function(int op, const Running *a, double number)
{
    Range x = a->range;
    if (op == LOG || op == BESSEL_Y) x = (Range){most(x.low, 0.0), most(x.high, 0.0)};
    const double slope = op == ASIN && size(x) >= 1 ? INFINITY : size(slopes(op, x, number));
    if (op < BESSEL_J) {
        const Running v = rounded(image(op, x, number), times(slope, a->error), LIBRARY_ERROR, a, a);
        return op == EXP || op == LOGISTIC || op == SOFTPLUS ? flushed(v, FLUSHED) : v;
    }
    /* Near their zeros, the Bessel functions are only accurate beside their amplitude. */
    const double middle = value_of(op, (x.low + x.high) / 2, number);
    const double unit = (4 + fabs(number)) * LIBRARY_ERROR, own = x.high > fabs(number) ? unit : 0;
    const Range r = widened((Range){middle, middle}, times(slope, width(x) / 2) + own);
    return rounded(r, times(slope, a->error) + own, unit, a, a);
}

static Running running_choice(const Running *c, const Running *a, const Running *b, bool continuous)
{
    Running v = c->range.low > 0 ? *a : *b;
    if (!(c->range.low > 0 || c->range.high <= 0)) {
        v = rounded(hull(a->range, b->range), most(a->error, b->error), 0, a, b);
        if (continuous) {
            v.range.low = most(a->range.low, b->range.low);
        } else if (width(c->range) > 16 * c->error) {
            v.shift = most(v.shift, most(2 * c->error / width(c->range), DBL_MIN));
        } else { /* Rounding may choose the branch in the whole region. */
            v.error = width(v.range), v.shift = most(v.shift, DBL_MIN);
        }
    }
    v.shift = most(v.shift, c->shift);
    return v;
}

/* If y is an absolute value, the point stays `above` the cut whatever its error. */
static Running running_angle(const Running *y, const Running *x, bool above)
{
    const double nearest = hypot(magnitudes(x->range).low, magnitudes(y->range).low);
    const bool on_cut = !above && x->range.low < 0 && y->range.low <= 0 && y->range.high >= 0;
    Range r = {INFINITY, -INFINITY};
    for (int i = 0; i < 4; i++) {
        const double angle = atan2(i & 1 ? y->range.low : y->range.high, i & 2 ? x->range.low : x->range.high);
        r = hull(r, on_cut ? (Range){-M_PI, M_PI} : (Range){angle, angle});
    }
    Running v = rounded(r, times(x->error + y->error, 1 / nearest), LIBRARY_ERROR, x, y);
    /* A sign that is computed with no error, or hardly any, leaves a point on its side of the cut. */
    if (on_cut && width(y->range) > 16 * y->error)
        v.shift = most(v.shift, most(2 * y->error / width(y->range), DBL_MIN));
    else if (on_cut && y->error > 0)
        v.error = width(v.range), v.shift = most(v.shift, DBL_MIN);
    return v;
}

static inline Running running(int op, const Running *a, const Running *b, const Running *c, double number)
{
    switch (op) {
    case ADD: return running_sum(a, b);
    case CHAIN:
    case MULTIPLY: return running_product(a, b);
    case DIVIDE: {
        const Running reciprocal = running_reciprocal(b);
        return running_product(a, &reciprocal);
    }
    case POWER: return running_power(a, number);
    case PICK:
    case MAXIMUM: return running_choice(a, b, c, op == MAXIMUM);
    case ABS: return rounded(magnitudes(a->range), a->error, 0, a, a);
    case NARROW: return *a;
    case SIZE: return rounded(plus(magnitudes(a->range), magnitudes(b->range)), 0, HALF_ULP, a, b);
    case SETTLE: {
        const double lift = times(number, 2 * DBL_EPSILON * size(b->range));
        if (a->range.low >= lift) return *a;
        const Range r = {a->range.low, most(a->range.high, lift)};
        return rounded(r, a->error + lift, 0, a, a);
    }
    default: return running_function(op, a, number);
    }
}

/* Run a program on the ranges of its inputs, or else on their inner values. The models of the nodes
 * on the two sides of a cut, if they are given, narrow the ranges. With them, `node` must hold the
 * results for the inner values. */
static void run_errors(const Program *program, const double *errors, const Input *inputs, bool inner,
                       const Model *above, const Model *below, Running *node)
{
    for (int k = 0; k < program->count->nodes; k++) {
        const Instruction step = program->code[k];
        const double number = program->number[k];
        if (step.op == CONSTANT) {
            const bool underflow = errors[k] > 0 && fabs(number) + errors[k] < FLUSHED;
            node[k] = (Running){widened((Range){number, number}, 2 * errors[k]), errors[k], 0, underflow};
            continue;
        }
        if (step.op == INPUT) {
            const Input x = inputs[step.a];
            const Range r = inner ? (Range){x.inner, x.inner} : (Range){x.low, x.high};
            node[k] = (Running){widened(r, x.error), x.error};
        } else if (step.op == ATAN2) {
            node[k] = running_angle(node + step.a, node + step.b, program->code[step.a].op == ABS);
        } else if (step.op == NARROW && above && above == below && is_smooth(above + step.a)) {
            /* Samples speak for the error of such a node, as they do for its range. */
            const double at_inner_point = node[k].error;
            node[k] = node[step.a];
            node[k].error = least(node[k].error, NARROWED * at_inner_point);
        } else {
            node[k] = running(step.op, node + step.a, node + step.b, node + step.c, number);
        }
        if (above && step.op != SIZE && !((above[k].flags | below[k].flags) & (SINGULAR | CANCELLED))) {
            const Range r = node[k].range, model = widened(hull(above[k].range, below[k].range), 2 * node[k].error);
            const Range both = {most(model.low, r.low), least(model.high, r.high)};
            if (both.low <= both.high) node[k].range = both;
        }
    }
}

/* hypot, which is slow, is needed only where the squares may underflow or overflow. */
static inline double length(double a, double b)
{
    const double squares = a * a + b * b;
    return squares > 1e-290 && squares < 1e290 ? sqrt(squares) : hypot(a, b);
}

/* Return the outputs as one: the hull of their ranges, and the Euclidean norm of their errors. */
static Running of_outputs(const Program *program, const Running *node)
{
    Running all = node[program->output[0]];
    for (int k = 1; k < program->count->outputs; k++) {
        const Running *v = node + program->output[k];
        all = (Running){hull(all.range, v->range), length(all.error, v->error), most(all.shift, v->shift),
                        all.underflow || v->underflow};
    }
    return all;
}

/* See Program.bound_errors. Return nonzero if memory runs out. */
int bound_errors(const Program *program, const double *errors, int64_t count, const Input *inputs,
                 int64_t inner_too, const double (*models)[CORNERS + 3], double (*results)[6])
{
    const int nodes = program->count->nodes, stride = DIM + program->count->fields;
    Model *const sides = malloc(nodes * (2 * sizeof(Model) + sizeof(Running)));
    if (!sides) return 1;
    Running *const node = (Running *)(sides + 2 * nodes);
    for (int64_t s = 0; s < count; s++, inputs += stride) {
        Cut cut;
        const Model *below = models ? run_both_sides(program, models + s * stride, sides, &cut) : NULL;
        double typical = 0;
        if (inner_too) {
            run_errors(program, errors, inputs, true, NULL, NULL, node);
            const Running one = of_outputs(program, node);
            typical = one.shift > 0 || !isfinite(one.error) ? 0 : one.error;
        }
        run_errors(program, errors, inputs, false, models ? sides : NULL, below, node);
        const Running all = of_outputs(program, node);
        const double row[6] = {all.range.low, all.range.high, all.error, typical, all.shift, all.underflow};
        memcpy(results[s], row, sizeof row);
    }
    free(sides);
    return 0;
}

/* See Program.coordinate_ranges. */
int coordinate_ranges(const Program *program, const double (*vertices)[DIM], const int32_t (*mesh)[CORNERS],
                      int64_t count, const int32_t *cells, int64_t distinct, int64_t corners,
                      const double (*corner)[CORNERS], const double *share, Input *inputs)
{
    for (int64_t s = 0; s < count; s++, inputs += DIM + program->count->fields, corner += distinct * corners)
        for (int i = 0; i < DIM; i++) {
            Input x = {INFINITY, -INFINITY, 0, 0};
            for (int m = 0; m < corners; m++) {
                double at = 0, size = 0;
                for (int j = 0; j < CORNERS; j++) {
                    const double term = corner[m][j] * vertices[mesh[cells[s]][j]][i];
                    at += term, size += fabs(term);
                }
                x = (Input){least(x.low, at), most(x.high, at), x.inner + at, most(x.error, size)};
            }
            inputs[i] = (Input){x.low, x.high, x.inner / corners, *share * x.error};
        }
    return 0;
}
