"""The Dirichlet facets and the values g of Firedrake's DirichletBCs."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import ufl
from firedrake import DirichletBC, Function
from firedrake.mesh import MeshGeometry

from fd_qi.diffusion.variational.regions import by_marker, regions_of
from fd_qi.diffusion.variational.terms import Terms
from fd_qi.errors import BoundaryError, keyword
from fd_qi.meshes.markers import Markers, resolve_markers
from fd_qi.runtime.parallel import global_any


def dirichlet_data(
    bcs: object, mesh: MeshGeometry, copies: Mapping[Function, Function]
) -> tuple[Markers, object]:
    """Return the markers of ``bcs``, and g as a datum. A later condition overrides an earlier one.

    In g, each Function that is a key of ``copies`` is replaced by its copy.
    """
    single = isinstance(bcs, DirichletBC) or not isinstance(bcs, Iterable)
    listed: Any = [] if bcs is None else [bcs] if single else bcs
    given = [(_markers(bc, mesh), _value(bc, copies)) for bc in listed]
    markers = resolve_markers(mesh, [m for own, _ in given for m in own])
    regions = regions_of(mesh, markers, of_cells=False)
    values = {region: g for own, g in given for region in regions if {*own} & {*region}}
    return markers, by_marker(values, regions, values, Terms.datum)


def _markers(bc: Any, mesh: MeshGeometry) -> Markers:
    """Return the markers of a condition. Refuse one that is not on all of some marked facets."""
    if not isinstance(bc, DirichletBC):
        name = type(bc).__name__.removesuffix("Split")
        raise BoundaryError(
            f"{keyword('bcs')} holds {name}, and only a DirichletBC can be read. Write a natural "
            "condition as a term in ds, or pass the residual to dual_norm."
        )
    V = bc.function_space()
    if V.mesh() is not mesh or V.value_shape:
        raise BoundaryError("A DirichletBC is on another space than u. Build it on that of u.")
    items = [item if isinstance(item, tuple | list) else [item] for item in bc.sub_domain]
    if any(len(item) != 1 for item in items):
        raise BoundaryError(
            f"A DirichletBC on {bc.sub_domain} holds edges or vertices, where a function in H¹ has "
            "no value. Give it on facets, or leave it out if it only fixes a constant."
        )
    markers = resolve_markers(mesh, [marker for (marker,) in items])
    usual = DirichletBC(V, 0, bc.sub_domain).nodes if markers else ()
    if global_any(mesh.comm, len(np.setxor1d(bc.nodes if markers else (), usual)) > 0):
        raise BoundaryError(
            f"A DirichletBC has other nodes than those of its markers {bc.sub_domain}. Give it on "
            "marked facets, or leave it out if it only fixes a constant."
        )
    if markers and not global_any(mesh.comm, len(usual) > 0):
        raise BoundaryError(
            f"A DirichletBC has no nodes on its markers {bc.sub_domain}, as in a DG space, so "
            "Firedrake ignores it. Use a CG space."
        )
    return markers


def _value(bc: DirichletBC, copies: Mapping[Function, Function]) -> Terms:
    """Return the present g of ``bc`` as the user's expression, and not as its interpolant."""
    g = bc.function_arg
    if hasattr(bc, "_function_arg_update"):  # Firedrake keeps the expression under a private name.
        # Setting function_arg leaves that name as it was, so see if it still gives these values.
        original = DirichletBC(bc.function_space(), bc._original_arg, bc.sub_domain).function_arg
        values = original.dat.data_ro if isinstance(original, Function) else np.inf
        if global_any(g.comm, not np.array_equal(g.dat.data_ro, values, equal_nan=True)):
            raise BoundaryError(
                "The function_arg of a DirichletBC was set, so its expression is lost. Change it "
                "with set_value instead."
            )
        g = bc._original_arg
    return Terms.of(ufl.replace(g, dict(copies)) if copies else g)
