"""Opening a .geo, STEP or BREP file in Gmsh, so that all of it is read or it is refused."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from fd_qi.errors import FileError
from fd_qi.mesh_files.formats.cursors import decode
from fd_qi.mesh_files.formats.gmsh_model import Model
from fd_qi.mesh_files.formats.raw import Damaged


@contextmanager
def opened(path: Path) -> Iterator[tuple[Any, Model]]:
    """Yield the module ``gmsh`` with the file loaded, and the geometry that it then holds."""
    with _session() as gmsh, _as_gmsh_needs_it(path) as plain:
        yield gmsh, _load(gmsh, plain)


@contextmanager
def _session() -> Iterator[Any]:
    """Start Gmsh with none of the user's settings, and turn its errors into refusals."""
    try:
        import gmsh
    except (ImportError, OSError) as error:
        raise FileError(
            f"A geometry is meshed by the package gmsh, which cannot be loaded ({error}). Install "
            "it, as with: pip install gmsh. Or mesh the geometry elsewhere, and read the mesh."
        ) from None
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        yield gmsh
    except Exception as error:
        if type(error) is not Exception:  # Gmsh raises this very class
            raise
        raise Damaged(f"Gmsh reports: {' '.join(str(error).split())[:300]}") from None
    finally:
        gmsh.finalize()


@contextmanager
def _as_gmsh_needs_it(path: Path) -> Iterator[Path]:
    """Yield the file, or a copy of one that Gmsh would misread, among links to its neighbours.

    Gmsh takes a file with an extension in capitals for a script. In a script it takes no byte-order
    mark, and of a last line with no line end it runs one command alone. What an included file has
    on such a line runs only if the including one goes on.
    """
    name, data = path.stem + path.suffix.lower(), path.read_bytes()
    is_plain = name == path.name
    if name.endswith(".geo"):
        text = decode(data)
        is_plain &= text.encode() == data.replace(b"\r\n", b"\n")
        is_plain &= not re.search(r"[;}]\s*[A-Za-z]|Include|Merge", text.rpartition("\n")[2])
        data = text.encode() + b"\n"
    elif name.endswith((".step", ".stp")) and b"END-ISO-10303-21" not in data:
        raise Damaged("it is truncated, or no STEP file: it lacks the last line END-ISO-10303-21")
    if is_plain:
        yield path
        return
    with TemporaryDirectory() as folder:
        home = path.absolute().parent.resolve()
        (copy := Path(folder, *home.parts[1:], name)).parent.mkdir(parents=True, exist_ok=True)
        copy.write_bytes(data)
        # The folders above are linked too, since a script may include "../other.geo".
        for original, mirror in zip([home, *home.parents], copy.parents, strict=False):
            with suppress(PermissionError):
                for other in original.iterdir():
                    if not (mirror / other.name).exists():
                        (mirror / other.name).symlink_to(other)
        yield copy


def _load(gmsh: Any, path: Path) -> Model:
    """Run a script or import a CAD file, whose touching parts are then joined."""
    try:
        name = os.fsencode(path.absolute()).decode()
    except UnicodeError:
        raise Damaged("Gmsh needs a path that is valid UTF-8. Rename it") from None
    # A script that goes on after an error would report what follows from it.
    gmsh.logger.start()
    try:
        gmsh.merge(name)
    finally:
        log = [line.replace(os.path.dirname(name) + os.sep, "") for line in gmsh.logger.get()]
        gmsh.logger.stop()
        if error := next((line for line in log if line.startswith("Error")), None):
            raise Exception(error.removeprefix("Error:"))
    dim = gmsh.model.getDimension()
    if dim < 1:
        raise Damaged("Gmsh finds no curve, surface or solid in it")
    # Gmsh goes on where a script cites an entity that does not exist, as in a physical group.
    unknown = [line for line in log if re.match(r"Warning.*\bunknown\b", line, re.IGNORECASE)]
    notes = [
        f"Gmsh reports: {line.removeprefix('Warning:').strip()}. Check the numbers in the script, "
        "and the markers."
        for line in unknown[:1]
    ]
    if path.suffix.lower() != ".geo" and (count := len(gmsh.model.getEntities(dim))) > 1:
        # The parts of an assembly each have their own copy of a face at which they touch.
        gmsh.model.occ.removeAllDuplicates()
        gmsh.model.occ.synchronize()
        if (pieces := len(gmsh.model.getEntities(dim))) != count:
            notes.append(
                f"Its {count} parts overlap, and are cut into {pieces}. Check the markers."
            )
    return Model(gmsh, notes)
