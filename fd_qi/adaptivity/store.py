"""The files from which a run can continue: a checkpoint, and a table of its steps."""

import json
import warnings
from collections.abc import Mapping
from dataclasses import asdict
from functools import cached_property
from pathlib import Path
from typing import Generic

import h5py
from firedrake import Function
from firedrake.mesh import MeshGeometry
from firedrake.petsc import PETSc

from fd_qi.adaptivity.goals.base import Goal, Measured, ResultType, StepType
from fd_qi.adaptivity.signatures import Signature, signature_of
from fd_qi.errors import FdQiWarning, FileError, OptionError, keyword
from fd_qi.mesh_files.formats.checkpoint import load_mesh, opened, save_mesh
from fd_qi.meshes.identity import fingerprint, former_fingerprints, origin_of
from fd_qi.meshes.measures import changed, measures_of
from fd_qi.refinement.inheritance import distribution, inherit
from fd_qi.runtime.calls import user_level
from fd_qi.runtime.files import FORMAT_VERSION, atomic, is_ours, write_csv
from fd_qi.runtime.interrupts import uninterrupted
from fd_qi.runtime.parallel import collective, on_root

_VERSION, _RUN = "fd_qi_format_version", "fd_qi_run"
_CHECKPOINT, _TABLE = "checkpoint.h5", "steps.csv"
# What ``Run.save`` adds for the last step, in any kind of run.
_INTERVALS = "outputs.json", "eigenvalues.json"
_FIELDS = (
    "result.vtu",
    *("convergence.png", "indicators.png", "lambda.png", "mesh.png", "modes.png", "solution.png"),
)
_START_AGAIN = f"or leave out {keyword('resume=True')} to start again."
_REPEATED = 1e-6  # a bound that is computed again to within this share of itself has the same data
_MOST_ROUNDING = 1e-3  # a larger share of rounding in a bound could pass for a change of the data


class Store(Generic[StepType, ResultType]):
    """Saves and loads the runs for one ``goal`` that start from one ``first`` mesh.

    A stored run is recognized by its settings, and by a signature of each datum that has no text.
    """

    def __init__(
        self, goal: Goal[StepType, ResultType], first: MeshGeometry, options: dict[str, object]
    ) -> None:
        self._goal, self._first, self._options = goal, first, options
        self._data = {name: goal.given[name] for name in goal.given if goal.settings[name] is None}
        self._signatures: dict[str, Signature] | None = None
        self._stored_signatures: dict[str, Signature] = {}
        self._folders: set[Path] = set()  # those that this run has been stored in

    @cached_property
    def _settings(self) -> dict[str, object]:
        return {"mesh": fingerprint(self._first), **self._goal.settings, **self._options}

    def note_data(self) -> dict[str, Signature]:
        """Return the signatures. They are taken once, since a Constant may change after the run."""
        if self._signatures is None:
            self._signatures = {k: signature_of(v, self._first) for k, v in self._data.items()}
        return self._signatures

    @uninterrupted()
    def save(
        self,
        directory: Path,
        functions: Mapping[str, Function],
        steps: list[StepType],
        unchanged: bool = False,
    ) -> list[Path]:
        """Replace each of the two files in one move, and return their paths.

        Results that are in the folder from another run, or from an earlier step, are removed.
        They stay if the steps are ``unchanged``, that is, just those that were loaded from it.
        """
        comm = self._first.comm
        directory = comm.bcast(directory)
        data = {name: asdict(signature) for name, signature in self.note_data().items()}
        record = {"steps": [*map(asdict, steps)], "settings": self._settings, "data": data}
        text, is_first_save = json.dumps(record), directory not in self._folders
        with atomic(directory / _CHECKPOINT, comm, _most_bytes(functions) + len(text)) as scratch:
            _write_checkpoint(scratch, functions, text)
            if not unchanged:
                on_root(comm, lambda: _remove_results(directory, table=is_first_save))
        self._folders.add(directory)
        rows = [*map(self._goal.columns, steps)]
        columns = {name: [row[name] for row in rows] for name in rows[0]}
        write_csv(directory / _TABLE, {"step": range(len(rows)), **columns}, comm, shared=False)
        return [directory / _TABLE, directory / _CHECKPOINT]

    def load(self, directory: Path) -> tuple[MeshGeometry, list[StepType]]:
        """Return the last stored mesh and all steps, if the run has the same settings."""
        comm = self._first.comm
        directory = comm.bcast(directory)
        path = directory / _CHECKPOINT
        if not on_root(comm, path.exists):
            raise FileError(
                f"There is no run to resume: {path} is missing. Leave out {keyword('resume=True')}."
            )
        with uninterrupted():
            mesh = inherit(load_mesh(path, None, comm, distribution(self._first)), self._first)
        run = on_root(comm, lambda: _read_record(path))
        stored = {**self._goal.implied_settings, **run["settings"]}
        if stored.keys() != self._settings.keys():
            raise OptionError(
                f"The run in {directory} is of another kind. Choose another folder, {_START_AGAIN}"
            )
        for name, value in stored.items():
            same = self._settings[name] == value
            if name == "mesh" and value == origin_of(self._first).label:
                # Older runs know the mesh by a digest of its file, which misses further files.
                same = _alike(self._first, mesh, run["steps"][0]["cells"])
            elif name == "mesh" and not same:
                same = value in former_fingerprints(self._first)
            if not same:
                how = f"another {name} ({value}, not {self._settings[name]})"
                raise OptionError(
                    f"The run in {directory} has {'other outputs' if name == 'outputs' else how}. "
                    f"Repeat its options, {_START_AGAIN}"
                )
        self._stored_signatures = {k: Signature(**v) for k, v in run.get("data", {}).items()}
        return mesh, [self._goal.restored(step) for step in run["steps"]]

    def has_same_data(self, stored: StepType, repeated: Measured[StepType, ResultType]) -> bool:
        """Tell whether the loaded run is certainly for our data. Refuse one that is certainly not.

        ``stored`` is its last step. Where signatures are missing, as in older files, or cannot
        tell, that step must have been ``repeated`` all but exactly.
        """
        ours, theirs = self.note_data(), self._stored_signatures
        other = [name for name in ours if name in theirs and not ours[name].matches(theirs[name])]
        # The share of rounding in each bound that has little. The others cannot be repeated.
        repeatable = {
            name: bound.rounding / bound.size
            for name, bound in repeated.bounds.items()
            if not bound.at_rounding and bound.rounding < _MOST_ROUNDING * bound.size
        }
        how = self._goal.difference(stored, repeated.step) if ours and repeatable else None
        if how or other:
            how = how or f"{' and '.join(other)} had other values"
            raise OptionError(
                f"The stored run is for another function, or other data: {how}. Pass the same, "
                + _START_AGAIN
            )
        if all(name in theirs and theirs[name].complete for name in ours):
            return True
        return bool(repeatable) and all(
            self._goal.repeats(stored, repeated.step, name, _REPEATED + 2 * rounding)
            for name, rounding in repeatable.items()
        )

    def warn_of_lost_steps(self, count: int) -> None:
        """Say that the earlier steps of the loaded run are not kept, and why."""
        warnings.warn(
            "The stored run may be for slightly other data: repeating its last step does not "
            f"confirm that they are the same. The run goes on from that mesh, without the {count} "
            "earlier steps. Only the first is computed again.",
            FdQiWarning,
            stacklevel=user_level(),
        )


