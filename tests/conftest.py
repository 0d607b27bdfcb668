import os
import subprocess
import sys

import pytest
from hypothesis import settings

# PETSc would report pytest's options as unused ones of its own.
os.environ.setdefault("FIREDRAKE_DISABLE_OPTIONS_LEFT", "1")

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
