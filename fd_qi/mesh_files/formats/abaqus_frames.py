"""The coordinate systems of Abaqus input files."""

import numpy as np
from scipy.special import cosdg, sindg

from fd_qi.mesh_files.formats.abaqus_cards import WAY_OUT, Card
from fd_qi.mesh_files.formats.raw import Damaged, not_read
from fd_qi.runtime.types import FloatArray


def _unit(vector: FloatArray, keyword: str) -> FloatArray:
    if not np.linalg.norm(vector) > 0:
        raise Damaged(f"the points of a *{keyword} in it define no axis")
    return vector / np.linalg.norm(vector)


def rectangular(points: FloatArray, system: str) -> FloatArray:
    """Convert nodes that are given in the ``system`` R, C for cylindrical or S for spherical."""
    radius, angle, third = points.T
    if system.upper() == "R":
        return points
    if system.upper() not in ("C", "S"):
        raise not_read(f"nodes in the system {system}", WAY_OUT)
    if system.upper() == "S":
        radius, third = radius * cosdg(third), radius * sindg(third)
    return np.column_stack([radius * cosdg(angle), radius * sindg(angle), third])


def in_system(points: FloatArray, system: Card | None) -> FloatArray:
    """Apply a *System: an origin, perhaps a point on the x-axis, and one in the xy-plane."""
    if system is None or not system.lines:
        return points
    rows = system.table(6)
    origin, along = rows[0, :3], rows[0, 3:] - rows[0, :3]
    if len(system.rows()[0]) <= 3:
        return points + origin
    if len(rows) == 1:
        x, z = _unit(along * [1, 1, 0], "System"), np.array([0.0, 0, 1])
    else:
        x, z = _unit(along, "System"), _unit(np.cross(along, rows[1, :3] - origin), "System")
    return origin + points @ np.array([x, np.cross(z, x), z])


def placed(points: FloatArray, instance: Card | None) -> FloatArray:
    """Apply an *Instance: a translation, then a rotation about the axis through two points."""
    if instance is None or not instance.lines:
        return points
    rows = instance.table(7)
    if len(rows) > 2 or len(instance.rows()[0]) > 3:
        raise Damaged("an *Instance in it has other data than a translation and a rotation")
    points = points + rows[0, :3]
    if len(rows) == 1 or rows[1, 6] == 0:
        return points
    pivot, angle = rows[1, :3], rows[1, 6]
    axis, arms = _unit(rows[1, 3:6] - pivot, "Instance"), points - pivot
    fixed = np.outer(arms @ axis, axis)
    return pivot + fixed + cosdg(angle) * (arms - fixed) + sindg(angle) * np.cross(axis, arms)
