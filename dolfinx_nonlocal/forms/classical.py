"""The classical limit of an operator, as a UFL form."""

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh


def classical_form(
    V: fem.FunctionSpace,
    axes: np.ndarray,
    weight: fem.Function,
    is_elastic: bool,
    volumetric: fem.Constant | float = 0.0,
) -> ufl.Form:
    """The limit δ → 0 of diffusion, or of bond-based peridynamics with κ = 1.

    Args:
        axes: Those of the mesh's coordinates that vary.
        weight: A factor for each cell.
        volumetric: λ - μ.
    """
    dim = len(axes)
    du, dv = (gradient(w, axes) for w in (ufl.TrialFunction(V), ufl.TestFunction(V)))
    if not is_elastic:
        return weight * ufl.inner(du, dv) * _measure(V.mesh)
    energy = ufl.tr(du) * ufl.tr(dv) + 2 * ufl.inner(ufl.sym(du), ufl.sym(dv))
    return weight * (energy / (dim + 2) + volumetric * ufl.tr(du) * ufl.tr(dv)) * _measure(V.mesh)


def rank_one_form(V: fem.FunctionSpace, axes: np.ndarray, tensor: fem.Function) -> ufl.Form:
    """∫ (T:∇u) (T:∇v), for a tensor T in each cell."""
    du, dv = (gradient(w, axes) for w in (ufl.TrialFunction(V), ufl.TestFunction(V)))
    return ufl.inner(tensor, du) * ufl.inner(tensor, dv) * _measure(V.mesh)


def gradient(w: ufl.Argument, axes: np.ndarray) -> ufl.core.expr.Expr:
    """A row for each component, with its derivatives along the axes that the mesh spans."""
    components = list(w) if w.ufl_shape else [w]
    return ufl.as_matrix([[part.dx(int(axis)) for axis in axes] for part in components])


def _measure(mesh: Mesh) -> ufl.Measure:
    return ufl.dx(domain=mesh, degree=0 if mesh.ufl_cell().is_simplex else 3)
