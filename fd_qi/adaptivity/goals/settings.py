"""The data of a problem as text, by which a stored run recognizes them."""

import json
from collections.abc import Mapping
from dataclasses import fields
from numbers import Real

import numpy as np

from fd_qi.diffusion.forms.bilinear import Statement
from fd_qi.diffusion.problem import Diffusion


def _plain(datum: object) -> object:
    """Return a datum as JSON can hold it, or raise a TypeError."""
    if isinstance(datum, Mapping):
        return sorted([str(key), _plain(value)] for key, value in datum.items())
    if isinstance(datum, list | tuple | np.ndarray):
        return [*map(_plain, datum)]
    if isinstance(datum, str | Real):
        return datum if isinstance(datum, str) else float(datum)
    raise TypeError


def as_text(datum: object) -> str | None:
    """Return a text by which a stored run can recognize a datum, if it has one."""
    try:
        return json.dumps(_plain(datum))
    except TypeError:
        return None


def data_of(problem: Statement) -> dict[str, object]:
    """Return the data of a problem by name. Its ``dirichlet`` is none: that depends on the mesh."""
    return {f.name: getattr(problem, f.name) for f in fields(Diffusion) if f.name != "dirichlet"}


def as_settings(data: Mapping[str, object]) -> dict[str, object]:
    """Return the text of each datum, or None if it has none."""
    return {name: as_text(datum) for name, datum in data.items()}


def default_settings() -> dict[str, object]:
    """Return the settings of the data that are not given, or that an older release lacked."""
    return as_settings(data_of(Diffusion()))
