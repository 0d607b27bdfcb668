import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest


def run_on(ranks):
    folder = Path(__file__).parents[1] / "parallel"
    command = ["mpiexec", "-n", str(ranks), sys.executable, "-m", "pytest", "-q", "-x", str(folder)]
    command += ["-p", "no:cacheprovider", "--color=no", "-n", "0", "-m", f"parallel[{ranks}]"]
    # A copy of os.environ lacks the variables that this process's own MPI has set.
    environment = dict(os.environ)
    environment["OMPI_MCA_mpi_yield_when_idle"] = "1"  # there may be more ranks than cores
    return subprocess.run(command, env=environment, capture_output=True, text=True, timeout=400)


@pytest.mark.alone
def test_under_mpiexec():
    with ThreadPoolExecutor() as pool:
        for ranks, done in zip((2, 3), pool.map(run_on, (2, 3)), strict=True):
            assert done.returncode == 0, done.stdout + done.stderr
            assert done.stdout.count(" passed") == ranks
