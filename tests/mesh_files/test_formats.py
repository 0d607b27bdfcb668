"""Reading files. Each file in files/ holds the same plate, with the quirks of its format."""

import re
import shutil
import tracemalloc
from pathlib import Path

import firedrake as fd
import meshio
import numpy as np
import pytest
from hypothesis import given, settings
from samples import CG, seeds, unit_box

import fd_qi
from fd_qi.meshes.arrays import mesh_arrays
from fd_qi.meshes.simplices import Simplices

FOLDER = Path(__file__).with_name("files")
PLATES = sorted(path.name for path in FOLDER.iterdir() if path.suffix not in (".ele", ".edge"))
POINTS = [[0, 0], [0, 1], [0.7123456789012345, 0.4], [2, 0], [2, 1]]


def summary(mesh):
    arrays = mesh_arrays(mesh)
    volume = Simplices(arrays.points, arrays.cells).volume
    return {
        "points": sorted(arrays.points.tolist()),
        "volume": round(volume.sum(), 12),
        "facets": {
            k: sorted(arrays.points[v, 0].mean(axis=1)) for k, v in arrays.facet_markers.items()
        },
        "cells": {k: len(v) for k, v in arrays.cell_markers.items()},
        "groups": arrays.groups,
    }


def rewritten(name, folder, change, suffix=str):
    """Copy a plate, and any files beside it, with each text passed through ``change``."""
    for path in FOLDER.glob(f"{Path(name).stem}.*"):
        data = change(path.read_text("utf-8"))
        target = folder / (path.stem + suffix(path.suffix))
        target.write_bytes(data if isinstance(data, bytes) else data.encode())
    return folder / (Path(name).stem + suffix(Path(name).suffix))


@pytest.mark.parametrize("name", PLATES)
def test_plates(name):
    expected = {"facets": {1: [0], 2: [2]}, "cells": {5: 2, 6: 2}, "groups": {}}
    gmsh = {"facets": {1: [0], 2: [0, 2]}, "groups": {"entrée #1": (1,), "both ends": (2,)}}
    expected |= {
        "plate-22.msh": gmsh | {"cells": {5: 2, 6: 2, 8: 1}},
        "plate-41.msh": gmsh,
        "plate.vol": {"groups": {"entrée": (1,), "outlet": (2,)}},
        "plate.inp": {
            "facets": {1: [0], 3: [2]},
            "cells": {2: 2},
            "groups": {"entrée": (1,), "outlet": (3,)},
        },
    }.get(name, {})
    assert summary(fd_qi.read_mesh(FOLDER / name)) == expected | {"points": POINTS, "volume": 2}


def commented(text):
    comment = "<!-- 7 -->" if text.startswith("<") else "** 7" if text.startswith("*") else "# 7"
    lines = text.split("\n")
    return "\n".join([*lines[:4], comment, *lines[4:]])


@pytest.mark.parametrize(
    "change",
    [
        lambda text: text.replace("\n", "\r\n"),
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.encode("utf-16"),
        lambda text: text.encode("cp1252"),
        lambda text: text.replace("é", "e\u0301"),
        lambda text: re.sub(r"(?<=[\d.,]) ", "\t", text),
        lambda text: "\n" + text.replace("\n", " \n\n  ").rstrip(),
        commented,
    ],
    ids=["crlf", "bom", "utf16", "cp1252", "decomposed", "tabs", "blanks", "comments"],
)
@pytest.mark.parametrize("name", PLATES)
@pytest.mark.usefixtures("in_process")
def test_as_other_systems_save_them(name, change, tmp_path):
    path = rewritten(name, tmp_path, change, str.upper)
    assert summary(fd_qi.read_mesh(path)) == summary(fd_qi.read_mesh(FOLDER / name))


def cube():
    arrays = mesh_arrays(unit_box(3, 2))
    facets = np.vstack([arrays.facet_markers[1], arrays.facet_markers[2]])
    markers = [np.repeat([1, 2], 8), np.full(48, 5)]
    return arrays.points + np.pi, [("triangle", facets), ("tetra", arrays.cells)], markers


