import os

from hypothesis import settings

# PETSc would report pytest's options as unused ones of its own.
os.environ.setdefault("FIREDRAKE_DISABLE_OPTIONS_LEFT", "1")

from firedrake import COMM_WORLD  # noqa: E402

settings.register_profile("quick", derandomize=True, deadline=None, max_examples=5, database=None)
settings.load_profile("quick")

# test_mpi.py runs this folder under mpiexec, since mpi-pytest cannot fork with every MPI.
collect_ignore = ["parallel"] if COMM_WORLD.size == 1 else []
