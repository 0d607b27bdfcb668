"""Decoding text, and reading numbers without trusting any count that a file claims."""

import codecs
import re
import unicodedata
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
from numpy.typing import DTypeLike, NDArray

from fd_qi.mesh_files.formats.raw import Damaged
from fd_qi.runtime.types import FloatArray, IntArray

# A quoted name is matched first, since it may hold the signs that start a comment.
_COMMENT = re.compile(r'("[^"\n]*")|(?:#|//).*')
_NOT_UTF8 = re.compile("[\udc80-\udcff]")  # such bytes are read as Windows-1252
TRUNCATED = "it is truncated, or a count in it claims more than it holds"
MOST_COMPRESSED = 2000  # entries for each byte


def decode(data: bytes) -> str:
    """Return the text of a file with plain line ends, whatever system saved it."""
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        text = data.decode("utf-16", "replace")
    else:
        text = data.decode("utf-8-sig", "surrogateescape")
        text = _NOT_UTF8.sub(lambda m: bytes([ord(m[0]) % 256]).decode("cp1252", "replace"), text)
    text = text.replace("\r\n", "\n").replace("\r", "\n").replace("\xa0", " ").rstrip("\x1a")
    return unicodedata.normalize("NFC", text)


def without_comments(text: str) -> str:
    """Remove comments that run from # or // to the end of the line."""
    return _COMMENT.sub(lambda match: match[1] or "", text) if re.search("#|//", text) else text


def lines_of(text: str) -> list[str]:
    """Return the lines that hold anything, without the blanks around them."""
    return [stripped for line in text.split("\n") if (stripped := line.strip())]


def numbers(words: list[str]) -> FloatArray:
    """Convert words to doubles. Fortran's exponent letter D is understood."""
    try:
        return np.array(words, dtype=float)
    except ValueError:
        return np.array([_fortran_number(word) for word in words])


def _fortran_number(word: str) -> float:
    try:
        return float(word.replace("D", "e").replace("d", "e"))
    except ValueError:
        raise Damaged(f"it has {word[:30]!r} where a number should be") from None


def integers(values: NDArray) -> IntArray:
    """Convert values that must be whole numbers."""
    if values.dtype.kind == "f":
        for value in values[~(np.abs(values) < 2**53) | (values != np.floor(values))][:1]:
            raise Damaged(f"it has {value:g} where a whole number should be")
    return values.astype(np.int64)


def table(lines: list[str], count: int, columns: int) -> FloatArray:
    """Return the first ``columns`` numbers on each of the first ``count`` lines."""
    if not 0 <= count <= len(lines):
        raise Damaged(TRUNCATED)
    words = [word for line in lines[:count] for word in line.split()[:columns]]
    if len(words) != count * columns:
        raise Damaged(f"it is truncated, or a line has fewer than {columns} numbers")
    return numbers(words).reshape(count, columns)


class Cursor:
    """Successive numbers in a text, or in binary data of the given byte ``order``."""

    def __init__(self, data: str | bytes, order: str = "<") -> None:
        self._data = numbers(data.split()) if isinstance(data, str) else data
        self._order, self.position = order, 0

    def read(self, count: int, dtype: DTypeLike) -> NDArray:
        """Read ``count`` numbers, stored as ``dtype`` if binary, into 64-bit numbers."""
        dtype, count = np.dtype(dtype).newbyteorder(">" if self._order == ">" else "<"), int(count)
        size = count * (dtype.itemsize if isinstance(self._data, bytes) else 1)
        if not 0 <= size <= len(self._data) - self.position:
            raise Damaged(TRUNCATED)
        chunk = self._data[self.position : self.position + size]
        self.position += size
        values = np.frombuffer(chunk, dtype) if isinstance(chunk, bytes) else chunk
        return (
            values
            if dtype.names
            else values.astype(float)
            if dtype.kind == "f"
            else integers(values)
        )

    def one(self, dtype: DTypeLike = "i4") -> int:
        """Read one whole number."""
        return int(self.read(1, dtype)[0])

    def rows(self, count: int, *columns: tuple[int, str]) -> list[NDArray]:
        """Read ``count`` rows, and return an array for each group of ``columns`` (width, dtype)."""
        if isinstance(self._data, bytes):
            record = [(f"f{i}", dtype, (width,)) for i, (width, dtype) in enumerate(columns)]
            records = self.read(count, record)
            parts = [records[name] for name, _, _ in record]
        else:
            ends = np.cumsum([width for width, _ in columns])
            parts = np.hsplit(
                self.read(count * int(ends[-1]), float).reshape(-1, ends[-1]), ends[:-1]
            )
        return [
            part.astype(float) if dtype[0] == "f" else integers(part)
            for part, (_, dtype) in zip(parts, columns, strict=True)
        ]

    def rest(self, dtype: DTypeLike) -> NDArray:
        """Read all numbers that are left."""
        size = np.dtype(dtype).itemsize if isinstance(self._data, bytes) else 1
        return self.read((len(self._data) - self.position) // size, dtype)

    def finish(self) -> None:
        """Refuse data beyond the declared counts, which would otherwise be lost in silence."""
        left = self._data[self.position :]
        if len(left.strip() if isinstance(left, bytes) else left):
            raise Damaged("a section of it holds more than its count says")


def parse_xml(data: bytes) -> ElementTree.Element:
    """Return the root of an XML file in any encoding."""
    text = re.sub(r"\A\s*(<\?xml[^>]*\?>)?", "", decode(data))
    if "<!ENTITY" in text:
        raise Damaged("it defines XML entities, which are not read. Write their values in place")
    try:
        return ElementTree.fromstring(text)
    except ElementTree.ParseError as error:
        raise Damaged(f"it is truncated, or not XML ({error})") from None


def beside(path: Path, name: str) -> Path:
    """Return the file that the one at ``path`` refers to by ``name``."""
    for spelling in name, name.replace("\\", "/"):
        if (path.parent / spelling).is_file():
            return path.parent / spelling
    raise Damaged(f"the file {name} that it refers to is missing")
