"""The files from which a run can continue: a checkpoint, and a table of its steps."""

import json
from collections.abc import Mapping
from dataclasses import asdict
from functools import cached_property
from pathlib import Path
from typing import Generic

import h5py
from firedrake import Function
from firedrake.mesh import MeshGeometry

from fd_qi.adaptivity.goals.base import Goal, ResultType, StepType
from fd_qi.errors import FileError, OptionError, keyword
from fd_qi.mesh_files.formats.checkpoint import load_mesh, opened, save_mesh
from fd_qi.meshes.identity import fingerprint, origin_of
from fd_qi.meshes.measures import changed, measures_of
from fd_qi.refinement.inheritance import distribution, inherit
from fd_qi.runtime.files import FORMAT_VERSION, atomic, write_csv
from fd_qi.runtime.parallel import on_root

_VERSION, _RUN = "fd_qi_format_version", "fd_qi_run"
_CHECKPOINT, _TABLE = "checkpoint.h5", "steps.csv"
_START_AGAIN = f"or leave out {keyword('resume=True')} to start again."


class Store(Generic[StepType, ResultType]):
    """Saves and loads the runs for one ``goal`` that start from one ``first`` mesh."""

    def __init__(
        self, goal: Goal[StepType, ResultType], first: MeshGeometry, options: dict[str, object]
    ) -> None:
        self._goal, self._first, self._options = goal, first, options

    @cached_property
    def _settings(self) -> dict[str, object]:
        return {"mesh": fingerprint(self._first), **self._goal.settings, **self._options}

    def save(
        self, directory: Path, functions: Mapping[str, Function], steps: list[StepType]
    ) -> list[Path]:
        """Replace each of the two files in one move, and return their paths."""
        comm, mesh = self._first.comm, next(iter(functions.values())).function_space().mesh()
        record = json.dumps({"steps": [*map(asdict, steps)], "settings": self._settings})
        with (
            atomic(directory / _CHECKPOINT, comm) as scratch,
            opened(scratch, "w", comm) as file,
        ):
            save_mesh(file, mesh)
            for name, function in functions.items():
                file.save_function(function, name=name)
            file.set_attr("/", _VERSION, FORMAT_VERSION)
            file.set_attr("/", _RUN, record)
        rows = [*map(self._goal.columns, steps)]
        columns = {name: [row[name] for row in rows] for name in rows[0]}
        write_csv(directory / _TABLE, {"step": range(len(rows)), **columns}, comm, shared=False)
        return [directory / _TABLE, directory / _CHECKPOINT]

    def load(self, directory: Path) -> tuple[MeshGeometry, list[StepType]]:
        """Return the last stored mesh and all steps, if the run has the same settings."""
        path, comm = directory / _CHECKPOINT, self._first.comm
        if not on_root(comm, path.exists):
            raise FileError(
                f"There is no run to resume: {path} is missing. Leave out {keyword('resume=True')}."
            )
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
                # Such a label covers one file alone, and a mesh may have several.
                same = _alike(self._first, mesh, run["steps"][0]["cells"])
            elif name == "mesh" and not same:
                # Format 1 may know a mesh that Firedrake has refined without its group names.
                same = value == fingerprint(self._first, names=False)
            if not same:
                how = f"another {name} ({value}, not {self._settings[name]})"
                raise OptionError(
                    f"The run in {directory} has {'other outputs' if name == 'outputs' else how}. "
                    f"Repeat its options, {_START_AGAIN}"
                )
        return mesh, [self._goal.restored(step) for step in run["steps"]]

    def check_repeated(self, stored: StepType, repeated: StepType) -> None:
        """Tell by the last step whether the data that have no text are the stored run's."""
        if None in self._goal.settings.values() and (
            how := self._goal.difference(stored, repeated)
        ):
            raise OptionError(
                f"The stored run is for another function, or other data: {how}. Pass the same, "
                + _START_AGAIN
            )


def _alike(first: MeshGeometry, last: MeshGeometry, cells: int) -> bool:
    """Tell whether ``last`` may descend from ``first``, if that had so many ``cells``."""
    before, after = (measures_of(mesh) for mesh in (first, last))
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
