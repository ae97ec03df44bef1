"""The nonlocal operators: diffusion, peridynamics and convolution."""

import math
from dataclasses import dataclass
from typing import Any, Literal

import basix
import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike

from ..bonds.model import Boundary, Settings
from ..kernels import Kernel
from ..quadrature import Quadrature
from ..runtime.aliases import BondCoefficient, Scalar
from ..runtime.checks import positive
from ..runtime.entities import owned_cells
from ..runtime.parallel import anywhere, collective
from .dilatation_term import DilatationTerm
from .higher_degrees import written_out
from .nonlocal_terms import NonlocalTerm
from .plan import require_kernel
from .scalars import Factor, is_scalar, scalar_value
from .sums import Form


def diffusion(
    V: fem.FunctionSpace,
    kernel: Kernel,
    *,
    coefficient: BondCoefficient | None = None,
    quadrature: Quadrature | None = None,
    free_boundary: bool = False,
    boundary: Literal["cut", "local", "zero"] | None = None,
    cells: ArrayLike | None = None,
    zone: ArrayLike | None = None,
) -> Form:
    """The form ∫∫ k(x, y) γ(y - x) [u(y) - u(x)] [v(y) - v(x)] dy dx over the body.

    Args:
        V: A Lagrange or DG space, or a part `W.sub(i)` of degree 1 of a mixed space. On a vector
            space it acts on each component. Other degrees than 1 go through a `BondMeasure`.
        kernel: The kernel γ. With `FractionalKernel(math.inf, s)` and "zero" the form is (-Δ)^s,
            and with no boundary it is the regional operator.
        coefficient: k, as a number, a `Constant`, a ("DG", 0) `Function` (a bond takes the
            harmonic mean of its ends), or a symmetric function k(x, y) that Numba can compile.
        quadrature: How to integrate; see `Quadrature`.
        free_boundary: Says that balls are meant to leave the mesh. It silences `CollarWarning`,
            and in 3D makes the default rule finer.
        boundary: With None, a bond counts if both its ends are in the body. With "cut", only if it
            crosses no outer facet. "local" also puts the local limit in the place of the bonds
            that are lost, so that constraints and loads on facets work as in a local problem.
            With "zero", u is 0 everywhere outside the body, so there is no collar or constraint.
        cells: The body, as local cell indices. By default it is the whole mesh.
        zone: With boundary="local", the cells that are nonlocal. The rest of the body is classical,
            with the same moduli, and may be meshed coarsely.
    """
    _check_space(V, kernel, "diffusion")
    factors, settings = checked_settings(
        V, "diffusion", coefficient, quadrature, free_boundary, boundary, cells
    )
    settings = _zoned(V, settings, zone)
    return _checked(_bonds(V, kernel, settings, factors))


def convolution(
    V: fem.FunctionSpace,
    kernel: Kernel,
    *,
    coefficient: BondCoefficient | None = None,
    quadrature: Quadrature | None = None,
    boundary: Literal["cut", "local", "zero"] | None = None,
    cells: ArrayLike | None = None,
) -> Form:
    """The form ∫∫ k(x, y) γ(y - x) u(y)·v(x) dy dx over the body.

    Args:
        V: A Lagrange or DG space; see `diffusion`.
        kernel: An integrable kernel γ. With `scale=None`, ∫ γ = 1. Its horizon may cover the mesh.
            With a scale, its profile may change sign.
        coefficient: k; see `diffusion`. Here a number, a `Constant` or a function k(x, y) may be
            signed, and k(x, y) unsymmetric.
        quadrature: How to integrate; see `Quadrature`.
        boundary: None, "cut", "local" or "zero"; see `diffusion`. With "local", each bond that is
            lost acts on u(x) instead.
        cells: The body, as local cell indices. By default it is the whole mesh.
    """
    _check_space(V, kernel, "convolution")
    factors, settings = checked_settings(
        V, "convolution", coefficient, quadrature, True, boundary, cells
    )
    return _checked(_bonds(V, kernel, settings, factors))


