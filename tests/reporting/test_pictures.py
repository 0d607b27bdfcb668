"""What the pictures show is the field, in its place."""

import firedrake as fd
import numpy as np
import pytest
from curved_meshes import mapped, node_positions, sector
from drawn import field_of, pixels, wall
from hypothesis import given
from hypothesis import strategies as st

import fd_qi
from fd_qi.elements.lagrange import polynomials
from fd_qi.elements.spaces import vertex_function
from fd_qi.meshes.arrays import MeshArrays, build_mesh
from fd_qi.meshes.stars import stars_of
from fd_qi.reporting.fields import Field
from fd_qi.reporting.pictures import cell_figure
from fd_qi.reporting.sections import Plane, materials_of, outlines_of, section_of
from fd_qi.reporting.vtu import save_vtu
from fd_qi.studies.generate import blocks


def length(segments):
    return np.linalg.norm(np.diff(segments, axis=1), axis=2).sum()


@pytest.mark.parametrize(("shift", "signed"), [(0, True), (3, False)])
def test_each_pixel_has_the_value_of_the_polynomial(shift, signed):
    def u(x, y):
        return x**4 - 2 * x * y**3 + shift

    axes = field_of(fd.UnitSquareMesh(1, 1), 4, u).figure("u").axes[0]
    x, y, image = pixels(axes)
    assert np.abs(image - u(x, y)).max() < 1e-10
    assert not image.mask[(np.minimum(x, y) > 0) & (np.maximum(x, y) < 1)].any()
    assert image.mask[(x < -0.003) | (y > 1.003)].all()
    assert (axes.images[0].norm(0) == 0.5) == signed


@pytest.mark.parametrize("value", [0, -7])
@pytest.mark.parametrize("mesh", [lambda: fd.UnitCubeMesh(1, 1, 1), wall], ids=["cube", "wall"])
def test_a_constant_has_one_colour(mesh, value):
    axes = field_of(mesh(), 2, lambda x, *_: 0 * x + value).figure("u").axes[0]
    assert np.abs(axes.images[0].norm(pixels(axes)[2]) - 0.5).max() < 1e-10
    assert len(axes.collections) == 1  # the outlines, and no isolines


@pytest.mark.parametrize("upright", [False, True])
def test_a_thin_domain_gets_a_close_up_of_what_happens(upright):
    mesh = fd.RectangleMesh(*((1, 60, 1, 30) if upright else (60, 1, 30, 1)))
    field = field_of(mesh, 2, lambda *x: np.exp(-4 * (x[upright] - 20) ** 2))
    for figure in field.figure("u"), cell_figure(mesh, "u", field.values.mean(axis=1)):
        whole, close = figure.axes[:2]
        assert whole.get_title() == f"{'x' if upright else 'y'} stretched 6 times"
        assert close.get_aspect() == pytest.approx(1)
        assert (close.get_ylim() if upright else close.get_xlim()) == pytest.approx(
            (19, 21), abs=0.5
        )


def test_a_graph_follows_the_polynomial_and_leaves_out_gaps():
    mesh = build_mesh(MeshArrays(np.array([[0.0], [1], [3], [2]]), np.array([[2, 3], [0, 1]])))
    x, u = field_of(mesh, 5, lambda x: x**5).figure("u").axes[0].lines[0].get_data()
    (gap,) = np.flatnonzero(np.isnan(x))
    assert (x[gap - 1], x[gap + 1]) == (1, 2) and len(x) > 100
    assert u == pytest.approx(x**5, nan_ok=True, abs=1e-11)


def test_the_cut_avoids_the_planes_on_which_the_field_vanishes():
    def u(x, y, z):
        return (2 * x - 1) * (2 * y - 1) * (2 * z - 1)

    axes = field_of(fd.UnitCubeMesh(2, 2, 2), 3, u).figure("u").axes[0]
    a, b, image = pixels(axes)
    level = float(axes.get_title().split("=")[1])
    assert image.max() > 0.4 and np.abs(image - u(a, b, level)).max() < 0.01


