"""Numbered sides and node sets mark the facets that the formats say. No two are of one size."""

import struct
from itertools import combinations

import h5py
import numpy as np
import pytest
from scipy.io import netcdf_file

import fd_qi
from fd_qi.meshes.arrays import mesh_arrays
from fd_qi.meshes.markers import CELL_LABEL, group_names
from fd_qi.meshes.measures import measures_of

pytestmark = pytest.mark.filterwarnings("error::fd_qi.MeshWarning")

SEGMENT = np.array([[1.0], [3.0]])
TRIANGLE = np.array([[0.0, 0], [3, 0], [3, 4]])  # its edges 1-2, 2-3 and 3-1 measure 3, 4 and 5
TETRAHEDRON = np.array([[0.0, 0, 0], [1, 0, 0], [0, 2, 0], [0, 0, 3]])
AREAS = {"123": 1, "124": 1.5, "134": 3, "234": 3.5}


def with_means(corners, *sizes):
    """Append the centres of all edges, faces or cells. The readers take them in any order."""
    means = [np.mean(part, axis=0) for size in sizes for part in combinations(corners, size)]
    return np.array([*corners, *means])


def facets(mesh):
    sizes = measures_of(mesh).items()
    return {int(name.split()[-1]): round(size, 12) for name, size in sizes if "facet" in name}


def write_exodus(path, points, blocks, side_sets=(), node_sets=(), hdf5=False, **more):
    """A block is (id, type, cells), a side set (id, elements, sides), a node set (id, nodes)."""
    arrays = {f"coord{axis}": x for axis, x in zip("xyz", np.transpose(points), strict=False)}
    for prefix, groups, keys in (
        ("eb", [(marker, cells) for marker, _, cells in blocks], ["connect"]),
        ("ss", side_sets, ["elem_ss", "side_ss"]),
        ("ns", node_sets, ["node_ns"]),
    ):
        for i, (_, *members) in enumerate(groups, 1):
            arrays |= {f"{key}{i}": np.int32(m) for key, m in zip(keys, members, strict=True)}
        if groups:
            arrays[f"{prefix}_prop1"] = np.int32([group[0] for group in groups])
            names = [f"{prefix} é {group[0]}".encode() for group in groups]
            arrays[f"{prefix}_names"] = np.array(names, "S33").view("S1").reshape(-1, 33)
    types = {f"connect{i}": block[1] for i, block in enumerate(blocks, 1)}
    with h5py.File(path, "w") if hdf5 else netcdf_file(path, "w") as file:
        for name, values in (arrays | more).items():
            if hdf5:
                file.create_dataset(name, data=values).attrs["elem_type"] = np.bytes_(
                    types.get(name)
                )
                continue
            axes = [f"{name}_{axis}" for axis in range(values.ndim)]
            for axis, size in zip(axes, values.shape, strict=True):
                file.createDimension(axis, size)
            variable = file.createVariable(name, values.dtype, axes)
            variable[:], variable.elem_type = values, types.get(name, "none")
    return path


def one_exodus_cell(folder, kind, points, sides):
    blocks = [(9, kind, [1 + np.arange(len(points))])]
    sets = [(side, [1], [side]) for side in sides]
    return fd_qi.read_mesh(write_exodus(folder / "a.exo", points, blocks, sets))


IN_SPACE = np.pad(TRIANGLE, [(0, 0), (0, 1)])
PLANE, SHELL = {1: 3, 2: 4, 3: 5}, {3: 3, 4: 4, 5: 5}
SOLID = {1: AREAS["124"], 2: AREAS["234"], 3: AREAS["134"], 4: AREAS["123"]}


@pytest.mark.parametrize(
    ("kind", "points", "sizes"),
    [
        ("TRI3", TRIANGLE, PLANE),
        ("TRI4", with_means(TRIANGLE, 3), PLANE),
        ("tri6", with_means(TRIANGLE, 2), PLANE),
        ("TRI7", with_means(TRIANGLE, 2, 3), PLANE),
        ("TRIANGLE", IN_SPACE, SHELL),
        ("SHELL3", IN_SPACE, SHELL),
        ("TRISHELL3", TRIANGLE, SHELL),
        ("TRISHELL6", with_means(IN_SPACE, 2), SHELL),
        ("TETRA", TETRAHEDRON, SOLID),
        ("TETRA8", with_means(TETRAHEDRON, 3), SOLID),
        ("TETRA10", with_means(TETRAHEDRON, 2), SOLID),
        ("TETRA11", with_means(TETRAHEDRON, 2, 4), SOLID),
        ("TETRA14", with_means(TETRAHEDRON, 2, 3), SOLID),
        ("TETRA15", with_means(TETRAHEDRON, 2, 3, 4), SOLID),
    ],
)
def test_exodus_sides(kind, points, sizes, tmp_path):
    assert facets(one_exodus_cell(tmp_path, kind, points, sizes)) == sizes


