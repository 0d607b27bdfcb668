"""Eigenvalues of a diffusion problem, from both sides. docs/eigenvalues.md has the proofs.

Start with enclosure.py, which puts the others together in this order:

    pencil.py          the forms a and b
    shift.py           a + σb in the place of a, where a is nearly singular
    modes.py           approximate eigenpairs
    counting.py        a proof that no eigenvalue is missing, by diffusion/forms/counting.py
    gram.py            a and b between the modes
    residuals.py       the dual norms of the modes' residuals
    lehmann.py         both bounds, from those small matrices
"""
