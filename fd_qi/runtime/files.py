"""Writing files whole or not at all, once, from any number of ranks."""

import csv
import errno
import io
import json
import os
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory

from mpi4py import MPI

from fd_qi.errors import FileError, OptionError, keyword
from fd_qi.runtime.parallel import collective, on_root

# Every stored file carries this. It rises when an older fd_qi would misread a file, and that takes
# a tested migration for the older files. A further entry, which older readers pass over, does not.
FORMAT_VERSION = 1

# How the start of a PNG, JSON or VTU file of ours shows its format version.
_STAMP = re.compile(rb'fd_qi, format version|^{\s*"format_version"|"fd_qi_format_version"')
# Where a spreadsheet would see a formula. Some take a semicolon or a tab for the end of a cell.
_FORMULA = re.compile(r'(^|[;\t\r\n])(?=[\s"]*[-+=@])')


def as_folder(name: str, folder: object) -> Path:
    """Return the argument called ``name`` as a path, or raise an OptionError."""
    if not isinstance(folder, str | os.PathLike) or "\0" in os.fsdecode(folder):
        raise OptionError(f"{keyword(f'{name}={folder!r}')} must be the path of a folder.")
    return Path(os.fsdecode(folder))


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn the system's refusal to write into a FileError that names ``path``."""
    try:
        yield
    except OSError as error:
        raise FileError(f"Cannot write {path}: {error.strerror or error}.") from None


@contextmanager
def atomic(path: Path, comm: MPI.Comm, room: int = 0) -> Iterator[Path]:
    """Yield an empty scratch file that replaces ``path`` if the block finishes. Collective.

    Rank 0's path holds for all. The block does not begin unless the disk has ``room`` bytes for the
    file, which is for libraries that cannot recover from a failed write.
    """
    path = comm.bcast(path)
    scratch = path.with_name(f".partial-{path.name}")

    def create() -> None:
        path.parent.mkdir(parents=True, exist_ok=True)
        with scratch.open("wb") as file:
            if room and hasattr(os, "posix_fallocate"):
                _reserve(file.fileno(), room)
                file.truncate(0)

    try:
        with writing(path):
            on_root(comm, create)
            yield scratch
            comm.barrier()
            on_root(comm, lambda: os.replace(scratch, path))
    finally:
        if comm.rank == 0:
            with suppress(OSError):
                scratch.unlink()


def _reserve(descriptor: int, room: int) -> None:
    try:
        os.posix_fallocate(descriptor, 0, room)
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):  # else it cannot reserve
            raise


def is_ours(path: Path) -> bool:
    """Tell whether ``path`` is a picture, a JSON record or a VTU file that fd_qi has written."""
    try:
        with path.open("rb") as file:
            return bool(_STAMP.search(file.read(512)))
    except OSError:
        return False


@contextmanager
def plain_name(path: Path) -> Iterator[str]:
    """Yield a name for a file that C libraries take literally.

    PETSc expands ${...}, MPI reads a colon as the end of a prefix, and both need valid text.
    """
    if re.fullmatch(r"[\w ./+-]{1,250}", str(path), re.ASCII):
        yield str(path)
        return
    with TemporaryDirectory() as folder:
        link = Path(folder, "file" + re.sub(r"[^\w.]", "", path.suffix, flags=re.ASCII))
        link.symlink_to(path.absolute())
        yield str(link)


def write_shares(path: Path, shares: Iterable[bytes], comm: MPI.Comm) -> None:
    """Write a file in rounds. In each, every rank's share follows that of the rank before."""
    with atomic(path, comm) as scratch:
        start = 0
        for share in shares:
            sizes = comm.allgather(len(share))
            with collective(comm), scratch.open("r+b") as file:
                file.seek(start + sum(sizes[: comm.rank]))
                file.write(share)
            start += sum(sizes)


def write_json(path: Path, record: Mapping[str, object], comm: MPI.Comm) -> None:
    """Write rank 0's ``record``, with the format version."""
    text = json.dumps({"format_version": FORMAT_VERSION, **record}, indent=2) + "\n"
    write_shares(path, [text.encode() if comm.rank == 0 else b""], comm)


def write_csv(path: Path, columns: Mapping[str, Iterable], comm: MPI.Comm, shared: bool) -> None:
    """Write a table. Its rows are rank 0's, or if ``shared`` those of all ranks in turn.

    Text that a spreadsheet would take for a formula gets an apostrophe before it.
    """
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    if comm.rank == 0:
        writer.writerow([*map(_as_text, columns), "format_version"])
    if comm.rank == 0 or shared:
        cells = (map(_as_text, column) for column in columns.values())
        writer.writerows((*row, FORMAT_VERSION) for row in zip(*cells, strict=True))
    write_shares(path, [text.getvalue().encode(errors="backslashreplace")], comm)


def _as_text(cell: object) -> object:
    return _FORMULA.sub(r"\1'", cell) if isinstance(cell, str) else cell
