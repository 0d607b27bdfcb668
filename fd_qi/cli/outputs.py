"""Outputs on the command line: from flags, and to the terminal."""

import unicodedata
from argparse import Namespace
from collections.abc import Callable, Mapping
from functools import partial

from firedrake.mesh import MeshGeometry

from fd_qi.arithmetic.intervals import Interval
from fd_qi.arithmetic.printing import bound_text
from fd_qi.cli.common import markers_from
from fd_qi.cli.data import datum_from, keys_from
from fd_qi.errors import OptionError, place
from fd_qi.meshes.markers import CELL_LABEL, FACET_LABEL, group_names, label_values
from fd_qi.outputs.derivative import Derivative
from fd_qi.outputs.kinds import Flow, Integral, Maximum, Mean, Minimum, Output, PointValue
from fd_qi.reporting.tables import aligned
from fd_qi.studies.problems import ProblemCase

_LABELS = {"cells": CELL_LABEL, "facets": FACET_LABEL}


def outputs_from(arguments: Namespace, mesh: MeshGeometry, case: object) -> dict[str, Output]:
    """Return the outputs of the flags, each named by its flag and its word, or else the case's."""
    makers: dict[str, Callable[[str, MeshGeometry], Output]] = {
        "flow": _flow,
        "mean": partial(_over_part, Mean, "mean"),
        "integral": _integral,
        "point": _point,
        "derivative": _derivative,
        "min": partial(_over_part, Minimum, "min"),
        "max": partial(_over_part, Maximum, "max"),
    }
    flagged = {
        f"{kind} {word}": make(unicodedata.normalize("NFC", word), mesh)
        for kind, make in makers.items()
        for word in getattr(arguments, kind, ())
    }
    return flagged or (case.outputs if isinstance(case, ProblemCase) else None) or {}


def _flow(word: str, mesh: MeshGeometry) -> Output:
    return Flow(markers_from(mesh, [word], "flow"))


def _over_part(make: Callable[..., Output], flag: str, word: str, mesh: MeshGeometry) -> Output:
    """Read "all", or markers, with "cells:" or "facets:" before them where both kinds have them."""
    names = {kind: group_names(mesh, label) for kind, label in _LABELS.items()}
    prefix, _, rest = word.partition(":")
    if prefix in _LABELS and not any(word in groups for groups in names.values()):
        return make(**{prefix: keys_from(rest, names[prefix])})
    found = {}
    for kind, label in _LABELS.items():
        keys, known = keys_from(word, names[kind]), {*names[kind], *label_values(mesh, label)}
        if set(keys) <= known | ({"on_boundary"} if kind == "facets" else set()):
            found[kind] = keys
    if len(found) > 1:
        raise OptionError(
            f"Both cells and facets have the marker {word!r}. Write --{flag} cells:{word} or "
            f"--{flag} facets:{word}."
        )
    if not found and word != "all":
        choices = [
            f"{k}: {[*label_values(mesh, label), *names[k]]}" for k, label in _LABELS.items()
        ]
        raise OptionError(
            f"Unknown {flag} marker {word!r}. Choose all, or among {'; '.join(choices)}."
        )
    return make(**found)


def _integral(word: str, mesh: MeshGeometry) -> Output:
    if word.startswith("facets:"):
        return Integral(0, datum_from("facet_weight", [word.removeprefix("facets:")], mesh))
    if word.startswith("gradient:"):
        vector = datum_from("gradient_weight", [word.removeprefix("gradient:")], mesh)
        return Integral(0, gradient_weight=vector)
    return Integral(datum_from("weight", [word], mesh))


def _coordinates(word: str) -> list[float]:
    return [float(part) for part in word.strip("()[] ").split(",")]


def _derivative(word: str, mesh: MeshGeometry) -> Output:
    try:
        point, direction = map(_coordinates, word.split(":"))
    except ValueError:
        raise OptionError(
            f"--derivative takes a point and a direction such as 0.5,0.25:1,0, and not {word!r}."
        ) from None
    return Derivative(point, direction)


def _point(word: str, mesh: MeshGeometry) -> Output:
    try:
        return PointValue(_coordinates(word))
    except ValueError:
        raise OptionError(
            f"--point takes coordinates such as 0.5,0.25, and not {word!r}."
        ) from None


def table_of(intervals: Mapping[str, Interval], case: ProblemCase | None) -> str:
    """Return a line for each interval, rounded outwards, beside the value that a ``case`` has."""
    headings, published = ["output", "at least", "at most", "width"], case.published if case else {}
    rows = {
        name: [name, *i.rounded(), bound_text(i.width, style=".1e")]
        for name, i in intervals.items()
    }
    if rows.keys() == published.keys():
        headings.append("standard")
        rows = {name: [*row, published[name]] for name, row in rows.items()}
    points = {name: place(x) for name, i in intervals.items() if (x := getattr(i, "point", None))}
    if points:
        headings.append("u_h extreme at")
        rows = {name: [*row, points.get(name, "")] for name, row in rows.items()}
    moved = {name: f"{x:.1e}" for name, i in intervals.items() if (x := getattr(i, "distance", 0))}
    if moved:
        headings.append("point moved by")
        rows = {name: [*row, moved.get(name, "")] for name, row in rows.items()}
    return aligned([headings, *rows.values()])