def peridynamics(
    V: fem.FunctionSpace,
    kernel: Kernel,
    youngs_modulus: Scalar,
    *,
    plane: Literal["stress", "strain"] | None = None,
    poissons_ratio: Scalar | None = None,
    coefficient: BondCoefficient | None = None,
    quadrature: Quadrature | None = None,
    free_boundary: bool = False,
    boundary: Boundary = None,
    cells: ArrayLike | None = None,
    zone: ArrayLike | None = None,
) -> Form:
    """Linear peridynamics: `diffusion` with the tensor κ γ(z) ẑ⊗ẑ in place of γ.

    As δ → 0 it tends to linear elasticity. A 2D body has unit thickness, and a bar unit area.

    Args:
        V: A Lagrange or DG space of shape (d,), on a mesh of dimension d.
        kernel: The kernel γ, on the Euclidean ball.
        youngs_modulus: A number or a `Constant`.
        plane: "stress" or "strain". Required in 2D, and refused elsewhere.
        poissons_ratio: A number or a `Constant` between -1 and 1/2 gives the state-based linear
            peridynamic solid. Without it the material is bond-based, and the ratio is 1/3 in plane
            stress and 1/4 otherwise.
        coefficient: A factor on each bond's stiffness; see `diffusion`.
        quadrature: How to integrate; see `Quadrature`.
        free_boundary: Says that balls are meant to leave the mesh. It silences `CollarWarning`,
            and in 3D makes the default rule finer.
        boundary: None, "cut" or "local"; see `diffusion`. A part with loads and supports on its
            facets needs "local".
        cells: The body, as local cell indices. By default it is the whole mesh.
        zone: With boundary="local", the cells that have bonds. The rest is classical elasticity.
    """
    _check_space(V, kernel, "peridynamics")
    dim = V.mesh.topology.dim
    if dim == 2 and plane not in ("stress", "strain"):
        raise ValueError(f"In 2D, plane must be 'stress' or 'strain', not {plane!r}.")
    if dim != 2 and plane is not None:
        raise ValueError(f"plane applies in 2D only. Leave it out in {dim}D.")
    if kernel.shape is not None or "s" in kernel.functions:
        raise ValueError(
            "Peridynamics needs a round ball, and takes a Function only for the horizon. Leave the "
            "shape out, and give the order as a number."
        )
    if kernel.functions and kernel.has_own_length and kernel.scale and poissons_ratio is not None:
        raise ValueError("With poissons_ratio, a Gaussian whose horizon varies takes no scale.")
    if kernel.is_infinite:
        raise ValueError("Peridynamics needs a finite horizon, since its moduli are moments of it.")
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
    if not (poissons_ratio is None or is_scalar(poissons_ratio)):
        raise TypeError(
            "poissons_ratio must be a number or a scalar fem.Constant. For several materials, add "
            "forms with cells=."
        )
    factors, settings = checked_settings(
        V, "peridynamics", coefficient, quadrature, free_boundary, boundary, cells
    )
    factors += (Factor(youngs_modulus, "youngs_modulus", 0),)
    ratio = (1 / 3 if plane == "stress" else 1 / 4) if poissons_ratio is None else poissons_ratio
    shear = _Modulus(ratio, dim=dim, plane=plane)
    form = _bonds(V, kernel, _zoned(V, settings, zone), (*factors, shear))
    if poissons_ratio is not None and dim > 1:  # A bar's stiffness does not depend on the ratio.
        if not form.nonlocal_terms:
            raise ValueError(
                "Only elements of degree 1 take poissons_ratio. Use those, or leave it out."
            )
        volumetric = _Modulus(ratio, dim=dim, plane=plane, of_bonds=False)
        form += Form([((*factors, volumetric), DilatationTerm(form.nonlocal_terms[0]))])
    return _checked(form)


@dataclass(frozen=True, kw_only=True)
class _Modulus(Factor):
    """κ or λ - μ over Young's modulus, for the Poisson's ratio in `value`."""

    dim: int
    plane: str | None
    of_bonds: bool = True

    def __float__(self) -> float:
        ratio = scalar_value(self.value)
        if not -1 < ratio < 0.5:
            raise ValueError(f"poissons_ratio must lie strictly between -1 and 1/2, not {ratio}.")
        shear = 1 / (2 + 2 * ratio)
        if self.of_bonds:
            return (self.dim + 2) * shear if self.dim > 1 else 1.0
        return shear * (2 * ratio / (1 - ratio if self.plane == "stress" else 1 - 2 * ratio) - 1)


