"""Less work for each kernel that the tests compile or load.

The machine code stays the same, and so do the flags, which key the kernel cache.
"""

import os
import subprocess

import firedrake  # noqa: F401 (it has to start PETSc before PyOP2 does)
import petsctools
from mpi4py import MPI
from pyop2.compilation import LinuxGnuCompiler, set_default_compiler, sniff_compiler

from fd_qi.runtime.compiler import guard_kernels

CC = petsctools.get_petscvariables()["CC"]
# Each kernel that Firedrake generates begins like this, and none of fd_qi's own does.
OPENING = "complex.h", "math.h", "petsc.h"


def name_compiler():
    """Keep PyOP2 from asking the compiler for its name and version at each kernel. Collective."""
    set_default_compiler(CC)


def precompile_headers(folder):
    """Compile OPENING into ``folder``, for this process and its children, if the compiler is GCC.

    Reading it is half of the work on a kernel. GCC takes complex.h.gch in the place of complex.h,
    and passes over one that does not fit.
    """
    guard_kernels()  # A kernel takes on the flags that its header was compiled with.
    includes = petsctools.get_petsc_dirs(prefix="-I", subdir="include")
    compiler = sniff_compiler(CC, MPI.COMM_SELF)(includes)
    if not isinstance(compiler, LinuxGnuCompiler):
        return
    source, target = folder / "opening.h", folder / f"{OPENING[0]}.gch"
    source.write_text("".join(f"#include <{name}>\n" for name in OPENING))
    subprocess.run([compiler.cc, *compiler.cflags, "-c", source, "-o", target], check=True)
    os.environ["CPATH"] = os.pathsep.join(filter(None, [str(folder), os.environ.get("CPATH")]))
