"""The result of ``certify``, with its pictures and files."""

from dataclasses import dataclass
from os import PathLike
from pathlib import Path

from firedrake import Function
from matplotlib.figure import Figure

from fd_qi.elements.layout import star_space
from fd_qi.elements.spaces import at_vertices, vertex_function
from fd_qi.errors import check_choice
from fd_qi.interpolation.constants.report import lambda_figure
from fd_qi.interpolation.constants.table import batched_table
from fd_qi.meshes.markers import Markers
from fd_qi.reporting.pictures import cell_figure
from fd_qi.reporting.saving import Fields, Files, mesh_figure, save_files
from fd_qi.reporting.tables import NORMS, summary
from fd_qi.runtime.calls import entry_point
from fd_qi.runtime.files import as_folder, write_json
from fd_qi.runtime.types import Dirichlet


@dataclass(frozen=True, repr=False)
class Certificate:
    """The result of ``certify``. H¹ errors are in the seminorm.

    Attributes
    ----------
    interpolant : Function
        Ju.
    bound : str
        Which bound this is: "uniform", "localized", "sharp" or "optimal".
    local_best_h1 : float
        ‖∇_h(u − πu)‖, below which no function of the space can come.
    error_h1, error_l2 : float
        ‖∇(u − Ju)‖ and ‖u − Ju‖.
    bound_h1, bound_l2 : float
        Their guaranteed upper bounds.
    c_omega : float
        The paper's c_Ω, whichever the bound.
    quadrature_error : float
        An estimate of the relative error that quadrature leaves in these numbers.
    sampled : bool
        Whether they rest on samples alone, as they do for a Python callable.
    cell_error_h1, cell_error_l2, cell_bound_h1, cell_bound_l2 : Function
        In DG0: the errors on each cell, and their bounds.
    indicators, indicators_l2 : Function
        In DG0. Their squares sum to the squares of the localized bounds, or for "sharp" and
        "optimal" of the sharp ones.
    """

    interpolant: Function
    bound: str
    local_best_h1: float
    error_h1: float
    error_l2: float
    bound_h1: float
    bound_l2: float
    c_omega: float
    quadrature_error: float
    sampled: bool
    cell_error_h1: Function
    cell_error_l2: Function
    cell_bound_h1: Function
    cell_bound_l2: Function
    indicators: Function
    indicators_l2: Function
    _markers: Markers

    def indicators_for(self, norm: str) -> Function:
        """Return the indicators of the norm "h1" or "l2"."""
        check_choice("norm", norm, NORMS)
        return self.indicators if norm == "h1" else self.indicators_l2

    def plot(self, norm: str = "h1") -> Figure:
        """Draw the indicators, which show where the bound comes from."""
        indicators = self.indicators_for(norm)
        title = f"{NORMS[norm]} indicators η$_K$"
        return cell_figure(indicators.function_space().mesh(), title, indicators.dat.data_ro)

    @entry_point
    def save(self, directory: str | PathLike, norm: str = "h1") -> list[Path]:
        """Write certificate.json, result.vtu and three pictures, and return their paths."""
        directory = as_folder("directory", directory)
        path = Path(directory, "certificate.json")
        numbers = {k: v for k, v in vars(self).items() if isinstance(v, float | str | bool)}
        write_json(path, numbers, self.interpolant.comm)
        return [path, *save_fields(self, self._markers, Path(directory), norm)]

    def __repr__(self) -> str:
        names = "bound", "error_h1", "bound_h1", "error_l2", "bound_l2", *["sampled"] * self.sampled
        return summary("Certificate", **{name: getattr(self, name) for name in names})


def save_fields(
    certificate: Certificate, dirichlet: Dirichlet, directory: Path, norm: str
) -> list[Path]:
    """Write the pictures and the VTU file of a certificate, and return their paths."""
    V = certificate.interpolant.function_space()
    mesh, space = V.mesh(), star_space(V, dirichlet)
    table = batched_table(space)
    points = {
        "interpolant": at_vertices(certificate.interpolant),
        "lambda": vertex_function(mesh, table.lambda_, "lambda"),
        "rho": vertex_function(mesh, table.rho, "rho"),
    }
    cells = {name: value for name, value in vars(certificate).items() if name.startswith("cell_")}
    cells["indicators"] = certificate.indicators_for(norm)
    files: Files = {
        "mesh.png": mesh_figure(mesh),
        "indicators.png": certificate.plot(norm),
        "lambda.png": lambda_figure(mesh, space),
        "result.vtu": Fields(points, cells),
    }
    return save_files(directory, mesh, files)
