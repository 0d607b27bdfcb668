"""The options of each command."""

import argparse
import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from fd_qi import __version__
from fd_qi.studies.cases import CASES
from fd_qi.studies.problems import PROBLEMS

_LISTS: dict[str, dict[str, Any]] = {"cases:": CASES, "problems, for solve:": PROBLEMS}
_CASE_LIST = "\n\n".join(
    "\n".join([title, *(f"  {c.name:<18}{c.description}" for c in cases.values())])
    for title, cases in _LISTS.items()
)
_BOUNDS = "uniform", "localized", "sharp", "optimal"
DATA = {
    "source": "f; default: 0",
    "coefficient": "A, a scalar or a matrix such as [[2,1],[1,2]]; default: 1",
    "reaction": "c; default: 0",
    "boundary_value": "u on the Dirichlet facets; default: 0",
    "neumann": "A grad u . n on the others, with the normal as nx, ny, nz; default: 0",
    "robin": "alpha, which adds alpha * (ambient - u) to that; default: 0",
    "ambient": "the value outside a Robin facet; default: 0",
    "flux_source": "F, a vector such as [0,-1] that joins A grad u; default: 0",
    "velocity": "b, a vector such as [y*(1-y),0], which adds b . grad u; default: 0",
}
WEIGHTS = {
    "weight": "w, on the cells; default: 1",
    "facet_weight": "makes A grad u . n = lambda * this * u; Steklov with --weight 0; default: 0",
}
ON_FACETS = "boundary_value", "neumann", "robin", "ambient", "facet_weight"
_OUTPUTS = {
    "--flow": ("MARKERS", "what leaves through these facets"),
    "--mean": ("MARKERS", "of u, over these cells or facets, or over all"),
    "--integral": ("WEIGHT", "of the weight times u; or facets:WEIGHT, or gradient:[WX,WY]"),
    "--point": ("X,Y", "the value of u"),
    "--derivative": ("X,Y:DX,DY", "that of u at a point, in a direction"),
    "--min": ("MARKERS", "the least u over these cells or facets, or over all; in 1D and 2D"),
    "--max": ("MARKERS", "the greatest u, likewise"),
}
_COMMANDS = {
    "study": "compare four approximations and three bounds on a sequence of meshes",
    "adapt": "refine a mesh until the guaranteed bound meets a tolerance",
    "constants": "compute the patch constants of a mesh",
    "certify": "print the errors of the quasi-interpolant beside their bounds",
    "solve": "solve -div(A grad u) + b . grad u + c u = f to a guaranteed tolerance",
    "estimate": "bound the error of a solution in a Firedrake checkpoint",
    "eigenvalues": "enclose the least eigenvalues of -div(A grad u) + c u = lambda w u",
    "mesh": "list the markers of a mesh or a geometry with their measures, and draw them",
}


def _number(kind: type, least: float) -> Callable[[str], float]:
    def convert(text: str) -> float:
        try:
            value = float(text)
        except ValueError:
            value = math.nan
        if not (least <= value < math.inf and kind(value) == value):
            noun = "whole number" if kind is int else "number"
            raise argparse.ArgumentTypeError(f"{text!r} is not a {noun} of at least {least}")
        return kind(value)

    return convert


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _add_data(parser: argparse.ArgumentParser, data: dict[str, str]) -> None:
    group = parser.add_argument_group("data", "Each is one FORMULA, or several MARKER=FORMULA.")
    for datum, meaning in data.items():
        style: dict[str, Any] = {"action": "append", "metavar": "FORMULA", "help": meaning}
        group.add_argument(_flag(datum), dest=f"data_{datum}", **style)


def _add_mesh(parser: argparse.ArgumentParser) -> None:
    option = parser.add_argument
    option("source", metavar="CASE|MESH", help="the name of a case, a mesh file or a geometry")
    option("--merge", action="store_true", help="make one vertex of those that coincide")
    option("--tags", action="append", default=[], metavar="FILE", help="more markers of the mesh")
    option("--split", action="store_true", help="cut other cells into simplices")
    option(
        "--order",
        type=_number(int, 1),
        metavar="K",
        help="of curved cells, or 1 for straight ones; default: a mesh's own, or 8 and 5 in 3D",
    )
    option(
        "--size", type=_number(float, 0), metavar="H", help="of the cells of a geometry, at most"
    )


def _add_output(parser: argparse.ArgumentParser, name: str) -> None:
    parser.add_argument("--output", type=Path, metavar="DIR", help=f"default: results/{name}-NAME")