BINARY = {
    "22.msh": ("gmsh:physical", {"file_format": "gmsh22", "binary": True}),
    "cube.meshb": ("medit:ref", {}),
    "cube.vtu": ("markers", {}),
    "cube.vtk": ("markers", {}),
    "cube.xdmf": ("markers", {}),
}


def write_cube(path):
    key, options = BINARY[path.name]
    points, cells, markers = cube()
    data = {key: markers} | ({"gmsh:geometrical": markers} if "gmsh" in key else {})
    meshio.write(path, meshio.Mesh(points, cells, cell_data=data), **options)
    return path


@pytest.mark.parametrize("name", BINARY)
def test_binary_files(name, tmp_path):
    found = summary(fd_qi.read_mesh(write_cube(tmp_path / name)))
    assert found["points"] == sorted(cube()[0].tolist())
    assert (found["volume"], found["cells"]) == (1, {5: 48})
    assert found["facets"] == {1: pytest.approx([np.pi] * 8), 2: pytest.approx([np.pi + 1] * 8)}


@pytest.mark.parametrize("name", ["41.msh", "cube.node", "cube.inp", "cube.vol", "cube.vol.gz"])
def test_other_files_in_3d(name, tmp_path):
    points, cells, _ = cube()
    options = {"file_format": "gmsh", "binary": True} if name == "41.msh" else {}
    meshio.write(tmp_path / name, meshio.Mesh(points, cells[1:]), **options)
    found = summary(fd_qi.read_mesh(tmp_path / name))
    assert (len(found["points"]), found["volume"]) == (27, 1)


@pytest.mark.usefixtures("in_process")
def test_binary_vtk_without_its_last_line_end(tmp_path):
    path = write_cube(tmp_path / "cube.vtk")
    path.write_bytes(path.read_bytes().removesuffix(b"\n"))
    assert summary(fd_qi.read_mesh(path))["cells"] == {5: 48}


def test_abaqus_includes_and_second_order_sides(tmp_path):
    nodes = "*Node\n1,0,0\n2,2,0\n3,0,2\n4,1,0\n5,1,1\n6,0,1\n"
    cells = "*Element, type=CPS6\n1,1,2,3,\n4,5,6\n*Element, type=T3D3, elset=slope\n2,2,5,3\n"
    (tmp_path / "nodes.txt").write_text(nodes)
    (tmp_path / "wedge.inp").write_text(f"*Include, input=nodes.txt\n{cells}")
    found = summary(fd_qi.read_mesh(tmp_path / "wedge.inp"))
    assert (found["volume"], found["facets"], found["groups"]) == (2, {1: [1]}, {"slope": (1,)})


def test_freefem_in_3d(tmp_path):
    path = tmp_path / "corner.msh"
    path.write_text("4 1 1\n0 0 0 0\n6 0 0 0\n0 1 0 0\n0 0 1 0\n1 2 3 4 7\n1 3 4 2\n")
    found = summary(fd_qi.read_mesh(path))
    assert (found["volume"], found["facets"], found["cells"]) == (1, {2: [0]}, {7: 1})


def test_checkpoints(tmp_path):
    path, plate = tmp_path / "run.h5", fd_qi.read_mesh(FOLDER / "plate.mesh")
    with fd.CheckpointFile(str(path), "w") as file:
        file.save_mesh(plate)
    assert summary(fd_qi.read_mesh(path)) == summary(plate)
    with fd.CheckpointFile(str(path), "a") as file:
        file.save_mesh(fd.UnitIntervalMesh(3, name="rod"))
    assert fd_qi.read_mesh(path, name="rod").num_cells() == 3
    with pytest.raises(fd_qi.FileError, match="'rod'.*name="):
        fd_qi.read_mesh(path)
    path.write_bytes(path.read_bytes()[:999])
    with pytest.raises(fd_qi.FileError, match="truncated"):
        fd_qi.read_mesh(path)


