import gc
import weakref

import pytest
from samples import unit_box

import fd_qi
from fd_qi.adaptivity import loop
from fd_qi.runtime.garbage import older_objects_aside


def test_a_run_lets_its_old_meshes_go(monkeypatch):
    monkeypatch.setattr(loop, "_COLLECT_CELLS", 0)
    meshes, alive = [], []

    def note(step, certificate):
        meshes.append(weakref.ref(certificate.indicators.function_space().mesh()))
        alive.append(sum(mesh() is not None for mesh in meshes[1:]))

    fd_qi.adapt("exp(-9*r^2)", unit_box(2, 2), 1, 0, dirichlet=None, max_steps=5, callback=note)
    assert alive == [0, 1, 1, 1, 1]


@pytest.mark.parametrize("frozen", [False, True])
def test_the_collector_is_left_as_it_was(frozen):
    mine = [[]]
    if frozen:
        gc.freeze()
    try:
        with pytest.raises(KeyError), older_objects_aside():
            raise KeyError
        assert any(each is mine for each in gc.get_objects()) != frozen
    finally:
        gc.unfreeze()
