"""The data of a diffusion problem, from the words of the command line."""

import re
import unicodedata
from argparse import Namespace
from dataclasses import replace

from firedrake.mesh import MeshGeometry

from fd_qi.cli.arguments import DATA, ON_FACETS
from fd_qi.diffusion.problem import Diffusion
from fd_qi.errors import OptionError, keyword
from fd_qi.meshes.markers import (
    CELL_LABEL,
    FACET_LABEL,
    WHOLE_BOUNDARY,
    Markers,
    Names,
    group_names,
    marked_facets,
)
from fd_qi.runtime.parallel import global_any
from fd_qi.studies.problems import ProblemCase

_VECTORS = "flux_source", "velocity", "gradient_weight"


def diffusion(
    arguments: Namespace, mesh: MeshGeometry, dirichlet: Markers, case: object
) -> tuple[Diffusion, ProblemCase | None]:
    """Return the problem, and its ``case`` unless the flags have changed that."""
    given = {name: words for name in DATA if (words := getattr(arguments, f"data_{name}"))}
    named = case if isinstance(case, ProblemCase) else None
    if not given and not named:
        raise OptionError("The problem has no data. Add, say, --source 1.")
    data = {name: datum_from(name, words, mesh) for name, words in given.items()}
    _check_facets(data, mesh, dirichlet)
    problem = replace(named.problem if named else Diffusion(), dirichlet=dirichlet, **data)
    return problem, None if given or arguments.dirichlet else named


def _check_facets(data: dict[str, object], mesh: MeshGeometry, dirichlet: Markers) -> None:
    """Refuse boundary data that would apply nowhere."""
    fixed, outer = marked_facets(mesh, dirichlet), marked_facets(mesh, (WHOLE_BOUNDARY,))
    for name, kind, facets in (
        ("boundary_value", "Dirichlet", fixed),
        *((name, "Neumann", outer & ~fixed) for name in ("neumann", "robin", "ambient")),
    ):
        on_sheets = name == "neumann" and isinstance(data.get(name), dict)
        if name in data and not on_sheets and not global_any(mesh.comm, facets):
            raise OptionError(
                f"--{name.replace('_', '-')} would have no effect, since there is no {kind} facet. "
                "Name the Dirichlet facets with --dirichlet; the rest of the boundary is Neumann."
            )


def datum_from(name: str, words: list[str], mesh: MeshGeometry) -> object:
    """Read one formula, or one MARKER=FORMULA for each marker."""
    if len(words) == 1 and "=" not in words[0]:
        return _value(words[0], name)
    groups = group_names(mesh, FACET_LABEL if name in ON_FACETS else CELL_LABEL)
    datum: dict[object, object] = {}
    for word in words:
        keys, _, formula = unicodedata.normalize("NFC", word).rpartition("=")
        for marker in keys_from(keys, groups):
            if marker == "" or marker in datum:
                raise OptionError(
                    f"{name} takes one formula, or one MARKER=FORMULA for each marker, and "
                    f"{word!r} does not fit in."
                )
            datum[marker] = _value(formula, name)
    return datum


def keys_from(text: str, groups: Names) -> list[int | str]:
    """Read markers and group names that commas keep apart. A group's own name comes first."""
    keys = [text] if text in groups else [key.strip() for key in text.split(",")]
    return [int(k) if k not in groups and k.removeprefix("-").isdecimal() else k for k in keys]


def _value(text: str, name: str) -> object:
    """Return a formula as it is, and a list in square brackets as a list."""
    if inner := re.fullmatch(r"\s*\[(.*)\]\s*", text, re.S):
        return [_value(item, name) for item in _items(inner[1])]
    if name in _VECTORS and len(_items(text)) > 1:
        raise OptionError(
            f"{keyword(name)} has several values in {text!r}. Write a vector in square brackets, "
            "such as [1,0]."
        )
    return text


def _items(text: str) -> list[str]:
    """Split at the commas that no bracket encloses."""
    items, depth = [""], 0
    for sign in text:
        depth += (sign in "([") - (sign in ")]")
        if sign == "," and depth == 0:
            items.append("")
        else:
            items[-1] += sign
    return items
