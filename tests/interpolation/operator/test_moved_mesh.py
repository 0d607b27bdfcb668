"""A tape replays J on a moved mesh, and refuses the derivative with respect to the move."""

import firedrake as fd
import pytest
from firedrake.adjoint import Control, ReducedFunctional, continue_annotation, pause_annotation
from pyadjoint import set_working_tape

import fd_qi


@pytest.mark.parametrize("square", ["x^2", lambda x: x[0] ** 2])
def test_the_shape_derivative_is_refused(square):
    with set_working_tape():
        continue_annotation()
        try:
            mesh = fd.UnitIntervalMesh(2)
            move = fd.Function(mesh.coordinates.function_space())
            mesh.coordinates.assign(mesh.coordinates + move)
            Ju = fd_qi.quasi_interpolate(square, fd.FunctionSpace(mesh, "CG", 2), dirichlet=None)
            integral = ReducedFunctional(fd.assemble(Ju * fd.dx), Control(move))
        finally:
            pause_annotation()
        shift = fd.Function(move.function_space()).assign(1)
        assert integral(shift) == pytest.approx(7 / 3)  # of x² from 1 to 2
        for derivative in integral.derivative, lambda: integral.tlm(shift):
            with pytest.raises(fd_qi.LimitError, match="The control moves a mesh"):
                derivative()
