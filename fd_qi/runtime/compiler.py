"""Keeping a faulty compiler from making a bound false."""

import petsctools
from firedrake import parameters
from pyop2.compilation import LinuxGnuCompiler, MacGNUCompiler, sniff_compiler
from pyop2.configuration import configuration
from pyop2.mpi import COMM_SELF

# GCC 15.3 vectorizes some loops wrongly, such as the one in which Firedrake evaluates a Function
# in RT 2. No later release is known to be sound.
_FIRST_FAULTY_GCC = 15
_NO_VECTORIZER = "-fno-tree-loop-vectorize"


def _is_faulty() -> bool:
    """Whether the compiler is a GCC whose vectorizer cannot be trusted."""
    found = sniff_compiler(petsctools.get_petscvariables()["CC"], COMM_SELF)
    version = found.keywords["version"]
    gnu = found.func in (LinuxGnuCompiler, MacGNUCompiler)
    return gnu and (version is None or version.major >= _FIRST_FAULTY_GCC)


def guard_kernels() -> None:
    """If need be, switch the vectorizer off for all kernels from now on, Firedrake's too."""
    flags = configuration["cflags"]
    if _NO_VECTORIZER not in flags and _is_faulty():
        parameters["pyop2_options"]["cflags"] = f"{flags} {_NO_VECTORIZER}"
