"""The labels of a refined DMPlex: each point takes the values of its origin."""

import numpy as np
from firedrake.petsc import PETSc

from fd_qi.meshes.markers import CELL_LABEL, FACET_LABEL
from fd_qi.refinement.part import Part
from fd_qi.refinement.wrapping import CLASS_LABELS, INTERIOR_LABEL

_MADE_ANEW = {"celltype", "depth", INTERIOR_LABEL, *CLASS_LABELS}


def carry_labels(old: PETSc.DMPlex, new: PETSc.DMPlex, part: Part) -> None:
    """Give the DMPlex of ``part`` every label that the ``old`` one has on any rank."""
    here = {old.getLabelName(number) for number in range(old.getNumLabels())}
    for name in sorted({CELL_LABEL, FACET_LABEL}.union(*part.comm.allgather(here)) - _MADE_ANEW):
        label = (
            old.getLabel(name) if name in here else PETSc.DMLabel().create(name, PETSc.COMM_SELF)
        )
        labelled = np.zeros(old.getChart()[1], bool)
        for members in _strata(label).values():
            labelled[members.indices] = True
        # The edges and faces inside a marked cell have no use for its marker.
        heirs = slice(new.getHeightStratum(0)[1] if name == CELL_LABEL else None)
        points = np.flatnonzero(part.inherited(labelled, heirs))
        new.createLabel(name)
        new.getLabel(name).setDefaultValue(label.getDefaultValue())
        if part.comm.allreduce(len(points)):
            descent = part.descent(points)
            for value, members in _strata(label.distribute(descent)).items():
                new.getLabel(name).setStratumIS(value, members)
            descent.destroy()
    # A marker that was set by hand may lack the edges and the vertices of its facets.
    new.labelComplete(new.getLabel(FACET_LABEL))


def _strata(label: PETSc.DMLabel) -> dict[int, PETSc.IS]:
    values = label.getValueIS().indices.tolist()
    return {value: label.getStratumIS(value) for value in values if label.getStratumSize(value)}