@given(st.integers(0, 2), st.floats(0.01, 0.99) | st.just(0.5))
def test_a_cut_has_the_area_and_the_outlines_of_the_body(axis, level):
    materials = {"shell": [[(0, 1)] * 3], "core": [[(0.25, 0.5)] * 3]}
    mesh, plane = build_mesh(blocks([[0, 0.25, 0.5, 1]] * 3, materials, {})), Plane(axis, level)
    x, y = section_of(stars_of(mesh), plane).polygons.T
    assert np.abs((x * np.roll(y, 1, 0) - y * np.roll(x, 1, 0)).sum(0)).sum() == pytest.approx(2)
    outlines = outlines_of(mesh, materials_of(mesh), plane)
    assert length(outlines) == pytest.approx(4 + (0.25 < level <= 0.5))


@pytest.mark.parametrize(("coefficient", "interfaces"), [("2 + sign(x - 0.5)", 1), ("1 + x", 0)])
def test_a_jump_of_the_coefficient_is_outlined(coefficient, interfaces):
    u_h = fd.Function(fd.FunctionSpace(fd.UnitSquareMesh(2, 2), "CG", 1))
    figure = fd_qi.estimate(u_h, fd_qi.Diffusion(1, coefficient)).plot_solution()
    assert length(figure.axes[0].collections[-1].get_segments()) == pytest.approx(4 + interfaces)


@pytest.mark.parametrize("dim", [2, 3])
def test_curved_cells_are_drawn_round(dim):
    mesh = sector(dim, 4)
    nodes = node_positions(mesh, 4)
    axes = Field(mesh, polynomials(dim, 4), nodes[:, 0] + 2 * nodes[:, 1]).figure("u").axes[0]
    x, y, image = pixels(axes)
    radius = np.hypot(x, y)
    assert np.abs(image - (x + 2 * y)).max() < 0.02
    assert not image.mask[(abs(radius - 1.5) < 0.495) & (np.minimum(x, y) > 0)].any()
    assert image.mask[abs(radius - 1.5) > 0.51].all()
    plane = Plane(2, 0.3) if dim == 3 else None
    outlines = outlines_of(mesh, materials_of(mesh), plane)
    assert length(outlines) == pytest.approx(2 + 1.5 * np.pi, rel=1e-4)


def test_a_graph_over_curved_intervals():
    mesh = mapped(fd.UnitIntervalMesh(2), lambda x: [x + x**2], 2)
    field = Field(mesh, polynomials(1, 2), node_positions(mesh, 2)[:, 0])
    x, u = field.figure("u").axes[0].lines[0].get_data()
    assert u == pytest.approx(x)


@pytest.mark.parametrize(("dim", "order"), [(1, 4), (2, 2), (2, 8), (3, 3), (3, 6)])
def test_vtk_sees_the_curved_cells(dim, order, tmp_path):
    readers = pytest.importorskip("vtkmodules.vtkIOXML")
    from vtkmodules.vtkCommonCore import reference

    bend = lambda *x: [x[0] + sum(x) ** 2 / 20, *x[1:]]  # noqa: E731
    box = [fd.UnitIntervalMesh, fd.UnitSquareMesh, fd.UnitCubeMesh][dim - 1](*[1] * dim)
    mesh = mapped(box, bend, order)
    u = vertex_function(mesh, stars_of(box).points[:, 0], "u")
    save_vtu(tmp_path / "a.vtu", mesh, {"u": u}, {})
    reader = readers.vtkXMLUnstructuredGridReader()
    reader.SetFileName(str(tmp_path / "a.vtu"))
    reader.Update()
    grid = reader.GetOutput()
    for number in range(mesh.cell_set.size):
        cell, x = grid.GetCell(number), np.zeros(3)
        weights = np.zeros(cell.GetNumberOfPoints())
        cell.EvaluateLocation(reference(0), [0.17, 0.31, 0.08], x, weights)
        data = grid.GetPointData().GetArray("u")
        value = weights @ [data.GetValue(cell.GetPointId(i)) for i in range(len(weights))]
        assert x[:dim] == pytest.approx(bend(value, *x[1:dim]), abs=1e-12)
        corners = np.array([cell.GetPoints().GetPoint(i)[:dim] for i in range(dim + 1)])
        assert np.linalg.det(corners[1:] - corners[0]) > 0