def in_plane_expansion(a: Form) -> float:
    """A peridynamic body's free strain over αΔT. In plane strain it cannot grow thicker."""
    (modulus,) = (factor for factor in a.factors if isinstance(factor, _Modulus))
    return 1 + scalar_value(modulus.value) if modulus.plane == "strain" else 1.0


def _bonds(
    V: fem.FunctionSpace, kernel: Kernel, settings: Settings, factors: tuple[Factor, ...]
) -> Form:
    """An operator's bonds, if its keywords suit the kernel."""
    rule = settings.quadrature
    if kernel.is_infinite:
        if rule.inner or rule.outer not in (None, "fft", "lattice", "pairs"):
            raise ValueError(
                "An infinite horizon has no inner grid, and needs outer='fft' or 'pairs'. Leave "
                "both out."
            )
        if rule.outer == "lattice" and settings.coefficient is not None:
            raise ValueError("An infinite horizon with a coefficient needs outer='pairs'.")
    settings = suited_to(kernel, settings)
    if _is_lagrange(V, 1):
        return Form([(factors, NonlocalTerm(V, kernel, settings))])
    return Form([(factors, term) for term in written_out(V, kernel, settings).terms], V)


def suited_to(kernel: Kernel, settings: Settings) -> Settings:
    """The settings, if a kernel can have them. An infinite horizon expects no collar."""
    rule = settings.quadrature
    if settings.boundary:
        kernel.require_radial(f"boundary={settings.boundary!r}")
    if rule.outer in ("fft", "lattice"):
        kernel.require_radial(f"outer={rule.outer!r}")
    if rule.extension < 1:
        kernel.require_radial("An extension below 1")
    if kernel.is_infinite and (settings.boundary or rule.extension < 1 or rule.corrected):
        raise ValueError(
            "An infinite horizon takes boundary=None or 'zero', and no extension or correction. "
            "For anything else, give a finite horizon."
        )
    return settings._replace(free_boundary=settings.free_boundary or kernel.is_infinite)


def _checked(form: Form) -> Form:
    form.weights()  # A bad value is reported where it was given.
    return form


def _check_space(V: fem.FunctionSpace, kernel: Kernel, operator: str) -> None:
    if not isinstance(V, fem.FunctionSpace) or not isinstance(kernel, Kernel):
        raise TypeError(
            "The first two arguments must be a function space and a kernel such as "
            f"ConstantKernel(horizon), not {type(V).__name__} and {type(kernel).__name__}."
        )
    require_kernel(kernel, V.mesh, operator == "convolution")
    dim = V.mesh.topology.dim
    element = V.ufl_element()
    shapes = [(dim,)] + [()] * (dim == 1)
    is_lagrange = _is_lagrange(V, element.degree) and not element.is_symmetric
    if operator == "peridynamics" and (
        not is_lagrange or V.value_shape not in shapes or V.component()
    ):
        raise ValueError(
            f"The element {element} is not supported. Peridynamics needs a vector space, such as "
            f"('Lagrange', 1, ({dim},)) or ('DG', 1, ({dim},)), that is no subspace."
        )
    if not is_lagrange:
        raise ValueError(
            f"The element {element} is not supported. {operator.capitalize()} needs a Lagrange or "
            "DG space, scalar or vector. Of a mixed space W, pass a part W.sub(i)."
        )


def _is_lagrange(V: fem.FunctionSpace, degree: int) -> bool:
    """Whether V is a Lagrange space whose dofs, for degree 1, are the values at the vertices."""
    element = V.ufl_element()
    if (
        element.is_mixed
        or element.is_quadrature
        or element.is_real
        or element.element_family != basix.ElementFamily.P
    ):
        return False
    vertices = basix.geometry(element.cell_type)
    return element.degree == degree and (
        degree != 1 or np.array_equal(V.element.interpolation_points, vertices)
    )


def require_cellwise(function: fem.Function, V: fem.FunctionSpace, name: str) -> None:
    """Raises unless the function has one value in each cell of V's mesh."""
    space = function.function_space
    if space.mesh is not V.mesh or not _is_lagrange(space, 0) or function.ufl_shape != ():
        raise ValueError(
            f"{name} is a Function on another space. Interpolate it into the piecewise-constant "
            "scalar space ('DG', 0) on V's mesh."
        )


