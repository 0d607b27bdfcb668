"""How the ranks learn of an error that only some of them have met.

A user's function may fail on one rank while the others go on into its own ``assemble``, and wait
there for ever. Nothing can call them back. So the rank that has failed sends its error without
blocking, waits for a while, and then raises it alone. Ranks that were only slow still receive it.
If they are stuck, the error leaves the script, and Firedrake ends the whole job.
"""

from time import monotonic, sleep

import numpy as np
from mpi4py import MPI

_PATIENCE = 60  # seconds for which a rank that has failed waits for the others
_ERROR_BYTES = 2**14  # for the pickle of one error
_PRIVATE = MPI.Comm.Create_keyval(delete_fn=lambda comm, key, private: private.Free())
# The messages of failures that some rank has not yet received, with the buffers that MPI uses.
_under_way: list[tuple[list[MPI.Request], list[np.ndarray]]] = []


def private_copy(comm: MPI.Comm) -> MPI.Comm:
    """Return a duplicate that lives as long as ``comm``, and that no message of the user's is on.

    The first call is collective.
    """
    if not isinstance(private := comm.Get_attr(_PRIVATE), MPI.Comm):
        comm.Set_attr(_PRIVATE, private := comm.Dup())
    return private


def first_failure(comm: MPI.Comm, failure: BaseException | None) -> BaseException | None:
    """Return the ``failure`` of the lowest rank that has one, or else None. Collective."""
    culprit = np.array([comm.size if failure is None else comm.rank])
    requests = [comm.Iallreduce(MPI.IN_PLACE, culprit, MPI.MIN)]
    if failure is None:
        requests[0].Wait()
        if culprit[0] == comm.size:
            return None

    pickles = np.zeros((comm.size, _ERROR_BYTES), np.uint8)
    own = _pickled(failure)
    pickles[comm.rank, : len(own)] = np.frombuffer(own, np.uint8)
    requests.append(comm.Iallgather(MPI.IN_PLACE, pickles))
    if failure is None:
        requests[1].Wait()
    elif not _finish_in_time(requests, [culprit, pickles]):
        failure.add_note(
            f"Rank {comm.rank} raises this alone, having waited {_PATIENCE} s for the others. They "
            "may be stuck in a collective call, such as assemble, that it has not reached."
        )
        return failure
    return failure if culprit[0] == comm.rank else MPI.pickle.loads(pickles[culprit[0]].tobytes())


def _finish_in_time(requests: list[MPI.Request], buffers: list[np.ndarray]) -> bool:
    """Tell whether the ``requests`` finish in time. Do not wait again for ranks that are late."""
    _under_way[:] = [sent for sent in _under_way if not MPI.Request.Testall(sent[0])]
    deadline = monotonic() + (0 if _under_way else _PATIENCE)
    _under_way.append((requests, buffers))
    while not MPI.Request.Testall(requests):
        if monotonic() > deadline:
            return False
        sleep(1e-4)
    _under_way.pop()
    return True


def _pickled(error: BaseException | None) -> bytes:
    """Return the pickle of ``error``, or of a stand-in if it would not survive the trip."""
    try:
        MPI.pickle.loads(pickle := MPI.pickle.dumps(error))
        if len(pickle) <= _ERROR_BYTES:
            return pickle
    except Exception:
        pass
    if isinstance(error, KeyboardInterrupt):
        return MPI.pickle.dumps(KeyboardInterrupt())
    return MPI.pickle.dumps(RuntimeError(f"{type(error).__name__}: {error}"[: _ERROR_BYTES // 8]))
