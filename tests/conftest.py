import gc
import os
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import pytest
from hypothesis import settings

# PETSc would report pytest's options as unused ones of its own.
os.environ.setdefault("FIREDRAKE_DISABLE_OPTIONS_LEFT", "1")
# The workers keep the memory of freed arrays, where glibc would fault it in again page by page.
os.environ.setdefault("MALLOC_MMAP_THRESHOLD_", str(2**25))
os.environ.setdefault("MALLOC_TRIM_THRESHOLD_", str(2**28))
# Imports and code generation make many small objects, which the collector would scan too often.
gc.set_threshold(50_000)

from compiler import name_compiler, precompile_headers  # noqa: E402
from firedrake import COMM_WORLD  # noqa: E402

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=5, database=None)
settings.load_profile("quick")

# test_mpi.py runs this folder under mpiexec, since mpi-pytest cannot fork with every MPI.
collect_ignore = ["parallel"] if COMM_WORLD.size == 1 else []


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_setupnodes():
    """Unset the variables that MPI has set here, or each worker would pose as this process."""
    # MPI goes behind the back of os.environ, so only a child can list them.
    inherited = subprocess.check_output([sys.executable, "-c", "import os; print(*os.environ)"])
    for name in set(inherited.decode().split()) - set(os.environ):
        os.unsetenv(name)


def pytest_configure(config):
    name_compiler()
    if COMM_WORLD.size == 1 and not hasattr(config, "workerinput"):
        folder = TemporaryDirectory()
        config.add_cleanup(folder.cleanup)
        precompile_headers(Path(folder.name))


def pytest_collection_finish():
    """Spare the imported modules from the full collections that each adaptive run asks for."""
    gc.collect()
    gc.freeze()
