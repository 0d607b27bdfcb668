import os
import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.parametrize("ranks", [2, 3])
def test_under_mpiexec(ranks):
    folder = Path(__file__).parents[1] / "parallel"
    command = ["mpiexec", "-n", str(ranks), sys.executable, "-m", "pytest", "-q", "-x", str(folder)]
    command += ["-p", "no:cacheprovider", "--color=no", "-n", "0", "-m", f"parallel[{ranks}]"]
    # A copy of os.environ lacks the variables that this process's own MPI has set.
    environment = dict(os.environ)
    environment["OMPI_MCA_mpi_yield_when_idle"] = "1"  # other tests share the cores
    done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=400)
    assert done.returncode == 0, done.stdout + done.stderr
    assert done.stdout.count(" passed") == ranks
