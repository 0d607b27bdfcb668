"""Compiling C, and calling it with arrays."""

from functools import partial

import numpy as np
import pytest
from firedrake import parameters
from packaging.version import Version
from pyop2.compilation import LinuxClangCompiler, LinuxGnuCompiler
from pyop2.configuration import configuration

from fd_qi.runtime import compiler
from fd_qi.runtime.native import Library, load, run_kernel

SOURCE = """
#include <math.h>
#include <stdint.h>
typedef struct { const double *values; const int32_t *places; } Selection;
int gather(int64_t count, const Selection *from, const double *shift, double *to) {
    for (int64_t i = 0; i < count; i++)
        to[i] = from->values[from->places[i]] + (shift ? *shift : 0);
    return 0;
}
int is_nan(const double *x) { return isnan(*x) != 0; }
int upper_half(int64_t number) { return number >> 32; }
"""


@pytest.fixture(scope="module")
def library():
    return Library(SOURCE)


def test_arrays_structs_and_null_arrive(library):
    selection, result = (np.array([1.5, 2.5, 4.0]), np.array([2, 0], np.int32)), np.empty(2)
    run_kernel(library, "gather", 2, selection, None, result)
    assert result.tolist() == [4.0, 1.5]
    run_kernel(library, "gather", 2, selection, np.array([10.0]), result)
    assert result.tolist() == [14.0, 11.5]


def test_integers_keep_64_bits(library):
    assert library.call("upper_half", 5 * 2**32) == 5


def test_nan_survives_fast_arithmetic(library):
    assert [library.call("is_nan", np.array([x])) for x in (np.nan, np.inf, 0.0)] == [1, 0, 0]


@pytest.mark.parametrize("array", [np.ones(4)[::2], np.ones((2, 2)).T, np.ones(2, np.float32)])
def test_arrays_that_c_would_misread_are_refused(library, array):
    with pytest.raises(TypeError, match="a kernel cannot read"):
        library.call("is_nan", array)


def test_a_kernel_that_fails_is_reported(library):
    with pytest.raises(MemoryError, match="'upper_half'"):
        run_kernel(library, "upper_half", 2**32)


def test_only_the_kernel_that_is_asked_for_is_compiled():
    library = load("meshes/simplices.c", only="measure", DIM=2)._library
    assert hasattr(library, "measure") and not hasattr(library, "pair_facets")


@pytest.mark.parametrize(
    ("family", "version", "flags"),
    [
        (LinuxGnuCompiler, "14.4.0", "-g"),
        (LinuxGnuCompiler, "15.3.0", "-g -fno-tree-loop-vectorize"),
        (LinuxClangCompiler, "19.1", "-g"),
    ],
)
def test_the_vectorizer_of_gcc_15_is_switched_off(monkeypatch, family, version, flags):
    found, options = partial(family, version=Version(version)), parameters["pyop2_options"]
    monkeypatch.setattr(compiler, "sniff_compiler", lambda *_: found)
    monkeypatch.setitem(options, "cflags", "-g")
    for _ in range(2):
        compiler.guard_kernels()
    # Firedrake copies its options to PyOP2 once more when the first mesh is made.
    assert options["cflags"] == configuration["cflags"] == flags
