"""Other cells are cut into conforming simplices, which keep their markers."""

import meshio
import numpy as np
import pytest
from test_sides import facets, write_exodus

import fd_qi
from fd_qi.meshes.arrays import mesh_arrays
from fd_qi.meshes.measures import measures_of

pytestmark = pytest.mark.usefixtures("in_process")

# A plate of 3 by 1, of which the left third is quadrilaterals.
PLATE = """Rectangle(1) = {0, 0, 0, 1, 1}; Rectangle(2) = {1, 0, 0, 2, 1}; Coherence;
Transfinite Curve{:} = 3; Transfinite Surface{1}; Recombine Surface{1}; e = 1e-3;"""
FLAT = f"""{PLATE} Physical Surface("a", 5) = {{1}}; Physical Surface("b", 6) = {{2}};
Physical Curve("wall", 2) = Curve In BoundingBox{{-e, -e, -e, 4, e, e}};"""
# Hexahedra and prisms, and above the hexahedra a unit cube of pyramids and tetrahedra.
SOLID = f"""{PLATE} Extrude {{0, 0, 1}} {{ Surface{{1, 2}}; Layers{{2}}; Recombine; }}
Extrude {{0, 0, 1}} {{ Surface{{Surface In BoundingBox{{-e, -e, 1 - e, 1 + e, 2, 1 + e}}}}; }}
Physical Volume("a", 5) = {{1, 3}}; Physical Volume("b", 6) = {{2}}; Mesh.MeshSizeMin = 0.5;
Physical Surface("wall", 2) = Surface In BoundingBox{{-e, -e, -e, 4, e, 3}};"""
CUBE = np.array([[x, y, z] for z in (0, 1) for x, y in ((0, 0), (1, 0), (1, 1), (0, 1))], float)


def read(folder, points, split=True, **cells):
    points = np.pad(np.array(points, float), [(0, 0), (0, 3 - len(points[0]))])
    meshio.write(folder / "a.vtu", meshio.Mesh(points, cells))
    return fd_qi.read_mesh(folder / "a.vtu", split=split)


@pytest.mark.parametrize(
    ("script", "order", "sizes"),
    [(FLAT, 1, [8, 3, 1, 2]), (FLAT, 2, [8, 3, 1, 2]), (SOLID, 1, [18, 4, 2, 2])],
    ids=["plate", "second order", "solid"],
)
def test_what_gmsh_exports(script, order, sizes, export):
    paths = export(script, "a.msh", "a.vtk", *["a.inp"] * (script == FLAT), ElementOrder=order)
    if order == 1:
        other = meshio.read(paths[0])
        data = {"medit:ref": other.cell_data["gmsh:physical"]}
        for suffix in ".mesh", ".xdmf":
            paths.append(paths[0].with_suffix(suffix))
            meshio.write(paths[-1], meshio.Mesh(other.points, other.cells, cell_data=data))
    for path in paths:
        with pytest.raises(fd_qi.MeshError, match="mixed cells.*split=True"):
            fd_qi.read_mesh(path)
        mesh = fd_qi.read_mesh(path, split=True)
        found, arrays = measures_of(mesh), mesh_arrays(mesh)
        (wall,) = arrays.groups.get("wall", [2])
        (a,), (b,) = arrays.cell_groups.get("a", [5]), arrays.cell_groups.get("b", [6])
        keys = "boundary", f"facet marker {wall}", f"cell marker {a}", f"cell marker {b}"
        assert [found[f"the {key}"] for key in keys] == pytest.approx(sizes)


@pytest.mark.parametrize(("seed", "height"), [(0, 1), (1, 1), (2, 1), (3, 1), (4, 0.01)])
def test_any_numbering_of_distorted_hexahedra(seed, height, tmp_path):
    rng = np.random.default_rng(seed)
    grid = np.indices((4, 4, 4)).reshape(3, -1).T
    points = grid + rng.uniform(-0.3, 0.3, grid.shape) * (grid % 3 > 0)
    cells = ((grid[grid.max(axis=1) < 3, None] + CUBE) @ [16, 4, 1]).astype(int)
    cells[::2] = cells[::2][:, [1, 5, 6, 2, 0, 4, 7, 3]]
    cells[::3] = cells[::3][:, [4, 5, 6, 7, 0, 1, 2, 3]]
    order = rng.permutation(64)
    with pytest.warns(fd_qi.MeshWarning, match="54 of its faces are not flat, 0 of them on the b"):
        mesh = read(tmp_path, points[order] * [1, 1, height], hexahedron=order.argsort()[cells])
    assert [*measures_of(mesh).values()] == pytest.approx([27 * height, 18 + 36 * height])


