/* Running a program on the models of whole simplices. Follows conditionals.c. */

static inline bool is_smooth(const Model *m) { return !m->wild && !(m->flags & (BREAKS | SINGULAR)); }

static Model model_of(int op, const Model *a, const Model *b, const Model *c, double number, Cut *cut)
{
    switch (op) {
    case ADD: return add(a, b);
    case SIZE: return sizes_added(a, b);
    case SETTLE: return settled(a, b, number);
    case NARROW: {
        /* Samples may speak only for a node that is smooth and tame. */
        Model m = *a;
        if (!is_smooth(a) || cut->found) return m;
        m.rest = (Range){most(m.rest.low, b->rest.low), least(m.rest.high, b->rest.high)};
        return finish(m);
    }
    case CHAIN:
        if ((is_zero(a) && !a->noise) || (is_zero(b) && !b->noise)) return constant(0);
        /* fall through */
    case MULTIPLY: return multiply(a, b);
    case DIVIDE: {
        const Model reciprocal = apply_near_zero(POWER, b, -1, cut);
        return multiply(a, &reciprocal);
    }
    case PICK: {
        Verdict verdict = decide(a, cut, true);
        /* An argument that is never negative may still be zero on a whole part, as max(t, 0) is. */
        const bool may_rest_at_zero = a->range.low <= 0 && a->wild && !(a->flags & SINGULAR);
        if (verdict.sign > 0 && !verdict.other && may_rest_at_zero) verdict.other = 1;
        Model m = pick(verdict, a, b, c);
        m.flags |= BREAKS * verdict.near;
        return m;
    }
    case MAXIMUM: return maximum(a, b, c, -INFINITY, cut);
    case ABS: {
        const Model flipped = negative(*a);
        return maximum(a, a, &flipped, 0, cut);
    }
    case ATAN2: return angle(a, b, cut);
    case EXP:
        /* Towards a pole this dies faster than any power grows, which intervals cannot show. */
        if (a->flags & POLE && a->range.high < -8) return constant(0);
        break;
    case ASIN: {
        Model m = apply(op, a, number, false);
        m.flags |= BREAKS * (size(a->range) > 1);
        return m;
    }
    case POWER:
        if (is_polynomial(op, number)) break;
        /* fall through */
    case LOG:
    case BESSEL_Y: return apply_near_zero(op, a, number, cut);
    }
    return apply(op, a, number, false);
}

static void run(const Program *program, const double (*inputs)[CORNERS + 3], Model *node, Cut *cut)
{
    cut->found = false;
    for (int k = 0; k < program->count->nodes; k++) {
        const Instruction step = program->code[k];
        if (step.op == CONSTANT) {
            node[k] = constant(program->number[k]);
        } else if (step.op == INPUT) {
            const double *row = inputs[step.a];
            Model m = {.rest = {row[CORNERS], row[CORNERS + 1]}, .range = EVERYTHING, .order = 1};
            EACH_CORNER(i) m.at[i] = row[i];
            m.noise = row[CORNERS + 2];
            node[k] = finish(m);
        } else {
            const Model *a = node + step.a, *b = node + step.b, *c = node + step.c;
            node[k] = model_of(step.op, a, b, c, program->number[k], cut);
        }
    }
}

/* Fill `above`, which has room for twice the nodes, and return the models below the cut. */
static const Model *run_both_sides(const Program *program, const double (*inputs)[CORNERS + 3],
                                   Model *above, Cut *cut)
{
    *cut = (Cut){.side = 1};
    run(program, inputs, above, cut);
    if (!cut->found) return above;
    cut->side = -1;
    run(program, inputs, above + program->count->nodes, cut);
    return above + program->count->nodes;
}

/* How much an output differs between the two sides of the cut. */
static double contrast(const Model *a, const Model *b)
{
    double gap = 0;
    EACH_CORNER(i) gap = most(gap, fabs(a->at[i] - b->at[i]));
    return (a->flags | b->flags) & SINGULAR ? gap : gap + size(a->rest) + size(b->rest);
}

/* See Program.enclose. Return nonzero if memory runs out. */
int enclose(const Program *program, int64_t count, const double (*inputs)[CORNERS + 3],
            double (*sizes)[5], int32_t *flags)
{
    const int nodes = program->count->nodes;
    Model *const above = malloc(2 * nodes * sizeof(Model));
    if (!above) return 1;
    for (int64_t s = 0; s < count; s++, inputs += DIM + program->count->fields) {
        Cut cut;
        const Model *const below = run_both_sides(program, inputs, above, &cut);

        double squares[3] = {0};
        flags[s] = 0, sizes[s][3] = INFINITY, sizes[s][4] = cut.sliver;
        for (int k = 0; k < program->count->outputs; k++) {
            const Model *a = above + program->output[k], *b = below + program->output[k];
            const double wild = most(a->wild, b->wild), noise = most(a->noise, b->noise);
            const double gap = cut.sliver > 0 ? contrast(a, b) : 0;
            squares[0] += wild * wild, squares[1] += cut.sliver * gap * gap;
            squares[2] += noise * noise, flags[s] |= a->flags | b->flags;
            sizes[s][3] = least(sizes[s][3], least(a->range.low, b->range.low));
        }
        /* The cap keeps later sums finite. A noise that overflows excuses nothing. */
        for (int i = 0; i < 3; i++) sizes[s][i] = squares[i] < 1e200 ? sqrt(squares[i]) : 1e100 * (i < 2);
    }
    free(above);
    return 0;
}
