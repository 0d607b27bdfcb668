"""C kernels, compiled on first use by Firedrake's toolchain and kept in its disk cache."""

import ctypes
import re
from functools import cache
from importlib.resources import files

import numpy as np
from numpy.typing import NDArray
from pyop2 import compilation
from pyop2.mpi import COMM_SELF

from fd_qi.runtime.compiler import guard_kernels

Argument = NDArray | int | tuple[NDArray, ...] | None
_DTYPES = (np.float64, np.int32, np.int64, np.bool_)
_EXACT = ("-fno-fast-math", "-ffp-contract=off", "-fno-math-errno", "-fno-trapping-math")

guard_kernels()  # on import, since all ranks must compile Firedrake's kernels with the same flags


class Library:
    """A compiled C source. Each rank compiles for itself, so loading is not collective."""

    def __init__(self, source: str, flags: tuple[str, ...] = ()) -> None:
        # Firedrake compiles with -ffast-math, but NaN has to stay NaN for us to report it.
        flags = ("-fno-finite-math-only", *flags)
        self._library = compilation.load(source, "c", flags, ("-lm",), comm=COMM_SELF)

    def call(self, name: str, *arguments: Argument) -> int:
        """Call a function that returns an ``int``.

        An array is passed as a pointer, an integer as ``int64_t``, None as NULL, and a tuple of
        arrays as a pointer to a struct of pointers.
        """
        return getattr(self._library, name)(*map(_convert, arguments))


def run_kernel(library: Library, name: str, *arguments: Argument) -> None:
    """Call a kernel of this package, whose only way to fail is to run out of memory."""
    if library.call(name, *arguments):
        raise MemoryError(f"fd_qi ran out of memory in the kernel {name!r}")


def _convert(argument: Argument) -> object:
    if argument is None:
        return None
    if isinstance(argument, tuple):
        return (ctypes.c_void_p * len(argument))(*map(_address, argument))
    if isinstance(argument, np.ndarray):
        return ctypes.c_void_p(_address(argument))
    return ctypes.c_int64(argument)


def _address(array: NDArray) -> int:
    if not array.flags.c_contiguous or array.dtype not in _DTYPES:
        raise TypeError(f"a kernel cannot read {array.dtype} with strides {array.strides}")
    return array.ctypes.data


@cache
def load(*paths: str, exact: bool = False, only: str | None = None, **macros: int) -> Library:
    """Compile the C files at ``paths`` within the package as one unit, with sizes as macros.

    If ``exact``, every operation is carried out as it is written. With ``only``, no other kernel
    is compiled: the kernels are the functions whose first line starts with ``int``.
    """
    header = "".join(f"#define {name} {value}\n" for name, value in macros.items())
    package = files("fd_qi")
    source = header + "\n".join((package / path).read_text("utf-8") for path in paths)
    if only:
        source = re.sub(rf"^int (?!{only}\()", "static inline int ", source, flags=re.MULTILINE)
    return Library(source, _EXACT if exact else ())
