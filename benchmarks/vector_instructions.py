"""Counts the packed and the scalar arithmetic instructions in the hot loops, on x86_64."""

import os
import re
import tempfile

with tempfile.TemporaryDirectory() as folder:
    os.environ["NUMBA_CACHE_DIR"] = folder  # Numba cannot show code that it loaded from a cache.
    from common import make_domain, make_form, print_header, print_row
    from dolfinx import fem

    import dolfinx_nonlocal as nl
    from dolfinx_nonlocal.assembly import integrate, stencil
    from dolfinx_nonlocal.bonds import clip_triangles, exact
    from dolfinx_nonlocal.fracture import loop as bond_loop
    from dolfinx_nonlocal.search import locate

    V = fem.functionspace(make_domain("triangle", 4).mesh, ("Lagrange", 1))
    for outer in (None, "exact", "lattice"):
        nl.assemble_matrix(make_form(V, 0.5, nl.Quadrature(outer)))
    vectors = fem.functionspace(V.mesh, ("Lagrange", 1, (2,)))
    nl.DynamicProblem(make_form(vectors, 0.5), density=1)

print_header("Loop", "Packed", "Scalar")
for loop in (
    locate.locate,
    integrate._integrate,
    exact._find_overlaps,
    clip_triangles._node_weights,
    stencil._add_rows,
    bond_loop.sum_bonds,
):
    code = loop.inspect_asm(loop.signatures[0])
    counts = [
        len(re.findall(rf"\bv?(add|sub|mul|div|fn?m\w+|cmp\w*|m(ax|in)){kind}d\b", code))
        for kind in "ps"
    ]
    print_row(loop.__name__, *counts)
