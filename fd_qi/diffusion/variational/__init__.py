"""Reading the data of a problem, of an output or of a residual off a UFL form.

The steps are:

1. ``integrals`` checks the spaces and the measures, and lists the integrals.
2. ``integrands`` multiplies each out into ``terms``, such as 2 k ∂₀u ∂₁v.
3. ``forms`` adds these up on each of the ``regions`` into which the markers cut the mesh.
   ``sheets`` does so on inner facets.
4. ``samples`` compares the result with the user's integrands, at some points.
5. ``equations`` takes what multiplies ∂ⱼu ∂ᵢv as Aᵢⱼ, and so on, with ``conservative`` for the
   terms u ∂ᵢv and ``conditions`` for the DirichletBCs. ``functionals`` reads linear forms.

A *datum* is what a keyword of ``Diffusion`` takes: a number, a UFL expression, or a dict of them by
marker.
"""
