"""The nonlocal operators: diffusion and bond-based peridynamics."""

from typing import Any, Literal

import basix
import numpy as np
import ufl
from dolfinx import fem

from ..kernels import Kernel
from ..quadrature import Quadrature
from ..runtime.checks import positive
from ..runtime.parallel import collective
from .sums import Factor, Form, is_scalar, scalar_value
from .terms import NonlocalTerm


def diffusion(
    V: fem.FunctionSpace,
    kernel: Kernel,
    *,
    coefficient: Any = None,
    quadrature: Quadrature | None = None,
    free_boundary: bool = False,
) -> Form:
    """The form ∫∫ k(x, y) γ(y - x) [u(y) - u(x)] [v(y) - v(x)] dy dx over the whole mesh.

    Args:
        V: A scalar ("Lagrange", 1) or ("DG", 1) space.
        kernel: The kernel γ.
        coefficient: k, as a number, a `Constant`, a ("DG", 0) `Function` (a bond takes the
            harmonic mean of its ends), or a symmetric function k(x, y) that Numba can compile.
        quadrature: How to integrate; see `Quadrature`.
        free_boundary: Says that balls are meant to leave the mesh, which silences `CollarWarning`.
    """
    _check_space(V, kernel, vector=False)
    return _form(V, kernel, (), coefficient, quadrature, free_boundary, tensor=False)


def peridynamics(
    V: fem.FunctionSpace,
    kernel: Kernel,
    youngs_modulus: Any,
    *,
    plane: Literal["stress", "strain"] | None = None,
    coefficient: Any = None,
    quadrature: Quadrature | None = None,
    free_boundary: bool = False,
) -> Form:
    """Linear bond-based peridynamics: `diffusion` with the tensor κ γ(z) ẑ⊗ẑ in place of γ.

    As δ → 0 it tends to linear elasticity with this Young's modulus. Poisson's ratio is fixed: 1/3
    in plane stress, and 1/4 in plane strain and 3D. A 2D body has unit thickness, a bar unit area.

    Args:
        V: A ("Lagrange", 1, (d,)) or ("DG", 1, (d,)) space on a mesh of dimension d.
        kernel: The kernel γ, on the Euclidean ball.
        youngs_modulus: A number or a `Constant`.
        plane: "stress" or "strain". Required in 2D, and refused elsewhere.
        coefficient: A factor on each bond's stiffness, as in `diffusion`.
        quadrature: As in `diffusion`.
        free_boundary: As in `diffusion`.
    """
    _check_space(V, kernel, vector=True)
    dim = V.mesh.topology.dim
    if dim == 2 and plane not in ("stress", "strain"):
        raise ValueError(f"In 2D, plane must be 'stress' or 'strain', not {plane!r}.")
    if dim != 2 and plane is not None:
        raise ValueError(f"plane applies in 2D only. Leave it out in {dim}D.")
    if dim > 1 and kernel.norm != 2:
        raise ValueError(
            "Peridynamics needs the Euclidean ball: on any other the material is anisotropic and "
            "has no single Young's modulus. Use a kernel with norm=2."
        )
    if not is_scalar(youngs_modulus):
        raise TypeError(
            "youngs_modulus must be a number or a scalar fem.Constant. "
            "Pass what varies in space as the coefficient."
        )
    with collective(V.mesh.comm):
        positive("youngs_modulus", scalar_value(youngs_modulus))
    shear = 3 / 8 if plane == "stress" else 2 / 5
    factors = (
        Factor((dim + 2) * shear if dim > 1 else 1),
        Factor(youngs_modulus, "youngs_modulus", 0),
    )
    return _form(V, kernel, factors, coefficient, quadrature, free_boundary, tensor=True)


def _check_space(V: fem.FunctionSpace, kernel: Kernel, vector: bool) -> None:
    if not isinstance(V, fem.FunctionSpace) or not isinstance(kernel, Kernel):
        raise TypeError(
            "The first two arguments must be a function space and a kernel such as "
            f"ConstantKernel(horizon), not {type(V).__name__} and {type(kernel).__name__}."
        )
    dim, element = V.mesh.topology.dim, V.ufl_element()
    shapes = [(dim,) if vector else ()] + ([()] if vector and dim == 1 else [])
    if not (_is_lagrange(V, 1) and element.reference_value_shape in shapes) or V.component():
        shape = f", ({dim},)" if vector else ""
        raise ValueError(
            f"The element {element} is not supported. "
            f"{'Peridynamics needs a vector' if vector else 'Diffusion needs a scalar'} space of "
            f"degree 1, ('Lagrange', 1{shape}) or ('DG', 1{shape}), that is no subspace."
        )
    if element.discontinuous and not kernel.is_integrable(dim, power=1):
        raise ValueError(
            "The kernel is too singular for a discontinuous space: from the order s = 1/2 on, a "
            "jump has infinite energy. Use the continuous space ('Lagrange', 1)."
        )


def _is_lagrange(V: fem.FunctionSpace, degree: int) -> bool:
    """Whether V is a Lagrange space whose dofs, for degree 1, are the values at the vertices."""
    element = V.ufl_element()
    if element.is_mixed or element.element_family != basix.ElementFamily.P:
        return False
    vertices = basix.geometry(element.cell_type)
    return element.degree == degree and (
        degree == 0 or np.array_equal(V.element.interpolation_points, vertices)
    )


def _form(
    V: fem.FunctionSpace,
    kernel: Kernel,
    factors: tuple[Factor, ...],
    coefficient: Any,
    quadrature: Quadrature | None,
    free_boundary: bool,
    tensor: bool,
) -> Form:
    quadrature = Quadrature() if quadrature is None else quadrature
    if not isinstance(quadrature, Quadrature):
        raise TypeError(f"quadrature must be a Quadrature, not {quadrature!r}.")
    if isinstance(coefficient, fem.Function):
        space = coefficient.function_space
        if space.mesh is not V.mesh or not _is_lagrange(space, 0) or coefficient.ufl_shape != ():
            raise ValueError(
                "The coefficient is a Function on another space. Interpolate it into the "
                "piecewise-constant scalar space ('DG', 0) on V's mesh."
            )
    elif is_scalar(coefficient):
        factors, coefficient = (*factors, Factor(coefficient, "The coefficient", 0)), None
    elif isinstance(coefficient, ufl.core.expr.Expr) or not (
        coefficient is None or callable(coefficient)
    ):
        raise TypeError(
            "The coefficient must be a number, a scalar Constant, a ('DG', 0) Function or a "
            f"function k(x, y), not {type(coefficient).__name__}."
        )
    elif coefficient is not None and quadrature.outer == "exact":
        raise ValueError(
            "A two-point coefficient k(x, y) cannot be integrated with outer='exact'. "
            "Use a Gauss degree for outer, or a piecewise-constant Function."
        )
    form = Form(
        [(factors, NonlocalTerm(V, kernel, coefficient, quadrature, free_boundary, tensor))]
    )
    form.weights()  # A bad value is reported where it was given.
    return form
