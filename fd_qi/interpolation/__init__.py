"""The paper of T. Chaumont-Frelet and M. Vohralík: the operator J, its constants, its bounds.

The paper is "A quasi-interpolation operator yielding fully computable error bounds". It takes the
best approximation πu of u on each cell, makes that continuous by a small problem on each vertex
patch, and bounds what this costs by the largest eigenvalue of another.

=======  ===================================  ==================================================
section  symbol                               file
=======  ===================================  ==================================================
3.2      πu, the local-best approximation     operator/local_best.py
4.1      s_h^a, the local potential           ../patches/kernels/potential.c
4.2      r_h^a, the local flux                ../patches/energies.py, ../patches/kernels/jumps.c
4.3      λ_a, by an eigenvalue problem        constants/table.py, ../patches/kernels/constants.c
4.4      ρ_a, the shape of a patch            constants/table.py
4.5      e_K by the H^{1+s} seminorm of u     constants/estimates.py, constants/a_priori.py
4.6      Ju = Σ_a s_h^a(πu)                   operator/interpolator.py
4.7      c_K and c_Ω                          constants/paper.py
4.7–4.8  the H¹ and the L² error estimate     constants/weights.py, bounds/approximation.py
6        the numerical examples               ../studies/cases.py, ../studies/convergence.py
=======  ===================================  ==================================================

The kernels solve many patches at once. ../patches/patch_mesh.py does sections 4.1 to 4.3 for one
patch, with the paper's own matrices D, R, K and M, and is the one to read beside the paper.

These go beyond the paper, and docs/sharp.md has their proofs: constants/sharp.py (κ_a in the place
of ρ_a λ_a), constants/optimal.py (one eigenvalue problem on the whole mesh), and
bounds/worst_case.py and bounds/best.py (how small any constant can be).
"""
