"""The measure γ(y - x) dy dx of UFL."""

import math
from typing import Any, Literal, NoReturn

import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from numpy.typing import ArrayLike

from ..kernels import Kernel, UnitKernel
from ..quadrature import Quadrature
from ..runtime.checks import is_integer
from .bond_integrals import BOND, MeasureRules
from .operators import checked_settings, suited_to
from .plan import require_kernel


class BondMeasure(ufl.Measure):
    """A UFL measure for γ(y - x) dy dx, over the pairs of points in a body.

    In its integrands `f("-")` is f(x) and `f("+")` is f(y), so `ufl.jump(f)` is f(y) - f(x).

    Args:
        mesh: The mesh.
        kernel: The kernel γ. With none the measure is plain dy dx, over all pairs of points.
        moment: With 2, γ is normalised by ∫ γ z_i z_j dz = δ_ij, and with 0 by ∫ γ dz = 1.
        quadrature: How to integrate. By default it is chosen for each integrand, to converge on its
            elements and to resolve any power, mask or narrow factor in it.
        boundary: With "cut", a bond counts only if it crosses no outer facet. "zero" adds the pairs
            with one end outside the body, where every function is 0.
        cells: The body, as local cell indices. By default it is the whole mesh.
        free_boundary: Says that balls are meant to leave the mesh, which silences `CollarWarning`.
    """

    def __init__(
        self,
        mesh: Mesh,
        kernel: Kernel | None = None,
        *,
        moment: Literal[0, 2] = 2,
        quadrature: Quadrature | None = None,
        boundary: Literal["cut", "zero"] | None = None,
        cells: ArrayLike | None = None,
        free_boundary: bool = False,
    ):
        kernel = UnitKernel(math.inf) if kernel is None else kernel
        _check(mesh, kernel, moment, quadrature, boundary)
        is_product = not moment or isinstance(kernel, UnitKernel)
        require_kernel(kernel, mesh, is_product)
        V = fem.functionspace(mesh, ("Lagrange", 1))
        operator = "convolution" if is_product else "diffusion"
        settings = checked_settings(V, operator, None, quadrature, False, boundary, cells)[1]
        # No constraint is known here that could take care of dofs which a lattice misses.
        settings = suited_to(kernel, settings._replace(is_general=True, free_boundary=True))
        expects_collar = not (is_product or free_boundary or boundary or kernel.is_infinite)
        rules = MeasureRules(V, kernel, settings, expects_collar)
        super().__init__(BOND, domain=mesh, subdomain_data=rules)

    @property
    def rule(self) -> Quadrature:
        """The rule for the continuous space of degree 1. `Form.rules` has that of each integral."""
        return self.subdomain_data().usual.rule.shown

    def __call__(self, *arguments: Any, **keywords: Any) -> NoReturn:
        """Raises, since a measure's choices are made when it is created."""
        raise TypeError(
            "A BondMeasure takes no subdomain or degree. Make another with cells=, or with "
            "quadrature=Quadrature(outer=degree)."
        )


def _check(mesh: Mesh, kernel: Kernel, moment: Any, quadrature: Any, boundary: Any) -> None:
    if not (isinstance(mesh, Mesh) and isinstance(kernel, Kernel)):
        raise TypeError(
            "The first two arguments must be a mesh and a kernel such as ConstantKernel(horizon), "
            f"not {type(mesh).__name__} and {type(kernel).__name__}."
        )
    if not (is_integer(moment, 0) and moment in (0, 2)):
        raise ValueError(f"moment must be 2, as for diffusion, or 0, not {moment!r}.")
    if not (boundary is None or (isinstance(boundary, str) and boundary in ("cut", "zero"))):
        raise ValueError(
            f"A BondMeasure's boundary must be None, 'cut' or 'zero', not {boundary!r}. An "
            "integrand of your own has no known local limit, so mesh a collar."
        )
    if getattr(quadrature, "outer", None) == "fft":
        raise ValueError(
            "outer='fft' is for diffusion and convolution. Use a Gauss degree or 'lattice'."
        )
