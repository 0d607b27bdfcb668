"""A Netgen geometry is followed only if it fits the mesh."""

import firedrake as fd
import numpy as np
import pytest
from netgen import csg, geom2d, meshing, occ

import fd_qi
from fd_qi.meshes.measures import measures_of
from fd_qi.refinement.refine import refine
from fd_qi.refinement.snapping import follow, geometry_of


def square():
    return occ.unit_square.GenerateMesh(maxh=0.5)


def disk():
    return occ.OCCGeometry(occ.Circle((0, 0), 1).Face(), dim=2).GenerateMesh(maxh=1)


def spline_disk():
    geometry = geom2d.SplineGeometry()
    geometry.AddCircle((0, 0), 1)
    return geometry.GenerateMesh(maxh=1)


def hexagon():
    """Its vertices all lie on the unit circle."""
    geometry = geom2d.SplineGeometry()
    points = [geometry.AppendPoint(np.cos(t), np.sin(t)) for t in np.arange(6) * np.pi / 3]
    for i in range(6):
        geometry.Append(["line", points[i - 1], points[i]])
    return geometry.GenerateMesh(maxh=3)


def csg_cube():
    return csg.unit_cube.GenerateMesh(maxh=1)


def csg_ball():
    geometry = csg.CSGeometry()
    geometry.Add(csg.Sphere(csg.Pnt(0, 0, 0), 1))
    return geometry.GenerateMesh(curvaturesafety=1, optsteps2d=0, optsteps3d=0)


def cylinder():
    return occ.OCCGeometry(occ.Cylinder((0, 0, 0), occ.Z, 1, 1)).GenerateMesh(curvaturesafety=1)


def volume(mesh):
    return measures_of(mesh)["the domain"]


def successor(mesh):
    return follow(refine(mesh), geometry_of(mesh))


@pytest.mark.parametrize("factor", [0.001, 1.001])
def test_a_scaled_mesh_keeps_its_domain(factor):
    made = square()
    made.Scale(factor)
    with pytest.warns(fd_qi.MeshWarning, match=r"does not fit.*vertex at \("):
        assert volume(successor(fd.Mesh(made))) == pytest.approx(factor**2, rel=1e-12)


@pytest.mark.parametrize(
    ("saved", "meshed_last", "exact"),
    [
        (square, spline_disk, 1),
        (square, csg_ball, 1),
        (hexagon, disk, 1.5 * 3**0.5),
        (csg_cube, csg_ball, 1),
        (csg_cube, cylinder, 1),
    ],
)
def test_a_loaded_mesh_keeps_its_domain(saved, meshed_last, exact, tmp_path):
    path, loaded = tmp_path / "a.vol", meshing.Mesh()
    saved().Save(str(path))
    path.write_text(path.read_text().partition("endmesh")[0] + "endmesh\n")
    meshed_last()
    loaded.Load(str(path))
    with pytest.warns(fd_qi.MeshWarning, match="does not fit"):
        assert volume(successor(fd.Mesh(loaded))) == pytest.approx(exact, rel=1e-12)


@pytest.mark.filterwarnings("ignore::fd_qi.MeshWarning")
def test_a_csg_box_stays_a_box():
    assert volume(successor(fd.Mesh(csg_cube()))) == pytest.approx(1, rel=1e-12)


@pytest.mark.parametrize(
    ("made", "exact"),
    [(disk, np.pi), (spline_disk, np.pi), (cylinder, np.pi), (csg_ball, 4 * np.pi / 3)],
)
@pytest.mark.filterwarnings("error::fd_qi.MeshWarning")
def test_a_geometry_that_fits_is_followed(made, exact):
    first = fd.Mesh(own := made())
    second = successor(first)
    assert 0 < exact - volume(second) < (exact - volume(first)) / 2
    assert first.netgen_mesh is own and geometry_of(second) is second


@pytest.mark.filterwarnings("error::fd_qi.MeshWarning")
@pytest.mark.parametrize("dim", [1, 2])
def test_a_mesh_with_no_geometry_is_refined_as_it_is(dim):
    made = meshing.Mesh(dim=dim)
    points = [made.Add(meshing.MeshPoint(meshing.Pnt(*x))) for x in np.eye(4, 3, -1)[: dim + 1]]
    if dim == 1:
        made.Add(meshing.Element1D(points, index=made.AddRegion("a", dim=1)))
    else:
        made.Add(meshing.Element2D(made.AddRegion("a", dim=2), points))
        made.Add(meshing.Element1D(points[:2], index=3))
    assert volume(successor(fd.Mesh(made))) == pytest.approx(1 / dim)


def test_no_cell_is_folded():
    """The flat cell lies within the gap between its side and the arc."""
    geometry = geom2d.SplineGeometry()
    corners = [(-1, 0), (0, 1), (1, 0), (0, 0.1)]
    left, control, right, _ = (geometry.AppendPoint(*corner) for corner in corners)
    geometry.Append(["spline3", left, control, right])
    made = meshing.Mesh(dim=2)
    made.SetGeometry(geometry)
    made.AddPoints(np.array([corners[0], corners[2], corners[3]], float))
    arc = meshing.EdgeDescriptor()
    arc.edgenr = arc.index = 1
    made.AddElements(dim=1, index=made.Add(arc), data=np.array([[0, 1]]), base=0)
    made.AddElements(dim=2, index=made.AddRegion("a", dim=2), data=np.array([[0, 1, 2]]), base=0)
    with pytest.warns(fd_qi.MeshWarning, match="would fold the cell"):
        assert volume(successor(fd.Mesh(made))) == pytest.approx(0.1)
