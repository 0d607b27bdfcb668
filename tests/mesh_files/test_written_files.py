"""Files that Gmsh, Netgen, VTK and Firedrake write, and XDMF in its usual forms."""

import firedrake as fd
import gmsh
import h5py
import numpy as np
import pytest
from netgen import occ
from netgen.geom2d import SplineGeometry
from samples import unit_box
from vtkmodules import vtkIOLegacy, vtkIOXML
from vtkmodules.util.numpy_support import numpy_to_vtk
from vtkmodules.vtkCommonCore import vtkPoints, vtkStringArray
from vtkmodules.vtkCommonDataModel import vtkUnstructuredGrid

import fd_qi
from fd_qi.cli import main
from fd_qi.meshes.arrays import mesh_arrays
from fd_qi.meshes.identity import fingerprint
from fd_qi.meshes.measures import measures_of

POINTS = np.array([[0, 0], [2, 0], [2, 1 / 3], [0, 1 / 3]])
CELLS, SIDES = np.array([[0, 1, 2], [0, 2, 3]]), np.array([[0, 3], [0, 1]])
PLATE = {"the domain": 2 / 3, "the boundary": 14 / 3}
MARKED = PLATE | {"the facet marker 1": 1 / 3, "the facet marker 2": 2}
MARKED |= {"the cell marker 5": 1 / 3, "the cell marker 6": 1 / 3}


def measured(path, **options):
    return pytest.approx(measures_of(fd_qi.read_mesh(path, **options)), rel=1e-14)


@pytest.mark.parametrize("order", [1, 3])
@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("a.msh", {}),
        ("a.msh", {"Binary": 1, "SaveParametric": 1}),
        ("a.msh", {"MshFileVersion": 2.2}),
        ("a.vtk", {}),
        ("a.vtk", {"Binary": 1}),
        ("a.mesh", {"SaveElementTagType": 2}),
        ("a.inp", {}),
    ],
)
@pytest.mark.usefixtures("in_process")
def test_gmsh(name, options, order, tmp_path):
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        gmsh.model.occ.addBox(0, 0, 0, 2, 1, 1)
        gmsh.model.occ.synchronize()
        gmsh.model.addPhysicalGroup(3, [1], 7, "steel")
        gmsh.model.addPhysicalGroup(2, [1], 3, "wall")
        order = order if name == "a.msh" else min(order, 2)
        for option, value in (options | {"MeshSizeMin": 1, "ElementOrder": order}).items():
            gmsh.option.setNumber(f"Mesh.{option}", value)
        gmsh.model.mesh.generate(3)
        gmsh.write(str(tmp_path / name))
    finally:
        gmsh.finalize()
    mesh = fd_qi.read_mesh(tmp_path / name)
    arrays, sizes = mesh_arrays(mesh), measures_of(mesh)
    (steel,), (wall,) = arrays.cell_groups.get("steel", [7]), arrays.groups.get("wall", [3])
    assert sizes[f"the cell marker {steel}"] == pytest.approx(2)
    assert sizes[f"the facet marker {wall}"] == pytest.approx(1)


@pytest.mark.parametrize("kind", ["names", "numbers", "box", "second order"])
def test_netgen(kind, tmp_path):
    names = ("a #1", "b//c", "points", "é 2")
    if kind == "box":
        box = occ.Box((0, 0, 0), (2, 1, 1)).mat("st#eel")
        box.faces.Min(occ.X).name = names[0]
        made = occ.OCCGeometry(box).GenerateMesh(maxh=2)
    else:
        geometry = SplineGeometry()
        geometry.AddRectangle((0, 0), (2, 1), bcs=(4, 2, 4, 1) if kind == "numbers" else names)
        geometry.SetMaterial(1, "st#eel")
        made = geometry.GenerateMesh(maxh=0.7)
    theirs = measures_of(fd.Mesh(made)) | {"the cell marker 1": 2}
    if kind == "second order":
        made.SecondOrder()
    made.Curve(2)
    made.Save(str(tmp_path / "a.vol.gz"))
    mesh = fd_qi.read_mesh(tmp_path / "a.vol.gz")
    arrays = mesh_arrays(mesh)
    assert measures_of(mesh) == pytest.approx(theirs) and arrays.cell_groups == {"st#eel": (1,)}
    if kind in ("names", "second order"):
        assert arrays.groups == {name: (marker,) for marker, name in enumerate(names, 1)}


def test_netgen_curved_and_unknown_sections(tmp_path):
    made, path = (
        occ.OCCGeometry(occ.Circle((0, 0), 1).Face(), dim=2).GenerateMesh(maxh=1),
        tmp_path / "a.vol",
    )
    made.Save(str(path))
    path.write_text(path.read_text().replace("endmesh", "warpings\n1\n1 2\nendmesh"))
    with pytest.raises(fd_qi.FileError, match="section 'warpings'"):
        fd_qi.read_mesh(path)
    made.Curve(3)
    made.Save(str(path))
    with pytest.raises(fd_qi.MeshError, match="curved.*Curve"):
        fd_qi.read_mesh(path)


