/* Models of the functions of one argument. Follows models.c.
 *
 * A function is tame on a range if it is close to a polynomial of low degree there. Otherwise all
 * that it does beyond its linear interpolant counts as wild. */
#define TAME_RATIO 10.0 /* of the ends of a range, for a quotient */

static double value_of(int op, double x, double number)
{
    switch (op) {
    case POWER: return number == 2 ? x * x : number == -1 ? 1 / x : pow(x, number);
    case EXP: return exponential(x);
    case LOG: return log(x);
    case SIN: return sin(x);
    case COS: return cos(x);
    case SINH: return sinh(x);
    case COSH: return cosh(x);
    case TANH: return tanh(x);
    case LOGISTIC: return logistic(x);
    case SOFTPLUS: return softplus(x);
    case ATAN: return atan(x);
    case ASIN: return asin(most(-1, least(x, 1)));
    case ERF: return erf(x);
    case BESSEL_J: return jn(number, x);
    default: return yn(number, x);
    }
}

static inline Range magnitudes(Range r) { return (Range){most(0, most(r.low, -r.high)), size(r)}; }

static Range wave(Range r, double phase)
{
    if (!(width(r) < 2 * M_PI)) return (Range){-1, 1};
    const double low = (r.low + phase) / (2 * M_PI), high = (r.high + phase) / (2 * M_PI);
    Range values = phase ? between(cos(r.low), cos(r.high)) : between(sin(r.low), sin(r.high));
    if (floor(high - 0.25) >= low - 0.25) values.high = 1;
    if (floor(high - 0.75) >= low - 0.75) values.low = -1;
    return values;
}

/* The range of a function, other than Bessel's, over the range r. */
static Range image(int op, Range r, double number)
{
    if (op == SIN || op == COS) return wave(r, op == COS ? M_PI / 2 : 0);
    if (op == COSH || (op == POWER && fmod(number, 2) == 0)) r = magnitudes(r);
    return between(value_of(op, r.low, number), value_of(op, r.high, number));
}

static inline double bell(double x) { return logistic(x) * logistic(-x); }

/* The range of its derivative. */
static Range slopes(int op, Range r, double number)
{
    const Range m = magnitudes(r);
    switch (op) {
    case POWER: return scaled(number == 2 ? r : image(POWER, r, number - 1), number);
    case EXP: return image(EXP, r, 0);
    case LOG: return image(POWER, r, -1);
    case SIN: return image(COS, r, 0);
    case COS: return scaled(image(SIN, r, 0), -1);
    case SINH: return image(COSH, r, 0);
    case COSH: return image(SINH, r, 0);
    case TANH: return between(4 * bell(2 * m.low), 4 * bell(2 * m.high));
    case LOGISTIC: return between(bell(m.low), bell(m.high));
    case SOFTPLUS: return image(LOGISTIC, r, 0);
    case ATAN: return between(1 / (1 + m.low * m.low), 1 / (1 + m.high * m.high));
    case ASIN: return (Range){1, 1 / sqrt(most(1 - m.high * m.high, ROUNDING))};
    case ERF: return scaled(between(exponential(-m.low * m.low), exponential(-m.high * m.high)), M_2_SQRTPI);
    case BESSEL_J: return (Range){-1, 1};
    default: return scaled((Range){-1, 1}, 1 + fabs(yn(fabs(number) + 1, r.low)));
    }
}

static inline bool is_polynomial(int op, double number)
{
    return op == POWER && number > 0 && number == rint(number);
}

static bool is_tame(int op, const Model *a, double number)
{
    const Range m = magnitudes(a->range);
    const double spread = log(m.high / m.low) / log(TAME_RATIO), span = width(a->range);
    switch (op) {
    case POWER:
        if (is_polynomial(op, number)) return number * a->order <= HIGHEST_ORDER;
        return spread * most(fabs(number), 0.5) <= 1 || (number > 1 && number * a->order <= 4);
    case LOG: return spread <= 2;
    case ASIN: return true;
    case ATAN: return span <= 4 || spread <= 1;
    case TANH:
    case ERF: return span <= 4;
    case SIN:
    case COS:
    case BESSEL_J: return span <= 8;
    case BESSEL_Y: return span <= 8 && spread * (1 + fabs(number)) <= 1;
    default: return span <= 6;
    }
}

/* A model of f(a). If `trusted`, f counts as tame whatever the range. */
static Model apply(int op, const Model *a, double number, bool trusted)
{
    const Range slope = slopes(op, a->range, number), at_a = corner_range(a);
    const double middle = (slope.low + slope.high) / 2, bend = times(width(slope) / 2, width(a->range));
    Model m = {.flags = a->flags & INHERITED};
    m.range = op < BESSEL_J ? image(op, a->range, number) : op == BESSEL_J ? slope : EVERYTHING;
    EACH_CORNER(i) m.at[i] = value_of(op, a->at[i], number);
    /* f less its middle slope times the identity changes by at most `bend`. */
    m.rest = plus(scaled(a->rest, middle), (Range){-bend, bend});
    if (op == EXP || op == LOG || op == COSH || op == SOFTPLUS || (op == POWER && a->range.low >= 0)) {
        /* A convex function stays below its chords, and a concave one above. */
        const bool concave = op == LOG || (op == POWER && number > 0 && number < 1);
        const double gap = times(width(slope), width(at_a) / 4);
        m.rest = plus(product(slope, a->rest), between(0, concave ? gap : -gap));
    }
    const bool inside = at_a.low >= a->range.low - fuzz(a) && at_a.high <= a->range.high + fuzz(a);
    if (!inside) m.rest = EVERYTHING;
    if (op == POWER && number == 2) m.rest = multiply(a, a).rest;

    m.wild = trusted || is_tame(op, a, number) ? times(size(slope), a->wild) : INFINITY;
    /* Noise excuses, so it follows the typical slope, and the greatest only at a single point. */
    const double secant = width(at_a) > 0 ? width(corner_range(&m)) / width(at_a) : 0;
    m.noise = times(width(a->range) > 4 * a->noise ? least(secant, size(slope)) : size(slope), a->noise);
    m.order = is_polynomial(op, number) ? number * a->order : most(1, a->order);
    if (op == POWER && number > 0) m.flags |= a->flags & VANISHES;
    return finish(m);
}
