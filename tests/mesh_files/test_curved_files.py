"""Curved cells stay curved. The node orders are those of files that Gmsh and Netgen export."""

import firedrake as fd
import meshio
import numpy as np
import pytest
from netgen import occ
from test_sides import facets, write_exodus

import fd_qi
from fd_qi.meshes.checks import order_of
from fd_qi.meshes.coordinates import on_cells
from fd_qi.meshes.identity import fingerprint, origin_of
from fd_qi.meshes.markers import group_names
from fd_qi.reporting.markers import Survey

pytestmark = pytest.mark.usefixtures("in_process")

DISC = """Disk(1) = {0, 0, 0, 1}; Transfinite Curve{1} = 9;
Physical Surface(5) = {1}; Physical Curve("rim", 2) = {1};"""
CYLINDER = """Cylinder(1) = {0, 0, 0, 0, 0, 1, 1}; Mesh.MeshSizeMin = 0.8;
Physical Volume(5) = {1}; Physical Surface("rim", 2) = {1};"""


def warp(x):
    return x + 0.08 * np.sin(1.5 * np.roll(x, 1, axis=-1) + x)


@pytest.mark.parametrize(
    ("dim", "order"), [*((2, k) for k in range(2, 11)), *((3, k) for k in range(2, 7))]
)
def test_every_node_of_gmsh_is_in_its_place(dim, order, export):
    """Gmsh's straight cells have their nodes on the lattice. Moving all nodes curves them."""
    script = "Rectangle(1) = {0, 0, 0, 1, 1};" if dim == 2 else "Box(1) = {0, 0, 0, 1, 1, 1};"
    (path,) = export(script, "a.msh", ElementOrder=order, MeshSizeMin=2, MshFileVersion=2.2)
    straight = fd_qi.read_mesh(path)
    lines = path.read_text().split("\n")
    for row in range(lines.index("$Nodes") + 2, lines.index("$EndNodes")):
        label, *x = lines[row].split()
        lines[row] = " ".join(map(str, [label, *warp(np.array(x[:dim], float)), *x[dim:]]))
    path.write_text("\n".join(lines))
    curved = fd_qi.read_mesh(path)
    assert (order_of(straight), order_of(curved)) == (1, order)
    element = curved.coordinates.function_space().finat_element.fiat_equivalent
    xi = np.array([[*node.get_point_dict()][0] for node in element.dual_basis()])
    lattice = np.column_stack([1 - xi.sum(axis=1), xi]) @ on_cells(straight.coordinates)
    assert on_cells(curved.coordinates) == pytest.approx(warp(lattice), abs=1e-9)


@pytest.mark.parametrize("script", [DISC, CYLINDER], ids=["2D", "3D"])
def test_second_order_in_each_format(script, export, tmp_path):
    names = "a.msh", "a.vtk", "a.inp", "a.mesh"
    paths = export(script, *names, ElementOrder=2, SaveElementTagType=2, SaveGroupsOfNodes=0)
    other = meshio.read(paths[0])
    cells = other.cells[-1]
    for name in "a.xdmf", "a.vtu":
        meshio.write(tmp_path / name, meshio.Mesh(other.points, [cells]))
        paths.append(tmp_path / name)
    kind, rim = {"triangle6": "TRI6", "tetra10": "TETRA10"}[cells.type], other.cells[0].data
    blocks, sets = [(5, kind, cells.data + 1)], [(2, np.unique(rim) + 1)]
    paths.append(write_exodus(tmp_path / "a.exo", other.points, blocks, node_sets=sets))
    meshes = [*map(fd_qi.read_mesh, paths)]
    first, *others = map(Survey, meshes)
    assert first.domain == pytest.approx(np.pi, rel=2e-3)
    for survey in others:
        assert (survey.domain, survey.boundary) == pytest.approx((first.domain, first.boundary))
    assert facets(meshes[-1]) == facets(meshes[0])
    assert group_names(meshes[0]) == {"rim": (2,)} and origin_of(meshes[0]).source == str(paths[0])