@pytest.mark.parametrize(
    ("kind", "points", "sides", "sizes", "doubt"),
    [
        ("TRI3", IN_SPACE, [1, 3], {1: 3, 3: 5}, "sides 1 to 3"),
        ("TRISHELL3", TRIANGLE, [2], {2: 4}, "sides 1 to 3"),
        ("TRISHELL3", TRIANGLE, [3], {3: 3}, "sides 3 to 5"),
        ("TRISHELL3", IN_SPACE, [1, 3], {3: 3}, "side set 1 are no facets"),
    ],
)
def test_exodus_sides_in_doubt(kind, points, sides, sizes, doubt, tmp_path):
    with pytest.warns(fd_qi.MeshWarning, match=doubt):
        assert facets(one_exodus_cell(tmp_path, kind, points, sides)) == sizes


def marked_end(mesh):
    arrays = mesh_arrays(mesh)
    (vertices,) = arrays.facet_markers.values()
    return arrays.points[vertices].item()


def test_exodus_ends_of_a_bar(tmp_path):
    points = with_means(SEGMENT, 2)
    assert [marked_end(one_exodus_cell(tmp_path, "BAR3", points, [n])) for n in (1, 2)] == [1, 3]


PLATE = [[0.0, 0], [3, 0], [3, 4], [0, 4]]
PARTS = [(2, "BAR2", [[3, 4]]), (5, "TRI3", [[1, 2, 3]]), (6, "TRI3", [[1, 3, 4]])]


@pytest.mark.parametrize("hdf5", [False, True])
def test_exodus_groups(hdf5, tmp_path):
    sets = [(5, [3, 2], [3, 1])], [(7, [2, 3])]
    path = write_exodus(tmp_path / "a.e", PLATE, PARTS, *sets, hdf5=hdf5)
    mesh = fd_qi.read_mesh(path)
    assert facets(mesh) == {2: 3, 5: 7, 7: 4}
    assert group_names(mesh) == {"eb é 2": (2,), "ss é 5": (5,), "ns é 7": (7,)}
    assert group_names(mesh, CELL_LABEL) == {"eb é 5": (5,), "eb é 6": (6,)}
    path.write_bytes(path.read_bytes()[:-60])
    with pytest.raises(fd_qi.FileError, match="truncated"):
        fd_qi.read_mesh(path)


def test_exodus_in_cdf5(tmp_path):
    """SciPy cannot write this format, whose counts and integers have 64 bits."""

    def counted(text):
        return struct.pack(">q", len(text)) + text + bytes(-len(text) % 4)

    def variable(name, axes, attributes, code, start):
        shape = struct.pack(f">{1 + len(axes)}q", len(axes), *axes)
        return counted(name) + shape + attributes + struct.pack(">iqq", code, 0, start)

    none, double, int64 = bytes(12), 6, 10
    kind = struct.pack(">iq", 12, 1) + counted(b"elem_type") + b"\0\0\0\2" + counted(b"TRI")
    header = b"CDF\5" + struct.pack(">qiq", 0, 10, 3)
    header += b"".join(counted(b"n%d" % n) + struct.pack(">q", n) for n in (1, 2, 3))
    header += none + struct.pack(">iq", 11, 3) + variable(b"coord", [1, 2], none, double, 400)
    header += variable(b"connect1", [0, 2], kind, int64, 448)
    header += variable(b"eb_prop1", [0], none, int64, 472)
    values = struct.pack(">6d4q", *TRIANGLE.T.flat, 1, 2, 3, 9)
    (tmp_path / "a.e").write_bytes(header.ljust(400, b"\0") + values)
    assert measures_of(fd_qi.read_mesh(tmp_path / "a.e"))["the cell marker 9"] == 6


