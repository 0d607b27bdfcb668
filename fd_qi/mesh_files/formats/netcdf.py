"""The variables of a NetCDF file. NetCDF-4 is HDF5. Of the classic formats, SciPy lacks CDF-5."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from math import prod
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from fd_qi.mesh_files.formats.cursors import MOST_COMPRESSED, TRUNCATED, Cursor, decode
from fd_qi.mesh_files.formats.raw import Damaged

_TYPES = dict(enumerate(("i1", "S1", "i2", "i4", "f4", "f8", "u1", "u2", "u4", "i8", "u8"), 1))
# The types of a count and of an offset, in each classic format.
_CLASSIC = {b"CDF\1": ("u4", "u4"), b"CDF\2": ("u4", "i8"), b"CDF\5": ("i8", "i8")}


class Variables:
    """The named ``arrays`` of an open file of ``size`` bytes, and the ``attributes`` of each."""

    def __init__(self, arrays: Mapping[str, Any], attributes: Mapping[str, Any], size: int) -> None:
        self._arrays, self._attributes, self._size = arrays, attributes, size

    def __iter__(self) -> Iterator[str]:
        return iter(self._arrays)

    def __contains__(self, name: str) -> bool:
        return name in self._arrays

    def __getitem__(self, name: str) -> np.ndarray:
        if name not in self:
            raise Damaged(f"it has no variable {name}")
        if prod(self._arrays[name].shape) > MOST_COMPRESSED * self._size:
            raise Damaged(TRUNCATED)
        return self._arrays[name][:]

    def attribute(self, name: str, key: str) -> str:
        """Return an attribute of a variable that is text."""
        value = self._attributes[name][key]
        return value if isinstance(value, str) else _text(value)

    def strings(self, name: str) -> list[str]:
        """Return the rows of an array of characters, if there is one."""
        return [_text(row.tobytes()) for row in self[name]] if name in self else []


def _text(data: bytes) -> str:
    return decode(data.partition(b"\0")[0]).strip()


@contextmanager
def opened(path: Path) -> Iterator[Variables]:
    """Open a file in any format."""
    if not h5py.is_hdf5(path):
        yield _classic(path.read_bytes())
        return
    try:
        file = h5py.File(path, "r")
    except OSError:
        raise Damaged(TRUNCATED) from None
    with file:
        yield Variables(file, {name: file[name].attrs for name in file}, path.stat().st_size)


def _classic(data: bytes) -> Variables:
    """Return the variables that do not vary in time."""
    if data[:4] not in _CLASSIC:
        raise Damaged("it does not start as a NetCDF file does")
    (count, offset), cursor = _CLASSIC[data[:4]], Cursor(data, ">")

    def entries() -> range:
        cursor.one()  # what kind of list follows
        return range(cursor.one(count))

    def padded(width: int = 1) -> bytes:
        size, start = width * cursor.one(count), cursor.position
        cursor.read(size + -size % 4, "u1")
        return data[start : start + size]

    def attributes() -> dict[str, bytes]:
        return {_text(padded()): padded(np.dtype(_TYPES[cursor.one()]).itemsize) for _ in entries()}

    cursor.position = 4
    cursor.one(count)  # the time steps
    lengths = [(padded(), cursor.one(count))[1] for _ in entries()]
    attributes()
    arrays, described = {}, {}
    for _ in entries():
        name = _text(padded())
        shape = [lengths[axis] for axis in cursor.read(cursor.one(count), count)]
        described[name], dtype = attributes(), np.dtype(">" + _TYPES[cursor.one()])
        _size, start = cursor.one(count), cursor.one(offset)
        if all(shape):  # the axis of time has the length 0
            if not 0 <= start <= len(data) - prod(shape) * dtype.itemsize:
                raise Damaged(TRUNCATED)
            arrays[name] = np.frombuffer(data, dtype, prod(shape), start).reshape(shape)
    return Variables(arrays, described, len(data))
