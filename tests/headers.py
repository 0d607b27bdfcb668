"""PETSc's headers, compiled once for all the kernels that Firedrake generates during the tests.

Reading them is half of the compiler's work on such a kernel. The machine code stays the same, and
so do the flags, which key the kernel cache.
"""

import os
import subprocess

import petsctools
from mpi4py import MPI
from pyop2.compilation import LinuxGnuCompiler, sniff_compiler

# Each generated kernel begins like this, and none of fd_qi's own kernels does.
OPENING = "complex.h", "math.h", "petsc.h"


def precompile(folder):
    """Put the headers in ``folder``, for this process and its children, if the compiler is GCC.

    GCC takes complex.h.gch in the place of complex.h, and passes over one that does not fit.
    """
    includes = petsctools.get_petsc_dirs(prefix="-I", subdir="include")
    compiler = sniff_compiler(petsctools.get_petscvariables()["CC"], MPI.COMM_SELF)(includes)
    if not isinstance(compiler, LinuxGnuCompiler):
        return
    source, target = folder / "opening.h", folder / f"{OPENING[0]}.gch"
    source.write_text("".join(f"#include <{name}>\n" for name in OPENING))
    subprocess.run([compiler.cc, *compiler.cflags, "-c", source, "-o", target], check=True)
    os.environ["CPATH"] = os.pathsep.join(filter(None, [str(folder), os.environ.get("CPATH")]))