def test_group_names_are_boundary_conditions():
    V = CG(fd_qi.read_mesh(FOLDER / "plate-41.msh"), 1)
    by_name = fd_qi.certify("x * (2 - x)", V, dirichlet="both ends")
    assert by_name.bound_h1 == fd_qi.certify("x * (2 - x)", V, dirichlet=2).bound_h1
    with pytest.raises(fd_qi.BoundaryError, match="1, 2, 'entrée #1', 'both ends'"):
        fd_qi.certify("x", V, dirichlet="inlet")


def test_files_that_are_not_there(tmp_path):
    (tmp_path / "empty.msh").touch()
    (tmp_path / "notes.txt").write_text("1")
    shutil.copy(FOLDER / "plate.node", tmp_path)
    for name, message in {
        "absent.msh": "no such file",
        "empty.msh": "empty",
        "notes.txt": "extension",
        ".": "folder",
        "plate.node": "plate.ele is missing",
    }.items():
        with pytest.raises(fd_qi.FileError, match=message):
            fd_qi.read_mesh(tmp_path / name)


@pytest.mark.parametrize("fraction", [0.1, 0.3, 0.5, 0.65])
@pytest.mark.parametrize("name", PLATES + list(BINARY))
def test_truncated_files(name, fraction, tmp_path):
    path = write_cube(tmp_path / name) if name in BINARY else rewritten(name, tmp_path, str)
    data = path.read_bytes()
    path.write_bytes(data[: int(fraction * len(data))].rstrip())
    with pytest.raises(fd_qi.FileError) as refusal:
        fd_qi.read_mesh(path)
    assert name in str(refusal.value) and "\n" not in str(refusal.value)


def test_abaqus_file_cut_between_lines_has_only_its_unused_nodes_to_show_it(tmp_path):
    path = rewritten("plate.inp", tmp_path, lambda text: text.split("*Element, type=cps3")[0])
    with pytest.warns(fd_qi.MeshWarning, match="1 unused nodes"):
        fd_qi.read_mesh(path)


@pytest.mark.parametrize(
    ("name", "count"),
    [
        ("plate-22.msh", "$Nodes\n6"),
        ("plate-22.msh", "$Elements\n9"),
        ("plate-41.msh", "1 1 0 4"),
        ("plate-41.msh", "$Entities\n0 3"),
        ("plate-41.msh", "$Elements\n5"),
        ("plate.mesh", "Triangles\n4"),
        ("plate-freefem.msh", "5 4"),
        ("plate.node", "4"),
        ("plate.vol", "points\n5"),
        ("plate.vtk", "POINTS 5"),
        ("plate.vtk", "CELL_DATA 6"),
        ("plate.vtu", 'NumberOfPoints="5'),
        ("plate.xdmf", 'Dimensions="5'),
    ],
)
def test_counts_that_claim_too_much(name, count, tmp_path):
    pattern = re.compile(("^" if count[0].isdigit() else "") + re.escape(count), re.M)
    path = rewritten(name, tmp_path, lambda text: pattern.sub(count + "00000000", text, 1))
    tracemalloc.start()
    with pytest.raises(fd_qi.FileError):
        fd_qi.read_mesh(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10**7


@pytest.mark.filterwarnings("ignore::fd_qi.MeshWarning")
@pytest.mark.parametrize("name", PLATES)
@settings(max_examples=30)
@given(seed=seeds)
def test_any_damage_gives_a_mesh_or_our_own_error(name, tmp_path_factory, seed):
    rng = np.random.default_rng(seed)

    def damage(text):
        words = re.split(r"(\s+)", text)
        words[rng.integers(len(words))] = rng.choice(["", "0", "-1", "3", "1e99", "nan", "x", "\n"])
        return "".join(words)

    try:
        mesh = fd_qi.read_mesh(rewritten(name, tmp_path_factory.mktemp("damaged"), damage))
    except (fd_qi.FileError, fd_qi.MeshError) as error:
        assert "\n" not in str(error)
    else:
        assert summary(mesh)["volume"] > 0