@pytest.mark.parametrize(
    ("kind", "name", "cause"),
    [("Gmsh Format", "a.msh", "old format 1"), ("Neutral Format", "a.mesh", "neutral.*vol")],
)
def test_netgens_other_formats_are_named(kind, name, cause, tmp_path):
    made = occ.OCCGeometry(occ.Box((0, 0, 0), (2, 1, 1))).GenerateMesh(maxh=2)
    made.Export(str(tmp_path / name), kind)
    with pytest.raises(fd_qi.FileError, match=cause):
        fd_qi.read_mesh(tmp_path / name)


def vtk_plate():
    grid, points, labels = vtkUnstructuredGrid(), vtkPoints(), vtkStringArray()
    points.SetData(numpy_to_vtk(np.pad(POINTS, [(0, 0), (0, 1)]), deep=True))
    grid.SetPoints(points)
    labels.SetName("remarks")
    for nodes, label in zip([*CELLS, *SIDES], ["# one", "", "two words", "é"], strict=True):
        grid.InsertNextCell(2 * len(nodes) - 1, len(nodes), nodes.tolist())
        labels.InsertNextValue(label)
    markers = numpy_to_vtk(np.array([5, 6, 1, 2], np.int32), deep=True)
    markers.SetName("markers")
    markers.GetRange()  # VTK then writes metadata
    for array in labels, markers:
        grid.GetCellData().AddArray(array)
    grid.GetFieldData().AddArray(labels)
    return grid


VTK_FORMS = {
    "binary.vtk": ["SetFileTypeToBinary"],
    "text.vtk": [],
    "lz4.vtu": ["SetCompressorTypeToLZ4", "EncodeAppendedDataOff"],
    "lzma.vtu": ["SetCompressorTypeToLZMA", "SetDataModeToBinary", "SetHeaderTypeToUInt64"],
    "big.vtu": ["SetCompressorTypeToNone", "SetByteOrderToBigEndian"],
    "text.vtu": ["SetDataModeToAscii"],
}


def write_vtk(path):
    legacy = path.suffix == ".vtk"
    writer = (
        vtkIOLegacy.vtkUnstructuredGridWriter()
        if legacy
        else vtkIOXML.vtkXMLUnstructuredGridWriter()
    )
    for setting in VTK_FORMS[path.name]:
        getattr(writer, setting)()
    writer.SetInputData(vtk_plate())
    writer.SetFileName(str(path))
    writer.Write()
    return path


@pytest.mark.parametrize("name", VTK_FORMS)
def test_vtk(name, tmp_path):
    path = write_vtk(tmp_path / name)
    assert measures_of(fd_qi.read_mesh(path)) == pytest.approx(MARKED, rel=1e-10)
    data = path.read_bytes()
    for fraction in 0.3, 0.6, 0.88:
        path.write_bytes(data[: int(fraction * len(data))])
        with pytest.raises(fd_qi.FileError):
            fd_qi.read_mesh(path)


def test_a_file_on_which_vtk_crashes(tmp_path):
    path = write_vtk(tmp_path / "text.vtk")
    path.write_text(path.read_text().replace("remarks 1 4 string", "remarks 1 4 strong", 1))
    with pytest.raises(fd_qi.FileError, match="VTK"):
        fd_qi.read_mesh(path)


@pytest.mark.parametrize(
    ("family", "degree"), [("CG", 1), ("CG", 2), ("CG", 5), ("DG", 0), ("DG", 3)]
)
@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.usefixtures("in_process")
def test_firedrakes_own_output(dim, family, degree, tmp_path):
    mesh, path = unit_box(dim, 2), tmp_path / "out.pvd"
    file = fd.VTKFile(str(path))
    for time in 0, 1:
        file.write(fd.Function(fd.FunctionSpace(mesh, family, degree), name="u"), time=time)
    if family == "DG":
        with pytest.raises(fd_qi.MeshError, match="merge=True"):
            fd_qi.read_mesh(path)
    read = fd_qi.read_mesh(path, merge=family == "DG")
    assert (read.num_cells(), read.num_vertices()) == (mesh.num_cells(), mesh.num_vertices())
    sizes = measures_of(read)
    assert [sizes["the domain"], sizes["the boundary"]] == pytest.approx([1, 2 * dim])


