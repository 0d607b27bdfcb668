"""A step with one output on curved cells, against one on the straight cells through their vertices.

The meshes of the geometries need the gmsh package. It curves only the cells at a round surface.
"""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from time import process_time

from firedrake.mesh import MeshGeometry

import fd_qi
from benchmarks.measuring import cost
from fd_qi.mesh_files.bending import lowered
from fd_qi.meshes.polygons import meant_as_polygon
from fd_qi.reporting.tables import aligned

DISC = "Disk(1) = {0, 0, 0, 1};"
SHELL = """Sphere(1) = {0, 0, 0, 1}; Sphere(2) = {0, 0, 0, 0.5};
BooleanDifference(3) = {Volume{1}; Delete;}{Volume{2}; Delete;};"""


def meshed(geometry: str, order: int, size: float) -> MeshGeometry:
    with TemporaryDirectory() as folder:
        path = Path(folder, "part.geo")
        path.write_text(f'SetFactory("OpenCASCADE");\n{geometry}\n')
        return fd_qi.read_mesh(path, order=order, size=size)


def step_cost(mesh: MeshGeometry, degree: int) -> tuple[int, float, float]:
    """Return the unknowns, the CPU seconds and the peak gigabytes of a step on a checked mesh."""
    problem, outputs = fd_qi.Diffusion(source=1), {"integral": fd_qi.Integral(1)}
    dofs, times = [], []

    def step() -> None:
        start = process_time()
        dofs.append(fd_qi.solve(problem, mesh, degree, outputs=outputs, max_steps=1).steps[0].dofs)
        times.append(process_time() - start)

    step()
    gigabytes = cost(step, None, repeats=1)[1]
    return dofs[0], min(times), gigabytes


def curved() -> None:
    """One step of solve with one output: curved over straight."""
    pipe = fd_qi.case("pipe")
    meshes: list[tuple[str, Callable[[], MeshGeometry], int]] = [
        ("disc, order 8", partial(meshed, DISC, 8, 0.03), 3),
        ("ring of order 8, all cells curved", partial(pipe.mesh, 3), 3),
        ("shell, order 4", partial(meshed, SHELL, 4, 0.15), 2),
    ]
    rows = [["mesh", "degree", "unknowns", "straight seconds", "time", "memory"]]
    for name, make, degree in meshes:
        mesh = make()
        dofs, *straight = step_cost(meant_as_polygon(lowered(mesh, 1)), degree)
        ratios = (a / b for a, b in zip(step_cost(mesh, degree)[1:], straight, strict=True))
        figures = (f"{figure:.2f}" for figure in (straight[0], *ratios))
        rows.append([name, str(degree), str(dofs), *figures])
    print(aligned(rows))
