"""The syntax of Abaqus input files: keyword lines, each with its options and data lines."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from fd_qi.mesh_files.formats.cursors import beside, decode, lines_of, numbers
from fd_qi.mesh_files.formats.raw import Damaged, not_read
from fd_qi.runtime.types import FloatArray

WAY_OUT = "Have Abaqus/CAE import the file and write it anew, which spells the mesh out."
_MAX_INCLUDES = 64

# The keywords that are read, with the options that they may have.
_OPTIONS = {
    "NODE": "NSET SYSTEM INPUT",
    "ELEMENT": "TYPE ELSET INPUT",
    "ELGEN": "ELSET ALLNODES",
    "SYSTEM": "",
    "NSET": "NSET ELSET GENERATE INSTANCE INTERNAL UNSORTED",
    "ELSET": "ELSET GENERATE INSTANCE INTERNAL UNSORTED",
    "SURFACE": "NAME TYPE INTERNAL TRIM PROPERTY FILLETRADIUS MAXRATIO NOOFFSET NOTHICK SCALETHICK",
    "PART": "NAME",
    "INSTANCE": "NAME PART",
    "ASSEMBLY": "NAME",
    **dict.fromkeys(("ENDPART", "ENDINSTANCE", "ENDASSEMBLY", "END"), ""),
}
# A keyword that starts with one of these is harmless, and so is all else within a step. They give
# materials, sections, constraints, contact, loads and output.
_HARMLESS = tuple(
    """
    HEADING PREPRINT RESTART PHYSICALCONSTANTS UNITSYSTEM FILEFORMAT DIAGNOSTICS PRINT OUTPUT FILTER
    MATERIAL ELASTIC PLASTIC DENSITY CONDUCTIVITY SPECIFICHEAT EXPANSION DAMPING HYPER HYPO VISCO
    CREEP DEPVAR USER LATENTHEAT HEATGENERATION INELASTICHEAT JOULEHEAT ELECTRICAL DIELECTRIC
    PIEZOELECTRIC MAGNETIC PERMEABILITY POROUS DIFFUSIVITY SOLUBILITY KAPPA SORPTION ACOUSTIC DAMAGE
    DRUCKER MOHR CAP CLAY CONCRETE CRUSHABLE CYCLIC CASTIRON DEFORMATIONPLASTICITY RATEDEPENDENT
    POTENTIAL SWELLING MOISTURE MULLINS UNIAXIAL BIAXIAL PLANAR VOLUMETRIC SHEAR COMBINEDTEST
    BRITTLE TENSI FAIL EOS TRS ANISOTROPIC ANNEAL NOCOMPRESSION NOTENSION LOWDENSITY SUPERELASTIC
    HYSTERESIS SOLIDSECTION SHELL BEAM MEMBRANE COHESIVE GASKET FRAME SECTION TRANSVERSESHEAR
    HOURGLASS REBAR ORIENTATION TRANSFORM DISTRIBUT NODALTHICKNESS NORMAL MASS NONSTRUCTURALMASS
    ROTARYINERTIA SPRING DASHPOT CONNECTOR FASTENER HEATCAP FLUID BOUNDARY EQUATION MPC TIE COUPLING
    KINEMATIC RIGID EMBEDDEDELEMENT CONSTRAINT RELEASE PRE-TENSION SUBMODEL CONTACT FRICTION GAP
    CLEARANCE SURFACEI SURFACEB SURFACEP SURFACES AMPLITUDE INITIALCONDITIONS TIMEPOINTS FILM RADIAT
    SFILM SRADIATE CLOAD DLOAD DSLOAD CFLUX DFLUX DSFLUX TEMPERATURE FIELD FOUNDATION IMPEDANCE
    INTEGRATEDOUTPUT ENRICHMENT FRACTURE ELEMENTOUTPUT NODEOUTPUT NODEPRINT NODEFILE ELPRINT ELFILE
    STEP ENDSTEP
    """.split()  # noqa: SIM905
)


class Card(NamedTuple):
    """A keyword and its options, in capitals and without blanks, and its data lines."""

    keyword: str
    options: dict[str, str]
    lines: list[str]

    def rows(self) -> list[list[str]]:
        """Return the fields of each line. One that is left blank is an empty string."""
        return [*map(fields, self.lines)]

    def table(self, width: int) -> FloatArray:
        """Return the first ``width`` numbers of each line. A blank or missing one is zero."""
        words = [word or "0" for row in self.rows() for word in (*row, *[""] * width)[:width]]
        return numbers(words).reshape(-1, width)


def fields(line: str) -> list[str]:
    """Split a line at its commas, or failing those at its blanks. Quotes protect both."""
    if '"' in line:
        parts = re.findall(r'((?:"[^"]*"|[^,])*),', line + ",")
    else:
        parts = line.split(",") if "," in line else line.split()
    words = [part.strip().replace('"', "") for part in parts]
    return words[:-1] if words and not words[-1] else words


def _lines(path: Path, opened: list[Path]) -> Iterator[str]:
    """Yield the lines of a file and of those it includes, each keyword line in one piece."""
    opened.append(path)
    if len(opened) > _MAX_INCLUDES:
        raise Damaged(f"it includes more than {_MAX_INCLUDES} files, or itself")
    lines = [
        line for line in lines_of(decode(path.read_bytes())) if not line.startswith(("**", "#"))
    ]
    lines.reverse()
    while lines:
        line = lines.pop()
        if not line.startswith("*"):
            yield line
            continue
        while line.endswith(",") and lines and lines[-1][0].isalpha():
            line += lines.pop()
        keyword, options, _ = _card(line)
        if keyword != "INCLUDE":
            yield line
        if keyword in ("INCLUDE", "NODE", "ELEMENT") and "INPUT" in options:
            yield from _lines(beside(path, options["INPUT"]), opened)


def _plain(word: str) -> str:
    return "".join(word.upper().split())


def _card(line: str) -> Card:
    keyword, *settings = fields(line[1:] + ",") or [""]
    pairs = [setting.partition("=") for setting in settings if setting]
    options = {_plain(key): value.strip() for key, _, value in pairs}
    return Card(_plain(keyword), options, [])


def cards_of(path: Path) -> list[Card]:
    """Return all cards, or refuse one that is neither read nor harmless."""
    cards, in_step = [Card("", {}, [])], False
    for line in _lines(path, []):
        if not line.startswith("*"):
            cards[-1].lines.append(line)
            continue
        cards.append(card := _card(line))
        spelled = line.partition(",")[0].strip()[:40]
        if card.keyword in _OPTIONS:
            for option in (setting.partition("=")[0].strip() for setting in fields(line + ",")[1:]):
                if option and _plain(option) not in _OPTIONS[card.keyword].split():
                    raise not_read(f"the option {option} of {spelled}", WAY_OUT)
        elif not in_step and not card.keyword.startswith(_HARMLESS):
            raise not_read(f"the keyword {spelled}", WAY_OUT)
        in_step = card.keyword == "STEP" or (in_step and card.keyword != "ENDSTEP")
    return cards
