"""The options of each command."""

import argparse
import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from fd_qi import __version__
from fd_qi.studies.cases import CASES

_CASE_LIST = "cases:\n" + "\n".join(f"  {c.name:<16}{c.description}" for c in CASES.values())
_COMMANDS = {
    "study": "compare four approximations and three bounds on a sequence of meshes",
    "adapt": "refine a mesh until the guaranteed bound meets a tolerance",
    "constants": "compute the patch constants of a mesh",
    "certify": "print the errors of the quasi-interpolant beside their bounds",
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


def _add_common(parser: argparse.ArgumentParser, name: str) -> None:
    option = parser.add_argument
    option("source", metavar="CASE|MESH", help="the name of a case, or a mesh file")
    if name != "constants":
        option("--function", metavar="FORMULA", help='u, for example "sin(pi*x) * y^2"')
    option("--degree", type=_number(int, 1), default=1, metavar="P", help="default: 1")
    option(
        "--dirichlet",
        nargs="+",
        metavar="MARKER",
        help="marker numbers, group names, on_boundary (the default) or none",
    )
    default = "all three" if name in ("study", "certify") else "localized"
    option("--bound", choices=("uniform", "localized", "sharp"), help=f"default: {default}")
    if name != "certify":
        option("--output", type=Path, metavar="DIR", help=f"default: results/{name}-NAME")


def _add_adapt(parser: argparse.ArgumentParser) -> None:
    option, count = parser.add_argument, _number(int, 1)
    shown = "default: %(default)s"
    option(
        "--tolerance",
        type=_number(float, 0),
        metavar="T",
        help="default: a tenth of the first bound",
    )
    option("--norm", choices=("h1", "l2"), default="h1", help=f"of the tolerance; {shown}")
    option("--max-dofs", type=count, default=10**6, metavar="N", help=shown)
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
        _add_common(commands[name], name)
    commands["study"].add_argument(
        "--levels",
        type=_number(int, 1),
        metavar="N",
        help="meshes; default: 5, 4 in 3D, 3 for a file",
    )
    commands["constants"].add_argument(
        "--lower-bounds", action="store_true", help="add what actual functions attain (slower)"
    )
    _add_adapt(commands["adapt"])

    # A formula may start with a minus sign, which argparse would take for an option.
    words = list(argv)
    if "--function" in words[:-1]:
        at = words.index("--function")
        words[at : at + 2] = [f"--function={words[at + 1]}"]
    return parser.parse_args(words)
