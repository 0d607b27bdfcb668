"""Writing files whole or not at all, once, from any number of ranks."""

import csv
import io
import json
import os
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

from mpi4py import MPI

from fd_qi.errors import FileError
from fd_qi.runtime.parallel import collective, on_root

# Every stored file carries this. Raising it takes a tested migration for the older files.
FORMAT_VERSION = 1


@contextmanager
def atomic(path: Path, comm: MPI.Comm) -> Iterator[Path]:
    """Yield an empty scratch file that replaces ``path`` if the block finishes. Collective."""
    scratch = path.with_name(f".partial-{path.name}")

    def create() -> None:
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            scratch.write_bytes(b"")
        except OSError as error:
            raise FileError(f"Cannot write {path}: {error.strerror}.") from None

    try:
        on_root(comm, create)
        yield scratch
        comm.barrier()
        on_root(comm, lambda: os.replace(scratch, path))
    finally:
        if comm.rank == 0 and scratch.is_file():
            scratch.unlink()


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
    """Write a table. Its rows are rank 0's, or if ``shared`` those of all ranks in turn."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    if comm.rank == 0:
        writer.writerow([*columns, "format_version"])
    if comm.rank == 0 or shared:
        writer.writerows((*row, FORMAT_VERSION) for row in zip(*columns.values(), strict=True))
    write_shares(path, [text.getvalue().encode()], comm)
