"""Heat conduction benchmarks from public standards, as plain data. Lengths are in metres."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

Box = Sequence[tuple[float, float]]  # the two ends along each axis


class Material(NamedTuple):
    """A conductivity in W/(m K), and the boxes that it fills."""

    conductivity: float
    boxes: Sequence[Box]


class Face(NamedTuple):
    """The boundary within a ``box``, held at a ``temperature`` through a surface ``resistance``."""

    box: Box
    temperature: float
    resistance: float = 0.0


@dataclass(frozen=True, eq=False)
class Standard:
    """A body with no source, insulated except on its ``faces``, and the values to reproduce.

    Attributes
    ----------
    lines
        The coordinates of the first mesh's grid, along each axis.
    materials
        A later one takes the place of an earlier one.
    tolerance
        A width of the intervals that is enough to compare them with the published values.
    flows, temperatures
        For each name, the face or the point, and the value as it is published.
    """

    lines: Sequence[Sequence[float]]
    materials: Mapping[str, Material]
    faces: Mapping[str, Face]
    tolerance: float
    flows: Mapping[str, tuple[str, str]] = field(default_factory=dict)
    temperatures: Mapping[str, tuple[Sequence[float], str]] = field(default_factory=dict)


ISO_10211_2 = Standard(
    lines=(
        (0, 0.0015, 0.005, 0.01, 0.015, 0.025, 0.045, 0.08)
        + (0.14, 0.23, 0.33, 0.42, 0.465, 0.485, 0.494, 0.5),
        (0, 0.0015, 0.008, 0.018, 0.028, 0.035, 0.0365, 0.0415, 0.0475),
    ),
    materials={
        "insulation": Material(0.029, [((0, 0.5), (0, 0.0475))]),
        "concrete": Material(1.15, [((0, 0.5), (0.0415, 0.0475))]),
        "wood": Material(0.12, [((0, 0.015), (0.0365, 0.0415))]),
        "aluminium": Material(
            230,
            [((0, 0.5), (0, 0.0015)), ((0, 0.0015), (0, 0.0365)), ((0, 0.015), (0.035, 0.0365))],
        ),
    },
    faces={
        "inside": Face(((0, 0.5), (0, 0)), temperature=20, resistance=0.11),
        "outside": Face(((0, 0.5), (0.0475, 0.0475)), temperature=0, resistance=0.06),
    },
    tolerance=0.05,
    flows={"flow": ("outside", "9.5")},
    temperatures={
        "A": ((0, 0.0475), "7.1"),
        "B": ((0.5, 0.0475), "0.8"),
        "C": ((0, 0.0415), "7.9"),
        "D": ((0.015, 0.0415), "6.3"),
        "E": ((0.5, 0.0415), "0.8"),
        "F": ((0, 0.0365), "16.4"),
        "G": ((0.015, 0.0365), "16.3"),
        "H": ((0, 0), "16.8"),
        "I": ((0.5, 0), "18.3"),
    },
)

ISO_10211_4 = Standard(
    lines=(
        (0, 0.3, 0.45, 0.55, 0.7, 1),
        (0, 0.1, 0.2, 0.4, 0.6),
        (0, 0.35, 0.475, 0.525, 0.65, 1),
    ),
    materials={
        "insulation": Material(0.1, [((0, 1), (0, 0.2), (0, 1))]),
        "iron": Material(50, [((0.45, 0.55), (0, 0.6), (0.475, 0.525))]),
    },
    faces={
        "inside": Face(((0, 1), (0.2, 0.6), (0, 1)), temperature=1, resistance=0.1),
        "outside": Face(((0, 1), (0, 0), (0, 1)), temperature=0, resistance=0.1),
    },
    tolerance=0.005,
    flows={"flow": ("outside", "0.540")},
)

NAFEMS_T4 = Standard(
    lines=((0, 0.2, 0.4, 0.6), (0, 0.2, 0.4, 0.6, 0.8, 1)),
    materials={"plate": Material(52, [((0, 0.6), (0, 1))])},
    faces={
        "bottom": Face(((0, 0.6), (0, 0)), temperature=100),
        "right": Face(((0.6, 0.6), (0, 1)), temperature=0, resistance=1 / 750),
        "top": Face(((0, 0.6), (1, 1)), temperature=0, resistance=1 / 750),
    },
    tolerance=0.01,
    temperatures={"E": ((0.6, 0.2), "18.3")},
)

# In the radius and the turn. No standard gives this one: its flow follows from the resistances in
# series, 1 / (2π r h) for each surface and ln(r₂ / r₁) / (2π k) for each layer.
PIPE = Standard(
    lines=((0.05, 0.055, 0.075, 0.1), [turn / 16 for turn in range(17)]),
    materials={
        "wool": Material(0.04, [((0.055, 0.1), (0, 1))]),
        "steel": Material(50, [((0.05, 0.055), (0, 1))]),
    },
    faces={
        "bore": Face(((0.05, 0.05), (0, 1)), temperature=150, resistance=1 / 1000),
        "skin": Face(((0.1, 0.1), (0, 1)), temperature=20, resistance=1 / 10),
    },
    tolerance=1e-3,
    flows={"flow": ("skin", "51.154")},
)
