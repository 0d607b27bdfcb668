"""Every part of a file is read or is named, and free text is only text."""

import struct

import h5py
import meshio
import numpy as np
import pytest

import fd_qi
from fd_qi.meshes.measures import measures_of

pytestmark = pytest.mark.filterwarnings("error::fd_qi.MeshWarning")

POINTS = np.array([[0.0, 0, 0], [3, 0, 0], [3, 4, 0], [0, 4, 0]])
CELLS = np.array([[0, 1, 2], [0, 2, 3]])
PLATE = {"the domain": 12, "the boundary": 14}


def measured(path, **options):
    return pytest.approx(measures_of(fd_qi.read_mesh(path, **options)))


def item(values, kind="Int"):
    shape, text = (" ".join(map(str, a)) for a in (np.shape(values), np.ravel(values)))
    return f'<DataItem NumberType="{kind}" Dimensions="{shape}">{text}</DataItem>'


def geometry(points):
    return f"<Geometry>{item(points, 'Float')}</Geometry>"


def topology(cells):
    kind = "Triangle" if len(cells[0]) == 3 else "Polyline"
    return f'<Topology TopologyType="{kind}">{item(cells)}</Topology>'


def attribute(name, values):
    return f'<Attribute Name="{name}" Center="Cell">{item(values)}</Attribute>'


def xdmf(path, *grids):
    body = "".join(f"<Grid>{grid}</Grid>" for grid in grids)
    path.write_text(
        f'<Xdmf xmlns:xi="http://www.w3.org/2001/XInclude"><Domain>{body}</Domain></Xdmf>'
    )
    return path


MESH = geometry(POINTS) + topology(CELLS)


def include(*pointers):
    return "".join(f'<xi:include xpointer="{pointer}"/>' for pointer in pointers)


@pytest.mark.parametrize(
    "pointers", [["element(/1/1/1/1)", "element(/1/1/1/2)"], ["xpointer(/Xdmf/Domain/Grid[1]/*)"]]
)
def test_xdmf_pointers(pointers, tmp_path):
    path = xdmf(tmp_path / "a.xdmf", MESH, include(*pointers) + attribute("f", [3, 4]))
    assert measured(path) == PLATE | {"the cell marker 3": 6, "the cell marker 4": 6}


@pytest.mark.parametrize("pointer", ["element(/1/1/7/1)", "element(tags)", "//Attribute"])
def test_xdmf_pointers_that_lead_nowhere(pointer, tmp_path):
    with pytest.raises(fd_qi.FileError, match="leads nowhere") as refusal:
        fd_qi.read_mesh(xdmf(tmp_path / "a.xdmf", MESH + include(pointer)))
    assert pointer in str(refusal.value)


def test_xdmf_selection(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["x"] = [np.zeros((8, 3)), np.repeat(POINTS, 2, axis=0)]

    def selecting(selection):
        data = f'<DataItem Format="HDF" Dimensions="4 3">a.h5:/x|{selection}:2 8 3</DataItem>'
        return xdmf(tmp_path / "a.xdmf", f"<Geometry>{data}</Geometry>{topology(CELLS)}")

    assert measured(selecting("1 1 0:1 2 1:1 4 3")) == PLATE
    for selection in "1 2 0:1 2 1:1 4 3", "1 0:1 1:1 12":
        with pytest.raises(fd_qi.FileError, match="selection.*does not fit"):
            fd_qi.read_mesh(selecting(selection))


def test_xdmf_series_on_another_mesh(tmp_path):
    path = xdmf(
        tmp_path / "a.xdmf", MESH, f'<Grid Name="Air">{geometry(-POINTS)}{topology(CELLS)}</Grid>'
    )
    path.write_text(
        path.read_text().replace("<Grid><Grid", '<Grid CollectionType="Temporal"><Grid')
    )
    with pytest.warns(fd_qi.MeshWarning, match="grid 'Air'"):
        assert measured(path) == PLATE


@pytest.mark.parametrize("with_points", [True, False])
def test_tags_of_a_merged_mesh(with_points, tmp_path):
    points, cells = geometry(POINTS[CELLS.ravel()]), topology([[0, 1, 2], [3, 4, 5]])
    tags = xdmf(
        tmp_path / "tags.xdmf",
        points * with_points + topology([[0, 1], [5, 3]]) + attribute("f", [1, 2]),
        cells + attribute("f", [-1, 6]),
    )
    found = measured(xdmf(tmp_path / "a.xdmf", points + cells), merge=True, tags=tags)
    assert found == PLATE | {
        "the facet marker 1": 3,
        "the facet marker 2": 4,
        "the cell marker 6": 6,
    }


def test_several_arrays_of_markers(tmp_path):
    def with_arrays(**arrays):
        attributes = "".join(attribute(*pair) for pair in arrays.items())
        triangles_and_edge = item([4, 0, 1, 2, 4, 0, 2, 3, 2, 2, 0, 1])
        mixed = f'<Topology TopologyType="Mixed">{triangles_and_edge}</Topology>'
        return xdmf(tmp_path / "a.xdmf", geometry(POINTS) + mixed + attributes)

    marked = PLATE | {"the cell marker 5": 12}
    both = with_arrays(cell_tags=[5, 5, -1], facet_tags=[-1, -1, 7])
    assert measured(both) == marked | {"the facet marker 7": 3}
    with pytest.warns(fd_qi.MeshWarning, match="from 'Regions', and not from 'facet_tags'"):
        assert measured(with_arrays(Regions=[5, 5, -1], facet_tags=[0, 0, 7])) == marked
    with pytest.warns(fd_qi.MeshWarning, match="'tags' is not of whole numbers"):
        assert measured(with_arrays(tags=[5, 5, np.nan])) == PLATE


def test_all_blocks_of_the_first_step_of_a_pvd_file(tmp_path):
    for name, cell in zip("ab", CELLS, strict=True):
        meshio.write_points_cells(tmp_path / f"{name}.vtu", POINTS[cell], {"triangle": [[0, 1, 2]]})
    sets = [("0", "a"), ("1", "absent"), ("0.0", "b"), ("0", "a")]
    listed = "".join(f'<DataSet timestep="{t}" part="0" file="{name}.vtu"/>' for t, name in sets)
    (path := tmp_path / "a.pvd").write_text(f"<VTKFile><Collection>{listed}</Collection></VTKFile>")
    assert measured(path, merge=True) == PLATE


@pytest.mark.parametrize(
    ("title", "binary"),
    [
        ("Dataset of my plate " * 60, True),
        ("POINTS 9999999", True),
        ("BINARY", False),
        ("ascii", False),
    ],
    ids=["long", "count", "binary", "ascii"],
)
@pytest.mark.usefixtures("in_process")
def test_vtk_titles(title, binary, tmp_path):
    meshio.write_points_cells(
        path := tmp_path / "a.vtk", POINTS, {"triangle": CELLS}, binary=binary
    )
    version, _, rest = path.read_bytes().split(b"\n", 2)
    path.write_bytes(b"\n".join([version, title.encode(), rest]))
    assert measured(path) == PLATE


def test_periodic_binary_medit(tmp_path):
    meshio.write_points_cells(path := tmp_path / "a.meshb", POINTS, {"triangle": np.int32(CELLS)})
    data = path.read_bytes()[:-12]  # without End
    periodic = struct.pack("<iq3i", 82, len(data) + 24, 1, 1, 2)
    path.write_bytes(data + periodic + struct.pack("<iq", 54, 0))
    with pytest.warns(fd_qi.MeshWarning, match="periodicity"):
        fd_qi.read_mesh(path)