def _add_common(parser: argparse.ArgumentParser, name: str) -> None:
    option = parser.add_argument
    if name == "estimate":
        option("source", metavar="CHECKPOINT", help="a file that CheckpointFile wrote")
        option("--solution", metavar="NAME", help="the Function, if there are several")
        option("--mesh", metavar="NAME", help="the mesh, if there are several")
        option("--index", type=_number(int, 0), metavar="I", help="in a series; default: the last")
        option("--case", choices=PROBLEMS, metavar="PROBLEM", help="take the data from this one")
    else:
        _add_mesh(parser)
        degree = 2 if name == "eigenvalues" else 1
        option(
            "--degree", type=_number(int, 1), default=degree, metavar="P", help=f"default: {degree}"
        )
    if name in ("study", "adapt", "certify"):
        option("--function", metavar="FORMULA", help='u, for example "sin(pi*x) * y^2"')
    option(
        "--dirichlet",
        nargs="+",
        action="extend",
        metavar="MARKER",
        help="marker numbers, group names, on_boundary (the default) or none",
    )
    if name == "eigenvalues":
        _add_data(parser, DATA | WEIGHTS)
    elif name in ("solve", "estimate"):
        _add_data(parser, DATA)
        group = parser.add_argument_group("outputs", "Each gets an interval, and may be repeated.")
        for flag, (metavar, meaning) in _OUTPUTS.items():
            group.add_argument(flag, action="append", default=[], metavar=metavar, help=meaning)
    else:
        default = "the first three" if name in ("study", "certify") else "localized"
        option("--bound", choices=_BOUNDS, help=f"default: {default}")
    if name != "certify":
        _add_output(parser, name)


def _add_loop(
    parser: argparse.ArgumentParser,
    tolerance: str = "default: a tenth of the first bound",
    max_dofs: int | None = 10**6,
) -> None:
    option, count = parser.add_argument, _number(int, 1)
    shown = "default: %(default)s"
    option("--tolerance", type=_number(float, 0), metavar="T", help=tolerance)
    limit = shown if max_dofs else "default: 1000000, and 200000 in 3D"
    option("--max-dofs", type=count, default=max_dofs, metavar="N", help=limit)
    option("--max-steps", type=count, default=100, metavar="N", help=shown)
    option("--marking", choices=("bulk", "maximum", "uniform"), default="bulk", help=shown)
    option(
        "--fraction", type=float, metavar="F", help="of the marking; default: chosen for each step"
    )
    option("--strategy", choices=("refine", "mmg"), default="refine", help=shown)
    option("--resume", action="store_true", help="continue the run that is stored in DIR")


def parse(argv: Sequence[str]) -> argparse.Namespace:
    """Parse the command line, or exit with a message."""
    style: dict[str, Any] = {
        "epilog": _CASE_LIST,
        "formatter_class": argparse.RawDescriptionHelpFormatter,
        "allow_abbrev": False,  # an abbreviation would break with the next new option
    }
    parser = argparse.ArgumentParser(
        prog="fd-qi",
        description="Certified quasi-interpolation for Firedrake.",
        **style,
    )
    parser.add_argument("--version", action="version", version=f"fd-qi {__version__}")
    subparsers = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    commands = {}
    for name, summary in _COMMANDS.items():
        commands[name] = subparsers.add_parser(name, help=summary, description=summary, **style)
        if name != "mesh":
            _add_common(commands[name], name)
    _add_mesh(commands["mesh"])
    _add_output(commands["mesh"], "mesh")
    commands["study"].add_argument(
        "--levels",
        type=_number(int, 1),
        metavar="N",
        help="meshes; default: 5, 4 in 3D, 3 for a file",
    )
    commands["constants"].add_argument(
        "--lower-bounds", action="store_true", help="add what actual functions attain (slower)"
    )
    commands["constants"].add_argument(
        "--best", action="store_true", help="bracket the best constant of the operator (slower)"
    )
    commands["adapt"].add_argument(
        "--norm", choices=("h1", "l2"), default="h1", help="of the tolerance; default: h1"
    )
    commands["solve"].add_argument(
        "--relative", action="store_true", help="take the tolerance as a share; default then: 0.01"
    )
    commands["solve"].add_argument(
        "--compare-uniform",
        action="store_true",
        help="refine uniformly too, for the plot; default: for named problems with no outputs",
    )
    _add_loop(commands["adapt"])
    _add_loop(commands["solve"])
    commands["eigenvalues"].add_argument(
        "--count", type=_number(int, 1), default=1, metavar="N", help="from the least; default: 1"
    )
    _add_loop(commands["eigenvalues"], "of each relative width; default: 1e-6", None)
    return parser.parse_args(_with_formulas_attached(argv))


def _with_formulas_attached(argv: Sequence[str]) -> list[str]:
    """Join each formula to its flag, since argparse takes a leading minus sign for an option."""
    data, flag = [*map(_flag, DATA | WEIGHTS)], None
    taking, words = [*data, *_OUTPUTS], list[str]()
    for word in argv:
        if words[-1:] == ["--function"] or (words and words[-1] in taking and word[:2] != "--"):
            flag = words.pop()
        elif flag not in data or "=" not in word or word.startswith("--"):
            flag = None
        words.append(f"{flag}={word}" if flag else word)
    return words
