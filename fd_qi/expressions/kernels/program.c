/* The instructions of program.py. Macros: DIM, the names of Op, and its flags.
 *
 * These kernels are compiled without fast mathematics, so that NaN and the order of operations
 * survive. glibc offers its vectorized functions only to fast mathematics, so it is told otherwise. */
#if defined __AVX512F__ && defined __GNUC__ && !defined __clang__
#pragma GCC target("prefer-vector-width=512")
#endif
#define __FAST_MATH__ 1
#include <math.h>
#undef __FAST_MATH__
#include <float.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#define CORNERS (DIM + 1)

typedef struct {
    int32_t op, a, b, c;
} Instruction;

typedef struct {
    const struct {
        int32_t nodes, outputs, fields;
    } *count;
    const Instruction *code;
    const double *number;
    const int32_t *output;
} Program;

/* The vectorized exp is slow where it underflows, which is most of the domain of a narrow peak. */
static inline double exponential(double x)
{
    const double value = exp(x < -700 ? 0 : x);
    return x < -700 ? 0 : value;
}

static inline double logistic(double x)
{
    const double tail = exponential(-fabs(x));
    return (x > 0 ? 1 : tail) / (1 + tail);
}

static inline double softplus(double x) { return (x > 0 ? x : 0) + log1p(exponential(-fabs(x))); }
