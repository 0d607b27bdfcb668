"""Time fd_qi against Firedrake and NGSolve, as ratios within one run.

    ./run python experiments/benchmark.py [PART ...]
    ./run mpiexec -n 2 python experiments/benchmark.py ranks speedup twins

Kernels are compiled before any clock starts, and all that fd_qi keeps on a mesh is dropped before
each timing. Each short time is the best of a few repeats. The memory figures need Linux.
"""

import argparse
import sys

from benchmarks.adaptive import adapt, growth, solve, speedup, tetrahedra, uncertified
from benchmarks.best_constant import best, limits
from benchmarks.curved import curved
from benchmarks.matrix import matrix
from benchmarks.measuring import cost, seconds
from benchmarks.one_mesh import engines, estimate, operator, ranks, scale, traces, valence
from benchmarks.outputs import outputs
from benchmarks.residuals import dual_norm
from benchmarks.samples import global_best, jittered, smooth
from benchmarks.spectra import spectra
from benchmarks.twins import twins

# Other experiments and the tests import these from here.
__all__ = ["cost", "global_best", "jittered", "seconds", "smooth"]

USUAL = [operator, estimate, dual_norm, scale, engines, valence, traces, best, matrix]
USUAL += [adapt, tetrahedra, solve, uncertified, growth, outputs, spectra, curved]
ON_REQUEST = [limits, ranks, speedup, twins]

if __name__ == "__main__":
    parts = {part.__name__: part for part in USUAL + ON_REQUEST}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}")
    for name in parser.parse_args().parts or [part.__name__ for part in USUAL]:
        if name not in parts:
            parser.error(f"unknown part {name!r}")
        parts[name]()
        sys.stdout.flush()