def test_odd_cells(tmp_path):
    dart = np.array([[0, 0], [4, -0.5], [3, 0], [4, 0.5]])
    assert measures_of(read(tmp_path, dart, quad=[[0, 1, 2, 3]]))["the domain"] == 1.5
    assert read(tmp_path, dart[[0, 1, 3]], quad=[[0, 1, 2, 2]]).num_cells() == 1
    collapsed = read(tmp_path, CUBE, hexahedron=[[0, 1, 2, 2, 4, 5, 6, 6]])
    assert (collapsed.num_cells(), measures_of(collapsed)["the domain"]) == (3, 0.5)
    with pytest.raises(fd_qi.MeshError, match=r"\(0.5, 0.5\) is flat or crosses"):
        read(tmp_path, CUBE[:4], quad=[[0, 1, 3, 2]])
    with pytest.raises(fd_qi.MeshError, match="polygon.*Remesh"):
        read(tmp_path, [*CUBE[:4], [-1, 0.5, 0]], polygon=[[0, 1, 2, 3, 4]])
    lifted = CUBE + 0.2 * (np.arange(8) == 6)[:, None] * [0, 0, 1]
    with pytest.warns(fd_qi.MeshWarning, match=r"1 of them on the boundary.*\(0.5, 0.5, 1.05\)"):
        read(tmp_path, lifted, hexahedron=[range(8)])
    shaken = CUBE + np.random.default_rng(0).uniform(-0.05, 0.05, CUBE.shape)
    for wrong in [0, 1, 3, 2, 4, 5, 7, 6], [0, 1, 2, 3, 4, 5, 7, 6]:
        with pytest.raises(fd_qi.MeshError, match="order of its corners"):
            read(tmp_path, shaken, hexahedron=[wrong])


def test_voxels(tmp_path):
    points = "\n".join(f"{x} {y} {2 * z}" for z, y, x in np.ndindex(2, 2, 2))
    (path := tmp_path / "a.vtk").write_text(
        "# vtk DataFile Version 2.0\nbox\nASCII\nDATASET UNSTRUCTURED_GRID\nPOINTS 8 float\n"
        f"{points}\nCELLS 1 9\n8 0 1 2 3 4 5 6 7\nCELL_TYPES 1\n11\n"
    )
    assert measures_of(fd_qi.read_mesh(path, split=True))["the domain"] == pytest.approx(2)


def test_curved_quadrilaterals_need_order_one(export):
    script = "Disk(1) = {0, 0, 0, 1}; Transfinite Curve{1} = 9; Recombine Surface{1};"
    (path,) = export(script, "a.msh", ElementOrder=2)
    with pytest.raises(fd_qi.MeshError, match="curved.*order=1"):
        fd_qi.read_mesh(path, split=True)
    octagon = fd_qi.read_mesh(path, split=True, order=1)
    assert measures_of(octagon)["the domain"] == pytest.approx(8**0.5)


def centres(mesh):
    """Return the centre of the corners of each marked side."""
    arrays = mesh_arrays(mesh)
    return {k: arrays.points[np.unique(v)].mean(axis=0) for k, v in arrays.facet_markers.items()}


# The corners of each side, as the manuals of Exodus and of Abaqus list them.
@pytest.mark.parametrize(
    ("points", "exodus", "abaqus"),
    [
        (CUBE[:4, :2], "QUAD4 12 23 34 41", "CPS4R 12 23 34 41"),
        (CUBE, "HEX8 1265 2376 3487 1584 1432 5678", "C3D8 1234 5876 1562 2673 3784 4851"),
        (CUBE[[0, 1, 3, 4, 5, 7]], "WEDGE 1254 2365 1463 132 456", "C3D6 123 465 1452 2563 3641"),
        (CUBE[:5], "PYRAMID5 125 235 345 154 1432", "C3D5 1234 152 253 354 451"),
    ],
)
def test_numbered_sides(points, exodus, abaqus, tmp_path):
    nodes = 1 + np.arange(len(points))
    (kind, *sides), (name, *faces) = exodus.split(), abaqus.split()
    sets = [(side, [1], [side]) for side in range(1, len(sides) + 1)]
    write_exodus(tmp_path / "a.exo", points, [(9, kind, [nodes])], sets)
    lines = ["*Node", *(", ".join(map(str, [n, *x])) for n, x in zip(nodes, points, strict=True))]
    lines += [f"*Element, type={name}", ", ".join(map(str, [1, *nodes]))]
    lines += [f"*Surface, name=s{side}\n1, S{side}" for side, _, _ in sets]
    (tmp_path / "a.inp").write_text("\n".join(lines) + "\n")
    for file, listed in ("a.exo", sides), ("a.inp", faces):
        found = centres(fd_qi.read_mesh(tmp_path / file, split=True))
        expected = [points[[int(digit) - 1 for digit in side]].mean(axis=0) for side in listed]
        assert np.array([found[side] for side, _, _ in sets]) == pytest.approx(np.array(expected))


def test_a_node_set_marks_whole_faces_only(tmp_path):
    blocks, sets = [(9, "HEX8", [1 + np.arange(8)])], [(4, [1, 2, 3, 4, 6])]
    path = write_exodus(tmp_path / "a.exo", CUBE, blocks, node_sets=sets)
    assert facets(fd_qi.read_mesh(path, split=True)) == {4: 1}