def checked_settings(
    V: fem.FunctionSpace,
    operator: Any,
    coefficient: BondCoefficient | None,
    quadrature: Quadrature | None,
    free_boundary: bool,
    boundary: Any,
    cells: ArrayLike | None,
) -> tuple[tuple[Factor, ...], Settings]:
    """Checks the keywords that all forms have. A uniform coefficient becomes a factor."""
    factors: tuple[Factor, ...] = ()
    quadrature = Quadrature() if quadrature is None else quadrature
    if not isinstance(quadrature, Quadrature):
        raise TypeError(f"quadrature must be a Quadrature, not {quadrature!r}.")
    if not (
        boundary is None or (isinstance(boundary, str) and boundary in ("cut", "local", "zero"))
    ):
        raise ValueError(f"boundary must be None, 'cut' or 'local', or 'zero', not {boundary!r}.")
    if is_zero := boundary == "zero":
        if operator == "peridynamics" or (operator == "diffusion" and free_boundary):
            raise ValueError(
                "boundary='zero' is for diffusion and convolution, and is no free boundary. To "
                "clamp a solid, use a collar or boundary='local'."
            )
        if quadrature.extension < 1:
            raise ValueError("boundary='zero' counts the whole of each ball. Leave out extension.")
    if quadrature.widening > 1 and (boundary != "local" or operator == "convolution"):
        raise ValueError("widening needs the local limit of boundary='local'. Leave it out.")
    if boundary == "local" and V.ufl_element().discontinuous:
        raise ValueError(
            "boundary='local' needs a continuous space, since its local term would not tie DG "
            "cells together. Use ('Lagrange', 1), or boundary='cut'."
        )
    if boundary == "local" and quadrature.extension < 1:
        raise ValueError(
            "boundary='local' makes up for the bonds that are lost, and so does an extension below "
            "1. Leave extension at 1."
        )
    if isinstance(coefficient, fem.Function):
        require_cellwise(coefficient, V, "The coefficient")
    elif is_scalar(coefficient):
        least = -math.inf if operator == "convolution" else 0
        factors = (Factor(coefficient, "The coefficient", least),)
        coefficient = None
    elif isinstance(coefficient, ufl.core.expr.Expr) or not (
        coefficient is None or callable(coefficient)
    ):
        raise TypeError(
            "The coefficient must be a number, a scalar Constant, a ('DG', 0) Function or a "
            f"function k(x, y), not {type(coefficient).__name__}."
        )
    if quadrature.outer == "fft" and operator == "peridynamics":
        raise ValueError(
            "outer='fft' is for diffusion and convolution, since smoothed bonds would resist rigid "
            "turns. Use 'lattice', which is applied by FFT too."
        )
    if quadrature.outer == "fft" and (coefficient is not None or boundary in ("cut", "local")):
        raise ValueError(
            "outer='fft' needs all bonds alike: a uniform coefficient, and no boundary 'cut' or "
            "'local'. Use a Gauss degree for outer."
        )
    body = None if cells is None else owned_cells(V.mesh, cells, "cells")
    if body is not None and not anywhere(V.mesh.comm, len(body) > 0):
        raise ValueError("cells is empty on every rank. Check the tag that it was found by.")
    is_free = bool(free_boundary or boundary)
    cuts = None if is_zero else boundary
    settings = Settings(coefficient, quadrature, is_free, cuts, body, operator)
    return factors, settings._replace(is_zero=is_zero)


def _zoned(V: fem.FunctionSpace, settings: Settings, zone: ArrayLike | None) -> Settings:
    """The settings with a zone, if they allow for one."""
    if zone is None:
        return settings
    if settings.boundary != "local":
        raise ValueError(
            "zone needs boundary='local', which joins the bonds to the classical cells. Add that."
        )
    if settings.has_function:
        raise ValueError(
            "The classical cells beyond a zone cannot take a coefficient k(x, y). Use a ('DG', 0) "
            "Function."
        )
    cells = owned_cells(V.mesh, zone, "zone")
    cells = cells if settings.cells is None else np.intersect1d(cells, settings.cells)
    if not anywhere(V.mesh.comm, len(cells) > 0):
        raise ValueError("zone has no cell of the body on any rank. Check how it was found.")
    return settings._replace(zone=cells)
