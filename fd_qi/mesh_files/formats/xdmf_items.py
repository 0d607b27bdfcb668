"""The XML of an XDMF file: its references, and the arrays behind its data items."""

import re
from math import prod
from pathlib import Path
from xml.etree.ElementTree import Element

import h5py
import numpy as np

from fd_qi.mesh_files.formats.cursors import MOST_COMPRESSED, beside, numbers, parse_xml
from fd_qi.mesh_files.formats.raw import Damaged, not_read

PLAINLY = "Write the mesh with plain data items."
_MAX_DEPTH = 16


class Item:
    """An element with its references followed, and the file that it stands in."""

    def __init__(self, element: Element, root: Element, path: Path, depth: int = 0) -> None:
        self.element, self._root, self._path, self._depth = element, root, path, depth
        self.tag = element.tag

    def get(self, *names: str, default: str = "") -> str:
        """Return the first of some attributes that is present."""
        return next(filter(None, map(self.element.get, names)), default)

    def children(self, *tags: str) -> list["Item"]:
        """Return the children with one of ``tags``, or all."""
        found = [
            item for child in self.element for item in self._follow(child, self._depth + 1, tags)
        ]
        return [item for item in found if not tags or item.tag in tags]

    def _follow(self, element: Element, depth: int, tags: tuple[str, ...]) -> list["Item"]:
        if depth > _MAX_DEPTH:
            raise Damaged("its references run in a circle")
        root, path, reference = self._root, self._path, element.get("Reference")
        if element.tag.endswith("XInclude}include"):
            if element.get("href"):
                path = beside(path, element.attrib["href"])
                root = parse_xml(path.read_bytes())
            pointer = re.sub(r"^xpointer\((.*)\)$", r"\1", element.get("xpointer", "").strip())
            targets = _select(root, pointer, element)
        elif reference and (not tags or element.tag in tags):
            pointer = (element.text or "") if reference == "XML" else reference
            targets = _select(root, pointer, element)[:1]
        else:
            return [Item(element, root, path, depth)]
        # A file of tags may cite the geometry of a mesh that stands in another.
        if not targets and "Geometry" not in pointer:
            raise Damaged(f"its reference {pointer.strip()!r} leads nowhere")
        home = Item(root, root, path)
        return [item for target in targets for item in home._follow(target, depth + 1, tags)]

    def array(self) -> np.ndarray:
        """Return the values of a data item, in the shape that it states."""
        if (kind := self.get("ItemType", default="Uniform")).lower() != "uniform":
            raise not_read(f"a data item of the type {kind}", PLAINLY)
        shape, text = [*map(int, self.get("Dimensions").split())], (self.element.text or "").strip()
        storage = self.get("Format", default="XML")
        if storage.upper() not in ("XML", "HDF", "BINARY"):
            raise not_read(f"a data item in the format {storage}", PLAINLY)
        readers = {"XML": self._inline, "HDF": self._in_hdf5, "BINARY": self._binary}
        values = readers[storage.upper()](text, prod(shape))
        if shape and values.size != prod(shape):
            raise Damaged(
                f"a data item in it holds {values.size} numbers, and claims {prod(shape)}"
            )
        return values.reshape(shape or values.shape)

    def _number_type(self) -> str:
        name = self.get("NumberType", "DataType", default="Float").lower()
        return {"int": "i", "char": "i", "uint": "u", "uchar": "u"}.get(name, "f")

    def _inline(self, text: str, _: int) -> np.ndarray:
        values = numbers(text.split())
        whole = self._number_type() != "f" and (values == np.floor(values)).all()
        return np.where(np.abs(values) < 2.0**63, values, -1).astype(np.int64) if whole else values

    def _in_hdf5(self, text: str, _: int) -> np.ndarray:
        selection = re.search(r"\|([\d\s:]*)$", text)
        name, _colon, inside = text[: selection.start() if selection else None].rpartition(":")
        if not name:
            raise Damaged(f"its data item {text[:80]!r} is not of the form FILE:/DATASET")
        path = beside(self._path, name)
        try:
            with h5py.File(path, "r") as file:
                if inside not in file:
                    raise Damaged(f"the file {name} that it refers to has no {inside}")
                if file[inside].size > MOST_COMPRESSED * path.stat().st_size:
                    raise Damaged(f"{inside} in {name} claims more than the file holds")
                return file[inside][_slices(selection[1], file[inside].shape) if selection else ()]
        except OSError:
            raise Damaged(f"the file {name} that it refers to is truncated, or not HDF5") from None

    def _binary(self, text: str, count: int) -> np.ndarray:
        order = ">" if self.get("Endian").lower() == "big" else "<"
        dtype = np.dtype(order + self._number_type() + self.get("Precision", default="4"))
        data = beside(self._path, text).read_bytes()[int(self.get("Seek", default="0")) :]
        return np.frombuffer(data, dtype, min(count, len(data) // dtype.itemsize))


def _slices(selection: str, shape: tuple[int, ...]) -> tuple[slice, ...]:
    """Read START:STRIDE:COUNT:SHAPE, where each part has a number for each axis."""
    parts = [[*map(int, part.split())] for part in selection.split(":")[:3]]
    if [*map(len, parts)] == [len(shape)] * 3 and 0 not in parts[1]:
        slices = [slice(a, a + step * (n - 1) + 1, step) for a, step, n in zip(*parts, strict=True)]
        if all(part.stop <= size for part, size in zip(slices, shape, strict=True)):
            return tuple(slices)
    raise Damaged(f"its selection {selection!r} does not fit an array of the shape {shape}")


def _select(root: Element, pointer: str, origin: Element) -> list[Element]:
    """Return what a pointer leads to, apart from its ``origin``. An empty one is the root."""
    pointer = "".join(pointer.split("\n")).strip()
    if not pointer:
        return [root]
    if steps := re.fullmatch(r"element\(((?:/[1-9]\d*)+)\)", pointer):
        found = [root]  # then the children of each element on the way, counted from 1
        *parents, last = (int(step) - 1 for step in steps[1].split("/")[1:])
        for position in parents:
            found = list(found[position]) if position < len(found) else []
        return found[last : last + 1]
    # meshio asks for several kinds of children at once.
    kinds = re.findall(r"self::(\w+)", pointer)
    pointer = re.sub(r"\[self::[^\]]*\]", "", pointer)
    top = Element("top")
    top.append(root)
    try:
        found = top.findall("." + pointer if pointer.startswith("/") else pointer)
    except SyntaxError:
        raise not_read(f"the reference {pointer!r}", PLAINLY) from None
    found = [element for element in found if element is not origin]
    return [e for e in found if e.tag in kinds] if kinds else found
