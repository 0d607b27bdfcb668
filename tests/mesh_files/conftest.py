import pytest

from fd_qi.mesh_files import read
from fd_qi.mesh_files.formats import vtk


@pytest.fixture
def in_process(monkeypatch):
    """Spare VTK a process for each file. Only for sound files, on which it does not crash."""
    monkeypatch.setattr(vtk, "limit_time", lambda size: None)
    for suffix, reader in {
        ".vtk": vtk.read_legacy,
        ".vtu": vtk.read_vtu,
        ".pvd": vtk.read_pvd,
    }.items():
        monkeypatch.setitem(read._READERS, suffix, reader)