@pytest.mark.parametrize("dim", [2, 3])
def test_netgens_second_order(dim, tmp_path):
    shape = occ.Circle((0, 0), 1).Face() if dim == 2 else occ.Cylinder((0, 0, 0), occ.Z, 1, 1)
    made = occ.OCCGeometry(shape, dim=dim).GenerateMesh(maxh=1)
    made.SecondOrder()
    made.Save(str(tmp_path / "a.vol"))
    volume = Survey(fd_qi.read_mesh(tmp_path / "a.vol")).domain
    assert volume == pytest.approx(np.pi, rel=3e-3)


def test_order_lowers_and_never_raises(export, tmp_path):
    (path,) = export(DISC, "a.msh", ElementOrder=6)
    meshes = [fd_qi.read_mesh(path, order=k) for k in (1, np.int64(2), 4, None)]
    assert [*map(order_of, meshes)] == [1, 2, 4, 6] and len({*map(fingerprint, meshes)}) == 4
    # Archimedes: a parabolic segment has 2/3 of its chord times its height.
    segments = 8 * 2 / 3 * 2 * np.sin(np.pi / 8) * (1 - np.cos(np.pi / 8))
    areas = [Survey(mesh).domain for mesh in meshes]
    assert areas[:2] == pytest.approx([8**0.5, 8**0.5 + segments], rel=1e-9)
    assert areas[2:] == [pytest.approx(np.pi, abs=1e-5), pytest.approx(np.pi, abs=1e-8)]
    with pytest.warns(fd_qi.MeshWarning, match="order 6, and order=8 cannot"):
        assert fingerprint(fd_qi.read_mesh(path, order=8)) == fingerprint(meshes[-1])
    with fd.CheckpointFile(str(tmp_path / "a.h5"), "w") as file:
        file.save_mesh(meshes[1])
    assert Survey(fd_qi.read_mesh(tmp_path / "a.h5")).domain == pytest.approx(areas[1])
    assert Survey(fd_qi.read_mesh(tmp_path / "a.h5", order=1)).domain == pytest.approx(areas[0])


def test_cells_that_cannot_be_kept(export):
    (path,) = export(DISC, "a.msh", ElementOrder=4, SecondOrderIncomplete=1)
    with pytest.raises(fd_qi.FileError, match="incomplete.*SecondOrderIncomplete"):
        fd_qi.read_mesh(path)
    (path,) = export(
        "Cylinder(1) = {0, 0, 0, 0, 0, 1, 1, 1};", "a.msh", ElementOrder=7, MeshSizeMin=2
    )
    with pytest.raises(fd_qi.MeshError, match="order 7.*order=6"):
        fd_qi.read_mesh(path)


def two_triangles(folder, bulge, other_midpoint=(0.5, 0.5)):
    points = [[0, 0], [1, 0], [1, 1], [0, 1], [0.5, -bulge], [1, 0.5], [0.5, 0.5], other_midpoint]
    points += [[0.5, 1], [0, 0.5]]
    cells = [[1, 2, 3, 5, 6, 7], [1, 3, 4, 8, 9, 10]]
    return fd_qi.read_mesh(write_exodus(folder / "a.exo", points, [(1, "TRI6", cells)]))


def test_folds_tears_and_fingerprints(tmp_path):
    assert fingerprint(two_triangles(tmp_path, 0.1)) != fingerprint(two_triangles(tmp_path, 0.11))
    with pytest.raises(fd_qi.MeshError, match="a.exo: .*folded.*order=1"):
        two_triangles(tmp_path, -0.4)
    with pytest.raises(fd_qi.MeshError, match=r"non-conforming.*\(0.45, 0.55\)"):
        two_triangles(tmp_path, 0.1, (0.45, 0.55))
