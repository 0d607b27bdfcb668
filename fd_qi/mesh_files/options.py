"""The options of ``read_mesh``, and the kinds of file that each goes with."""

import math
from collections.abc import Iterable, Mapping
from numbers import Integral, Real
from os import PathLike
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fd_qi.errors import OptionError, keyword
from fd_qi.meshes.checks import MAX_ORDER

Paths = str | PathLike | Iterable[str | PathLike]


class Options(NamedTuple):
    """The arguments of ``read_mesh`` that bear on the mesh, as plain values."""

    merge: bool
    tags: list[Path]
    split: bool
    order: int | None
    size: float | None

    def check_kind(self, is_checkpoint: bool, is_geometry: bool) -> None:
        """Refuse the options that would be ignored for this kind of file."""
        if is_checkpoint and (self.merge or self.tags or self.split):
            raise OptionError(
                f"A checkpoint is read as it is. Leave out {keyword('merge=True')} and "
                f"{keyword('tags=')}, and also {keyword('split=True')}."
            )
        if self.size is not None and not is_geometry:
            raise OptionError(
                f"This file has its cells already. Leave out {keyword('size=')}, which goes with a "
                "geometry in a .geo, .step or .brep file."
            )


def checked_options(
    merge: bool, tags: Paths | None, split: bool, order: int | None, size: float | None
) -> Options:
    """Return the options in normal form, or raise an OptionError."""
    if not isinstance(split, bool | np.bool_):
        raise OptionError(f"{keyword('split=')} must be True or False, not {split!r}.")
    highest = MAX_ORDER[2]
    is_whole = isinstance(order, Integral) and not isinstance(order, bool)
    if order is not None and not (is_whole and 1 <= order <= highest):
        raise OptionError(
            f"{keyword('order=')} must be a whole number from 1 to {highest} in 2D, and to "
            f"{MAX_ORDER[3]} in 3D, not {order!r}."
        )
    is_number = isinstance(size, Real) and not isinstance(size, bool)
    if size is not None and not (is_number and 0 < size < math.inf):
        raise OptionError(f"{keyword('size=')} must be a positive length, not {size!r}.")
    return Options(
        bool(merge), _paths(tags), bool(split), order and int(order), size and float(size)
    )


def _paths(tags: Paths | None) -> list[Path]:
    if tags is None:
        return []
    listed = [*tags] if isinstance(tags, Iterable) and not isinstance(tags, str) else [tags]
    if isinstance(tags, Mapping) or not all(isinstance(tag, str | PathLike) for tag in listed):
        raise OptionError(
            f"{keyword('tags=')} takes the path of a file with markers, or a list of such paths, "
            f"and not {tags!r:.80}."
        )
    return [*map(Path, listed)]
