"""What holds on straight cells alone refuses curved ones, and names the way out."""

import firedrake as fd
import pytest
from curved_meshes import sector
from samples import CG

import fd_qi
from fd_qi.adaptivity.remeshing import remesh_by

CALLS = {
    "certify": lambda V: fd_qi.certify("x", V, dirichlet=None),
    "adapt": lambda V: fd_qi.adapt("x", V.mesh(), dirichlet=None),
    "QuasiInterpolator": fd_qi.QuasiInterpolator,
    "quasi_interpolate": lambda V: fd_qi.quasi_interpolate("x", V),
    "local_best": lambda V: fd_qi.local_best("x", V),
    "patch_constants": fd_qi.patch_constants,
    "patch meshes": lambda V: fd_qi.patch_constants(V, method="patch_mesh"),
    "sharp_constants": fd_qi.sharp_constants,
    "a_priori": fd_qi.a_priori,
    "worst_case": fd_qi.worst_case,
    "best_constant": fd_qi.best_constant,
    "study": lambda V: fd_qi.study("x", V.mesh(), dirichlet=None),
    "Patch": lambda V: fd_qi.Patch(V, 0),
    "mmg": lambda V: remesh_by(fd.Function(fd.FunctionSpace(V.mesh(), "DG", 0)).assign(1), 1),
    "solve with mmg": lambda V: fd_qi.solve(fd_qi.Diffusion(source=1), V.mesh(), strategy="mmg"),
    "data elsewhere": lambda V: fd_qi.local_best(fd.Function(V), CG(sector(2, 1), 1)),
    "an operator from it": lambda V: fd_qi.QuasiInterpolator(CG(sector(2, 1), 1))(fd.Function(V)),
}


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_a_curved_mesh_is_refused(call):
    with pytest.raises(fd_qi.FdQiError, match="curved.*order=1"):
        call(CG(sector(2, 2), 1))
