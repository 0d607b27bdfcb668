"""An error on one rank reaches the others, and never leaves its own rank waiting for ever."""

import pytest
from mpi4py import MPI

from fd_qi.runtime import failures
from fd_qi.runtime.parallel import collective


@pytest.mark.parallel(2)
def test_a_rank_that_fails_before_a_collective_call_raises_alone(monkeypatch):
    monkeypatch.setattr(failures, "_PATIENCE", 0.05)
    comm = MPI.COMM_WORLD.Dup()
    with pytest.raises(ZeroDivisionError) as caught, collective(comm), collective(comm):
        assert comm.allreduce(10 / (1 - comm.rank)) == 15  # no message of ours is taken for this
    if comm.rank == 1:
        assert "raises this alone" in caught.value.__notes__[0]
        comm.allreduce(5)  # lets rank 0 go on, which then gets the error as a slow rank would

    monkeypatch.undo()
    comm.barrier()
    with pytest.raises(KeyError, match="0"), collective(comm):
        raise KeyError(comm.rank)
    with pytest.raises(RuntimeError if comm.rank else ValueError, match="long"), collective(comm):
        if comm.rank == 0:
            raise ValueError("long" * 10**4)

    private = failures.private_copy(comm)
    comm.Free()
    assert private == MPI.COMM_NULL