def xdmf(path, *grids):
    head = '<?xml version="1.0"?><!DOCTYPE Xdmf SYSTEM "Xdmf.dtd" []>'
    head += '<Xdmf Version="3.0" xmlns:xi="https://www.w3.org/2001/XInclude"><Domain>'
    path.write_text(head + "".join(grids) + "</Domain></Xdmf>")
    return path


def grid(folder, name, cells, geometry, tags=None, flat=False):
    def item(key, values):
        with h5py.File(folder / "data.h5", "a") as file:
            file[f"{name}/{key}"] = values = np.ravel(values) if flat else np.array(values)
        shape = " ".join(map(str, values.shape))
        return f'<DataItem Dimensions="{shape}" Format="HDF">data.h5:/{name}/{key}</DataItem>'

    kind = '"Triangle"' if len(cells[0]) == 3 else '"PolyLine" NodesPerElement="2"'
    if not isinstance(geometry, str):
        geometry = f'<Geometry GeometryType="XY">{item("geometry", geometry)}</Geometry>'
    values = (
        "" if tags is None else f'<Attribute Name="f" Center="Cell">{item("f", tags)}</Attribute>'
    )
    topology = f"<Topology TopologyType={kind}>{item('topology', cells)}</Topology>"
    return f'<Grid Name="{name}">{geometry}{topology}{values}</Grid>'


INCLUDE = """<xi:include xpointer="xpointer(/Xdmf/Domain/Grid[@Name='mesh']/Geometry)"/>"""
REFERENCE = '<Geometry Reference="XML">/Xdmf/Domain/Grid/Geometry</Geometry>'


@pytest.mark.parametrize("flat", [False, True])
@pytest.mark.parametrize("link", [INCLUDE, REFERENCE, POINTS], ids=["include", "reference", "copy"])
def test_xdmf_with_tags_in_one_file_or_two(link, flat, tmp_path):
    (folder := tmp_path / "run 12:30 é").mkdir()
    mesh, cells = (
        grid(folder, "mesh", CELLS, POINTS, flat=flat),
        grid(folder, "c", CELLS, link, [5, 6]),
    )
    facets = grid(folder, "f", [*SIDES, [0, 2]], link, np.array([1, 2, 2**64 - 1], np.uint64), flat)
    assert measured(xdmf(folder / "all.xdmf", mesh, cells, facets)) == MARKED
    first, second = xdmf(folder / "mesh.xdmf", mesh, cells), xdmf(folder / "facets.xdmf", facets)
    assert measured(first, tags=second) == MARKED
    with pytest.raises(fd_qi.FdQiError, match="tags="):
        fd_qi.read_mesh(second)
    with pytest.raises(fd_qi.FileError, match="all.xdmf. Read that"):
        fd_qi.read_mesh(folder / "data.h5")


def test_tags_with_their_own_numbering(tmp_path):
    mesh = xdmf(tmp_path / "mesh.xdmf", grid(tmp_path, "mesh", CELLS, POINTS))
    good = xdmf(tmp_path / "a.xdmf", grid(tmp_path, "a", 3 - SIDES, POINTS[::-1], [1, 2]))
    assert measures_of(fd_qi.read_mesh(mesh, tags=[good]))["the facet marker 2"] == 2
    command = ["constants", str(mesh), "--dirichlet", "2", "--output", str(tmp_path)]
    assert (main(command), main([*command, "--tags", str(good)])) == (1, 0)
    for name, cells, points in ("moved", SIDES, POINTS + 0.1), ("other", [[0, 1, 3]], POINTS):
        bad = xdmf(tmp_path / "b.xdmf", grid(tmp_path, name, cells, points, [1] * len(cells)))
        with pytest.raises(fd_qi.FileError, match="b.xdmf: .*the mesh"):
            fd_qi.read_mesh(mesh, tags=bad)


def test_xdmf_time_step_of_pieces(tmp_path):
    pieces = [grid(tmp_path, f"p{i}", [[0, 1, 2]], POINTS[cell]) for i, cell in enumerate(CELLS)]
    step = '<Grid GridType="Collection" CollectionType="Spatial"><Time Value="0"/>'
    step += "".join(pieces) + "</Grid>"
    path = xdmf(
        tmp_path / "a.xdmf",
        f'<Grid GridType="Collection" CollectionType="Temporal">{step * 2}</Grid>',
    )
    with pytest.raises(fd_qi.MeshError, match="merge=True"):
        fd_qi.read_mesh(path)
    assert measured(path, merge=True) == PLATE
    assert fingerprint(fd_qi.read_mesh(path, merge=True)) == fingerprint(
        fd_qi.read_mesh(xdmf(tmp_path / "b.xdmf", grid(tmp_path, "mesh", CELLS, POINTS)))
    )
    with pytest.raises(fd_qi.FileError, match="several meshes"):
        fd_qi.read_mesh(xdmf(path, *pieces))
