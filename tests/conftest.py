import fcntl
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
# Imports and code generation make many small objects, which the collector would scan too often.
gc.set_threshold(50_000)

from firedrake import COMM_WORLD  # noqa: E402
from headers import precompile  # noqa: E402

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


@pytest.fixture(autouse=True)
def take_turns(request, tmp_path_factory):
    """Let the other workers rest during a test marked ``alone``.

    Ranks that share a core with a busy process lose a time slice at every message.
    """
    if not hasattr(request.config, "workerinput"):
        yield
        return
    with (tmp_path_factory.getbasetemp().parent / "turn").open("w") as lock:
        alone = request.node.get_closest_marker("alone")
        fcntl.flock(lock, fcntl.LOCK_EX if alone else fcntl.LOCK_SH)
        yield


def pytest_configure(config):
    config.addinivalue_line("markers", "alone: no other test runs at the same time")
    if COMM_WORLD.size == 1 and not hasattr(config, "workerinput"):
        folder = TemporaryDirectory()
        config.add_cleanup(folder.cleanup)
        precompile(Path(folder.name))


def pytest_collection_modifyitems(items):
    """Run the ``alone`` tests last, when the others have compiled most of their kernels."""
    items.sort(key=lambda item: item.get_closest_marker("alone") is not None)


def pytest_collection_finish():
    """Spare the imported modules from the full collections that each adaptive run asks for."""
    gc.collect()
    gc.freeze()