def test_exodus_groups_that_are_left_out(tmp_path):
    sets = [(2, [2], [2])], [(2, [1, 2])]
    path = write_exodus(tmp_path / "a.e", PLATE, PARTS, *sets, els_prop1=np.int32([1]))
    with pytest.warns(fd_qi.MeshWarning) as seen:
        mesh = fd_qi.read_mesh(path)
    assert (facets(mesh), group_names(mesh)) == ({2: 4}, {"ss é 2": (2,)})
    for warning, what in zip(seen, ["element sets", "block 2", "node set 2"], strict=True):
        assert what in str(warning.message)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"side_sets": [(1, [2], [4])]}, "side 4 of a TRI3"),
        ({"side_sets": [(1, [4], [1])]}, "element that it does not define"),
        ({"node_sets": [(1, [0, 1])]}, "node that it does not define"),
        ({"blocks": [(1, "Super", [[1, 2, 3]])]}, "type Super"),
        ({"facconn2": np.int32([1])}, "polyhedra"),
    ],
)
def test_exodus_refusals(change, cause, tmp_path):
    with pytest.raises(fd_qi.FileError, match=cause):
        fd_qi.read_mesh(write_exodus(tmp_path / "a.e", PLATE, **{"blocks": PARTS} | change))


def one_abaqus_cell(folder, kind, points, rest):
    nodes = "".join(f"{i},{','.join(map(str, x))}\n" for i, x in enumerate(points, 1))
    cell = ",".join(map(str, range(1, len(points) + 1)))
    (folder / "a.inp").write_text(f"*Node\n{nodes}*Element, type={kind}\n1,{cell}\n{rest}")
    return fd_qi.read_mesh(folder / "a.inp")


def surfaces(labels, element=1):
    return "".join(f"*Surface, name=on {label}\n{element}, {label}\n" for label in labels.split())


@pytest.mark.parametrize(
    ("kind", "points", "labels", "sizes"),
    [
        ("CPS3", TRIANGLE, "S1 S2 S3", [3, 4, 5]),
        ("DCAX6", with_means(TRIANGLE, 2), "S1 S2 S3", [3, 4, 5]),
        ("S3R", TRIANGLE, "E1 E2 E3 SPOS", [3, 4, 5]),
        ("s6", with_means(TRIANGLE, 2), "s3 s4 s5 SNEG", [3, 4, 5]),
        ("M3D3", TRIANGLE, "S3 S4 S5 EDGE", [3, 4, 5, 12]),
        ("C3D4", TETRAHEDRON, "S1 S2 S3 S4", [AREAS[f] for f in ("123", "124", "234", "134")]),
    ],
)
def test_abaqus_sides(kind, points, labels, sizes, tmp_path):
    mesh = one_abaqus_cell(tmp_path, kind, points, surfaces(labels))
    assert facets(mesh) == dict(enumerate(sizes, 1))


@pytest.mark.parametrize(("kind", "label", "x"), [("DC1D2", "S1", 1), ("B21", "END2", 3)])
def test_abaqus_ends(kind, label, x, tmp_path):
    assert marked_end(one_abaqus_cell(tmp_path, kind, SEGMENT, surfaces(label))) == x


def test_abaqus_sides_that_are_no_facets(tmp_path):
    skin = "*Element, type=S3\n2,1,3,4\n" + surfaces("SPOS E1", element=2)
    with pytest.warns(fd_qi.MeshWarning, match="side E1 of a S3"):
        assert facets(one_abaqus_cell(tmp_path, "C3D4", TETRAHEDRON, skin)) == {1: AREAS["134"]}
    with pytest.warns(fd_qi.MeshWarning, match="side S1 of a S3"):
        assert facets(one_abaqus_cell(tmp_path, "S3", TRIANGLE, surfaces("S1"))) == {}
    with pytest.raises(fd_qi.FileError, match="side s4, which a cps3 does not have"):
        one_abaqus_cell(tmp_path, "cps3", TRIANGLE, surfaces("s4"))


@pytest.mark.parametrize(
    ("kind", "corners", "nodes", "size"),
    [("CPS6", TRIANGLE, "1,2,3,4,6", 7), ("C3D10", TETRAHEDRON, "1,2,3,4,5,6,7,9", AREAS["124"])],
)
def test_a_node_set_holds_a_facet_with_its_midside_nodes(kind, corners, nodes, size, tmp_path):
    sets = f"*Nset, nset=a\n{nodes}\n*Nset, nset=Corners\n1,2,3\n*Elset, elset=all\n1\n"
    with pytest.warns(fd_qi.MeshWarning, match="'Corners' lacks the midside nodes"):
        assert facets(one_abaqus_cell(tmp_path, kind, with_means(corners, 2), sets)) == {1: size}
