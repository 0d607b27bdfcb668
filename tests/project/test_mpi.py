import os
import subprocess
import sys
from pathlib import Path

import pytest

# The ranks share their cores with each other and with the other tests, so one that waits must
# step aside. From version 5 on, Open MPI can let it sleep.
WAITING = {
    "OMPI_MCA_mpi_yield_when_idle": "1",
    "OMPI_MCA_threads_pthreads_yield_strategy": "nanosleep",
    "OMPI_MCA_threads_pthreads_nanosleep_time": "50000",
}


@pytest.mark.parametrize("ranks", [2, 3])
def test_under_mpiexec(ranks):
    folder = Path(__file__).parents[1] / "parallel"
    command = ["mpiexec", "-n", str(ranks), sys.executable, "-m", "pytest", "-q", "-x", str(folder)]
    command += ["-p", "no:cacheprovider", "--color=no", "-n", "0", "-m", f"parallel[{ranks}]"]
    # A copy of os.environ lacks the variables that this process's own MPI has set.
    environment = os.environ | WAITING
    done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=1500)
    assert done.returncode == 0, done.stdout + done.stderr
    assert done.stdout.count(" passed") == ranks
