"""``fd-qi mesh``: list the markers of a mesh with their names and measures, and draw them."""

from argparse import Namespace
from pathlib import Path

import numpy as np

from fd_qi.cli.common import GivenMesh, report_files
from fd_qi.errors import place
from fd_qi.meshes.roundness import seems_round
from fd_qi.reporting.graphs import save_figure
from fd_qi.reporting.markers import Survey
from fd_qi.reporting.pictures import cell_figure
from fd_qi.reporting.tables import aligned, say
from fd_qi.runtime.files import is_ours, writing
from fd_qi.runtime.parallel import on_root


def _remove_pages(folder: Path) -> None:
    """Remove our pictures of another mesh's markers, of which there may have been more."""
    for path in filter(is_ours, [folder / "markers.png", *folder.glob("markers-[0-9]*.png")]):
        path.unlink()


def run(arguments: Namespace) -> int:
    given = GivenMesh(arguments)
    mesh, survey = given.mesh, Survey(given.mesh)
    low, high = survey.box.round(3 - int(np.log10(np.ptp(survey.box, axis=0).max())))
    say(f"{given.describe()}\nIt reaches from about {place(low)} to {place(high)}.")
    if where := seems_round(mesh):
        say(f"Its straight cells seem to stand for a round shape at {where}.")

    rows = [["", "marker", "name", "measure", "lies"]]
    rows += [["domain", "", "", f"{survey.domain:.10g}", ""]]
    rows += [["boundary", "", "on_boundary", f"{survey.boundary:.10g}", ""]]
    rows += [
        [
            group.kind,
            str(group.marker),
            ", ".join(group.names),
            f"{group.measure:.10g}",
            group.where,
        ]
        for group in survey.groups
    ]
    say(f"\n{aligned(rows)}" + "\n\nIt has no markers." * (not survey.groups))

    figures = {"mesh.png": cell_figure(mesh, given.name)}
    for page, figure in enumerate(survey.figures(), start=1):
        figures["markers.png" if page == 1 else f"markers-{page}.png"] = figure
    with writing(given.output):
        on_root(mesh.comm, lambda: _remove_pages(given.output))
    for name, figure in figures.items():
        save_figure(figure, mesh.comm, given.output / name)
    report_files([given.output / name for name in figures])
    return 0
