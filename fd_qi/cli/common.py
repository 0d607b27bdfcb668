"""What the commands share: their mesh, function and boundary condition, and their voice."""

import sys
import unicodedata
from argparse import Namespace
from pathlib import Path
from typing import Any

from firedrake import COMM_WORLD, FunctionSpace
from firedrake.functionspaceimpl import WithGeometry
from firedrake.mesh import MeshGeometry

from fd_qi.adaptivity.run import Run
from fd_qi.elements.spaces import check_degree
from fd_qi.errors import FileError, OptionError
from fd_qi.mesh_files.read import read_mesh
from fd_qi.meshes.checks import order_of
from fd_qi.meshes.identity import origin_of
from fd_qi.meshes.markers import WHOLE_BOUNDARY, Markers, group_names, resolve_markers
from fd_qi.meshes.polygons import polygon_caveat
from fd_qi.reporting.tables import say
from fd_qi.studies.cases import CASES
from fd_qi.studies.problems import PROBLEMS

_OF_A_FILE = "merge", "tags", "split", "order", "size"
_ENDINGS = {
    "tolerance": "Converged: the bound is within the tolerance.",
    "max_dofs": "Not converged: stopped at the limit of unknowns (--max-dofs).",
    "max_steps": "Not converged: stopped at the limit of steps (--max-steps).",
    "rounding": "Stopped: the bound is down to rounding, and the tolerance is below that.",
}


def note(text: str) -> None:
    """Print progress or a problem, once."""
    if COMM_WORLD.rank == 0:
        print(text, file=sys.stderr, flush=True)


class GivenMesh:
    """The mesh that the arguments name, and the folder for what is found out about it."""

    def __init__(self, arguments: Namespace) -> None:
        self._arguments, source = arguments, arguments.source
        cases: dict[str, Any] = CASES | PROBLEMS
        self.case = cases.get(source)
        if self.case is None and not Path(source).suffix and not Path(source).exists():
            raise FileError(f"{source} is neither a mesh file nor a case: {', '.join(cases)}.")
        self.name = Path(source).stem
        self.mesh = self._read()

    def _read(self) -> MeshGeometry:
        options = {name: getattr(self._arguments, name) for name in _OF_A_FILE}
        if self.case is None:
            return read_mesh(self._arguments.source, **options)
        if given := [f"--{name}" for name, value in options.items() if value]:
            raise OptionError(
                f"{' and '.join(given)} can only go with a mesh file, and not with a case."
            )
        return self.case.mesh()

    @property
    def output(self) -> Path:
        return self._arguments.output or Path("results", f"{self._arguments.command}-{self.name}")

    def describe(self, more: str = "") -> str:
        """Return a line about the mesh, with ``more`` at its end, and one about its geometry."""
        mesh, order = self.mesh, order_of(self.mesh)
        vertices, cells = (FunctionSpace(mesh, *e).dim() for e in (("CG", 1), ("DG", 0)))
        text = (
            f"{self.name}: {cells} cells{f' of order {order}' * (order > 1)} and {vertices} "
            f"vertices in {mesh.topological_dimension}D{more}"
        )
        if (distance := origin_of(mesh).distance) is None:
            return text
        return (
            f"{text}\nThe mesh's boundary and interfaces are up to {distance:.1e} from the "
            "geometry. This figure is sampled, and results hold for the domain of the mesh."
        )

    def with_caveat(self, table: str) -> str:
        """Return a ``table`` of intervals, and say below it if they hold only for a polygon."""
        return "\n\n".join(filter(None, [f"\n{table}", polygon_caveat(self.mesh)]))


class Problem(GivenMesh):
    """The mesh, the function and the boundary condition that the arguments name."""

    def __init__(self, arguments: Namespace) -> None:
        super().__init__(arguments)
        default = self.case.dirichlet if self.case else WHOLE_BOUNDARY
        words = arguments.dirichlet
        self.dirichlet = (
            markers_from(self.mesh, words) if words else resolve_markers(self.mesh, default)
        )

    def _read(self) -> MeshGeometry:
        mesh = super()._read()
        check_degree(mesh.topological_dimension, self._arguments.degree)
        self.degree = self._arguments.degree
        return mesh

    @property
    def formula(self) -> str:
        if self._arguments.function is not None:
            return self._arguments.function
        if self.case is None or not self.case.formula:
            raise OptionError('This mesh needs a function. Add, say, --function "x*(1-x)".')
        return self.case.formula

    @property
    def V(self) -> WithGeometry:
        return FunctionSpace(self.mesh, "CG", self.degree)

    def describe(self, more: str = "") -> str:
        """Say the same of the mesh, with the degree and the Dirichlet markers."""
        dirichlet = " ".join(map(str, self.dirichlet)) or "none"
        return super().describe(f", degree {self.degree}, Dirichlet: {dirichlet}{more}")


def markers_from(mesh: MeshGeometry, words: list[str], role: str = "Dirichlet") -> Markers:
    """Read facet markers. A group's own name wins over any other reading."""
    groups = group_names(mesh)
    items: list[str | int] = []
    for word in (unicodedata.normalize("NFC", word) for word in words):
        for part in [word] if word in groups else filter(None, map(str.strip, word.split(","))):
            if part in groups:
                items.append(part)
            elif part.lower() == "none" and len(words) == 1 and part == word:
                return ()
            elif part.removeprefix("-").isdecimal():
                items.append(int(part))
            else:
                items.append(WHOLE_BOUNDARY if part == "all" else part)
    return resolve_markers(mesh, items or words, role)


def report_files(paths: list[Path]) -> None:
    """Say what was written."""
    say(f"\nWrote {', '.join(path.name for path in paths)} to {paths[0].parent}")


def loop_options(arguments: Namespace) -> dict[str, Any]:
    """Return the keywords that all adaptive runs share."""
    names = "degree tolerance max_dofs max_steps marking fraction strategy resume"
    return {name: getattr(arguments, name) for name in names.split()} | {"verbose": True}


def finish_run(result: Run, folder: Path, uniform: bool = True) -> int:
    """Say how an adaptive run ended, and write its files, with a ``uniform`` run to compare."""
    say(f"\n{_ENDINGS[result.reason]}")
    if uniform:
        note("Refining uniformly, for comparison.")
    report_files(result.save(folder, uniform=uniform))
    return 0
