import gmsh
import pytest

from fd_qi.mesh_files import read
from fd_qi.mesh_files.formats import vtk


@pytest.fixture
def in_process(monkeypatch):
    """Spare VTK and Gmsh a process for each file. Only for those on which they do not crash."""
    monkeypatch.setattr(vtk, "limit_time", lambda size: None)
    monkeypatch.setattr(read, "isolated", lambda reader, library: reader)
    for suffix, reader in {
        ".vtk": vtk.read_legacy,
        ".vtu": vtk.read_vtu,
        ".pvd": vtk.read_pvd,
    }.items():
        monkeypatch.setitem(read._READERS, suffix, reader)


@pytest.fixture
def export(tmp_path):
    """Let Gmsh mesh a script with some options, and write files. Return their paths."""

    def write(script, *names, **options):
        (tmp_path / "script.geo").write_text(f'SetFactory("OpenCASCADE");\n{script}\n')
        gmsh.initialize(readConfigFiles=False, interruptible=False)
        try:
            gmsh.option.setNumber("General.Terminal", 0)
            gmsh.open(str(tmp_path / "script.geo"))
            for option, value in options.items():
                gmsh.option.setNumber(f"Mesh.{option}", value)
            gmsh.model.mesh.generate(3)
            for name in names:
                gmsh.write(str(tmp_path / name))
        finally:
            gmsh.finalize()
        return [tmp_path / name for name in names]

    return write