def _most_bytes(functions: Mapping[str, Function]) -> int:
    """Return a generous size for the checkpoint of some ``functions`` in one space."""
    V = next(iter(functions.values())).function_space()
    cells = V.comm.allreduce(V.mesh().cell_set.size)
    per_cell = {1: 250, 2: 450, 3: 700}[V.mesh().topological_dimension]
    numbers = V.mesh().coordinates.function_space().dim() + len(functions) * V.dim()
    return 150_000 + 20_000 * len(functions) + per_cell * cells + 12 * int(numbers)


def _write_checkpoint(path: Path, functions: Mapping[str, Function], record: str) -> None:
    """Write the file, and read its record back, since MPI may not report a write that fails."""
    mesh = next(iter(functions.values())).function_space().mesh()
    try:
        with collective(mesh.comm), opened(path, "w", mesh.comm) as file:
            save_mesh(file, mesh)
            for name, function in functions.items():
                file.save_function(function, name=name)
            file.set_attr("/", _VERSION, FORMAT_VERSION)
            file.set_attr("/", _RUN, record)
        on_root(mesh.comm, lambda: _read_record(path))
    except (PETSc.Error, OSError, RuntimeError, FileError) as error:
        raise OSError("HDF5 has failed. See whether the disk is full") from error


def _remove_results(directory: Path, table: bool) -> None:
    """Remove the results of the run in a folder, if it has one, and perhaps its ``table``.

    Intervals go in any case, since those of ``fd-qi estimate`` too would pass for the new run's.
    """
    has_run = (directory / _CHECKPOINT).exists() or (directory / _TABLE).exists()
    names = _INTERVALS + _FIELDS if has_run else _INTERVALS
    for path in filter(is_ours, (directory / name for name in names)):
        path.unlink()
    if table:
        (directory / _TABLE).unlink(missing_ok=True)


def _alike(first: MeshGeometry, last: MeshGeometry, cells: int) -> bool:
    """Tell whether ``last`` may descend from ``first``, if that had so many ``cells``."""
    before, after = (measures_of(mesh) for mesh in (first, last))
    for dim, marker in origin_of(first).derived:  # the stored mesh has none of those
        kind = "cell" if dim == first.topological_dimension else "facet"
        before.pop(f"the {kind} marker {marker}", None)
    return first.comm.allreduce(first.cell_set.size) == cells and not changed(before, after)


def _read_record(path: Path) -> dict:
    with h5py.File(path, "r") as file:
        if _RUN not in file.attrs:
            raise FileError(
                f"{path} is not the checkpoint of an adaptive run. Choose another folder."
            )
        if file.attrs[_VERSION] > FORMAT_VERSION:
            raise FileError(
                f"{path} has format version {file.attrs[_VERSION]}, and this fd_qi reads up to "
                f"{FORMAT_VERSION}. Upgrade fd_qi."
            )
        return json.loads(file.attrs[_RUN])
