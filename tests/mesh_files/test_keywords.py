"""Whatever could move, add, curve or name cells is honoured, or refused by name."""

from pathlib import Path

import meshio
import numpy as np
import pytest

import fd_qi
from fd_qi.meshes.arrays import mesh_arrays

FILES = Path(__file__).with_name("files")
NODES = "*Node\n1,0,0\n2,2,0\n3,2,1\n4,0,1\n"
CELLS = "*Element, type=CPS3, elset=all\n1,1,2,3\n2,1,3,4\n"
BOX = [[0, 0], [0, 1], [2, 0], [2, 1]]


@pytest.fixture
def read(tmp_path):
    def through_file(text, name="a.inp"):
        (tmp_path / name).write_text(text)
        return mesh_arrays(fd_qi.read_mesh(tmp_path / name))

    return through_file


def assembly(placement="", part="", sets=""):
    return (
        f"*Part, name=Unused\n*Node\n1,7,7\n*End Part\n"
        f"*Part, name=P\n{NODES}{CELLS}{part}*End Part\n"
        f'*Assembly, name=A\n*Instance, name="P 1",\n part=P\n{placement}*End Instance\n'
        f"*Node\n1,9,9,9\n{sets}*End Assembly\n*Material, name=m\n*Elastic\n1,0.3\n"
        "*Step\n*Static\n*Anything\n*End Step\n"
    )


@pytest.mark.parametrize(
    ("text", "points"),
    [
        (f"*System\n10,0,0\n{NODES}{CELLS}", np.add(BOX, [10, 0])),
        (f"*System\n1,0,0,1,5,0\n{NODES}{CELLS}", [[0, 0], [0, 2], [1, 0], [1, 2]]),
        (f"*System\n0,0,0,1,0,0\n0,-1,0\n{NODES}{CELLS}", [[0, -1], [0, 0], [2, -1], [2, 0]]),
        (f"*System\n10,0,0\n*System\n{NODES}{CELLS}", BOX),
        (
            f"*Node, system=C\n1,1,0\n2,1,90\n3,1,180\n4,1,270\n{CELLS}",
            [[-1, 0], [0, -1], [0, 1], [1, 0]],
        ),
        (f"*Node\n1,,\n2,2\n3,2,1\n4,,1,\n{CELLS}", BOX),
        (f"{NODES}*ELEMENT,\nTYPE = CPS3,\n1,1,2,\n3\n2,1,3,4\n", BOX),
        (assembly("5,0,0\n"), np.add(BOX, [5, 0])),
        (assembly("5,0,0\n5,0,0,5,0,1,90\n"), [[4, 0], [4, 2], [5, 0], [5, 2]]),
    ],
)
def test_abaqus_places(read, text, points):
    assert sorted(read(text).points.tolist()) == np.array(points).tolist()


@pytest.mark.parametrize("rows", ["7,1,2,3,4\n", "7,1,2,3,2,1,3,4\n", "7,1,2\n8,1,3,4,1\n"])
def test_abaqus_elements_have_the_nodes_of_their_type(read, rows):
    with pytest.raises(fd_qi.FileError, match="element 7 does not have the 3 nodes of .* CPS3"):
        read(f"{NODES}*Element, type=CPS3\n{rows}")


def test_abaqus_generated_elements(read):
    nodes = "".join(f"{10 * j + i + 1},{i},{j}\n" for j in range(3) for i in range(4))
    masters = "*Element, type=CPS3\n1,1,2,12\n101,1,12,11\n"
    arrays = read(
        f"*Node\n{nodes}{masters}*Elgen, elset=low\n1,3,,,2,10,10\n*Elgen\n101,3,1,1,2,10,10\n"
    )
    assert len(arrays.cells) == 12 and len(arrays.cell_markers[1]) == 6


def test_abaqus_sets(read):
    part = "*Nset, nset=S, elset=all\n*Nset, nset=low\n1,2\n*Surface, name=rim\nall,\n"
    sets = '*Nset, nset=s, instance="P 1"\n1,4\n*Nset, nset=far\n"P 1".2, "P 1".3, 1\n'
    sets += '*Surface, type=NODE, name=lower\n"P 1".low, 1.\n*Surface, name=top\n"P 1".2, S2\n'
    arrays = read(assembly(part=part, sets=sets))
    centres = {
        name: arrays.points[arrays.facet_markers[marker]].mean(axis=1).tolist()
        for name, (marker,) in arrays.groups.items()
    }
    assert [len(centres.pop(name)) for name in ("P 1.S", "rim")] == [4, 4]
    bottom = [[1, 0]]
    assert centres == {
        "s": [[0, 0.5]],
        "far": [[2, 0.5]],
        "low": bottom,
        "lower": bottom,
        "top": [[1, 1]],
    }
    assert arrays.cell_groups == {"all": (1,)}


@pytest.mark.parametrize(
    ("extra", "message"),
    [
        ("*Nmap, nset=a, type=scale\n0,0\n2,2\n", r"keyword \*Nmap"),
        ("*NGEN\n1,4\n", r"keyword \*NGEN"),
        ("*Elcopy, old set=all\n", r"keyword \*Elcopy"),
        ("*Imperfection, file=a\n", r"keyword \*Imperfection"),
        ("*Element, type=CPS3, offset=3\n", "option offset"),
        ("*Surface, name=a, combine=union\nb\n", "option combine"),
        ("*Element, type=Cps5\n", "type Cps5"),
        ("*Surface, name=a, type=Cutting Surface\n", "type Cutting Surface"),
        ("*Instance, name=a, part=Lid\n*End Instance\n", "part Lid"),
        ("*Nset, nset=a\nb\n", "set 'b'"),
        ("*Elgen\n1,1000000000\n", "claims more"),
        ("*Element, type=CPS3\n3,1,,4\n", "node 0"),
    ],
)
def test_abaqus_refusals(read, extra, message):
    with pytest.raises(fd_qi.FileError, match=message):
        read(NODES + CELLS + extra)


def test_medit(read):
    text = (FILES / "plate.mesh").read_text().replace("End", "")
    assert (
        len(read(text, "a.mesh").cells)
        == len(read(text + "End\nmade by hand", "a.mesh").cells)
        == 4
    )
    with pytest.raises(fd_qi.FileError, match="section 'TrianglesP4'"):
        read(text + "TrianglesP4 1 " + "1 " * 16, "a.mesh")


def test_extra_nodes_lie_within_their_cell(tmp_path):
    points = np.array([[0, 0, 0], [2, 0, 0], [0, 2, 0], [3, 0, 0], [1, 1, 0], [0, 1, 0]], float)
    meshio.write(tmp_path / "a.vtu", meshio.Mesh(points, {"triangle6": [range(6)]}))
    with pytest.raises(fd_qi.MeshError, match=r"folded.*\(2, 0\)"):
        fd_qi.read_mesh(tmp_path / "a.vtu")


@pytest.mark.parametrize(("name", "advice"), [("a.med", "meshio convert"), ("a.iges", "Mesh it")])
def test_unknown_extensions_get_advice(read, name, advice):
    with pytest.raises(fd_qi.FileError, match=advice):
        read("1", name)
