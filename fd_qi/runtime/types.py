"""Type aliases shared by the package."""

from collections.abc import Iterable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

FloatArray: TypeAlias = NDArray[np.float64]
IntArray: TypeAlias = NDArray[np.signedinteger[Any]]
BoolArray: TypeAlias = NDArray[np.bool_]

# "on_boundary", facet markers or group names, or None for no boundary condition.
Dirichlet: TypeAlias = str | int | Iterable[str | int] | None
