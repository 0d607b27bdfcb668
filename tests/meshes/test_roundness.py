"""Polygons and polyhedra that stand for something round, and those that stand for themselves."""

import firedrake as fd
import numpy as np
import pytest
from netgen import occ
from netgen.geom2d import SplineGeometry
from scipy.spatial import Delaunay

import fd_qi
from fd_qi.meshes.arrays import MeshArrays, build_mesh
from fd_qi.meshes.roundness import seems_round


def arc(segments, angle=2 * np.pi):
    t = np.linspace(0, angle, segments + 1)[: segments + (angle < 2 * np.pi)]
    return np.column_stack([np.cos(t), np.sin(t)])


def chamfered(c):
    return np.array([[x * a, y * b] for x, y in ((1, 1 - c), (1 - c, 1)) for a, b in SIGNS])


SIGNS = (1, 1), (-1, 1), (-1, -1), (1, -1)
OUTLINES = {
    "heptagon": (True, arc(7)),
    "octagon": (True, arc(8)),
    "ellipse": (True, arc(16) * [3, 1]),
    "fillet": (True, [*0.1 * arc(2, np.pi / 2), [-2, 0.1], [-2, -1], [0.1, -1]]),
    "sector": (True, [*arc(3, np.pi / 2), [0, 0]]),
    "triangle": (False, arc(3)),
    "hexagon": (False, arc(6)),
    "wedge": (False, [[0, 0], [10, 0], [10, 0.5], [4, 0.4]]),
    "chamfer": (False, [[0, 0], [2, 0], [2, 1], [1.3, 1.7], [0, 1.7]]),
    "small chamfers": (False, chamfered(0.1)),
    "large chamfers": (False, chamfered(0.45)),
}


def fan(outline, dim):
    """Mesh a convex outline about its centre. In 3D, make a tilted prism of it."""
    outline = np.array(outline, float)
    outline = outline[np.argsort(np.arctan2(*(outline - outline.mean(axis=0)).T))]
    n, points = len(outline), np.vstack([outline, outline.mean(axis=0)])
    cells = np.sort([[i, (i + 1) % n, n] for i in range(n)])
    if dim == 2:
        return build_mesh(MeshArrays(points, cells))
    points = np.vstack([np.insert(points, 2, z, axis=1) for z in (0, 1.5)])
    prisms = np.hstack([cells, cells + n + 1])
    turn = np.linalg.qr(np.random.default_rng(1).normal(size=(3, 3)))[0]
    return build_mesh(
        MeshArrays(points @ turn, np.vstack([prisms[:, k : k + 4] for k in range(3)]))
    )


def hull(points):
    points = np.vstack([points, [0, 0, 0]])
    return build_mesh(MeshArrays(points, Delaunay(points).simplices))


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("name", OUTLINES)
def test_outlines_before_and_after_refinement(name, dim):
    is_round, outline = OUTLINES[name]
    for mesh in fd.MeshHierarchy(fan(outline, dim), 1):
        assert (seems_round(mesh) is not None) == is_round


def test_the_place_is_on_the_fillet():
    place = seems_round(fan(OUTLINES["fillet"][1], 2))
    assert place == "(0.0707106781, 0.0707106781)"


def test_very_fine_circles_and_spheres():
    assert seems_round(fan(arc(2000), 2))
    directions = np.random.default_rng(0).normal(size=(60, 3))
    assert seems_round(hull(directions / np.linalg.norm(directions, axis=1, keepdims=True)))


@pytest.mark.parametrize("marked", ["cells", "facets", "nothing"])
def test_a_circle_inside_a_square(marked):
    points = np.vstack([arc(8), [0, 0], 2 * np.array(SIGNS)])
    cells, ring = Delaunay(points).simplices, np.column_stack([range(8), np.arange(1, 9) % 8])
    inner = {1: np.flatnonzero((cells == 8).any(axis=1))}
    groups = {"cells": ({}, inner), "facets": ({1: ring}, {}), "nothing": ({}, {})}[marked]
    assert bool(seems_round(build_mesh(MeshArrays(points, cells, *groups)))) == (
        marked != "nothing"
    )


@pytest.mark.parametrize(
    "name", ["iso-10211-2", "iso-10211-4", "nafems-t4", "poisson-lshape", "nist-slit", "root-1d"]
)
def test_named_meshes_are_not_round(name):
    assert seems_round(fd_qi.case(name).mesh()) is None


@pytest.mark.parametrize("bulge", [0, 0.05])
def test_netgen_knows_of_an_arc_with_one_facet(bulge):
    plane = occ.WorkPlane().MoveTo(0, 0).LineTo(1, 0).LineTo(1, 1)
    outline = plane.ArcTo(0, 1, (-1, bulge)) if bulge else plane.LineTo(0, 1)
    splines = SplineGeometry()
    a, b, c, middle, d = (
        splines.AppendPoint(*x) for x in ((0, 0), (1, 0), (1, 1), (0.5, 1 + bulge), (0, 1))
    )
    for curve in ["line", a, b], ["line", b, c], ["spline3", c, middle, d], ["line", d, a]:
        splines.Append(curve)
    for geometry in occ.OCCGeometry(outline.Close().Face(), dim=2), splines:
        assert bool(seems_round(fd.Mesh(geometry.GenerateMesh(maxh=2)))) == bool(bulge)
