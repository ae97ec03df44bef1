"""The built-in operators on elements whose degree is not 1, as integrands in UFL."""

import ufl
from dolfinx import fem

from ..bonds.model import Settings
from ..kernels import Kernel
from ..runtime.entities import cell_function
from .bond_integrals import BOND, MeasureRules
from .sums import Form


def written_out(V: fem.FunctionSpace, kernel: Kernel, settings: Settings) -> Form:
    """The operator's bonds for a unit material constant, if its settings allow for that."""
    faults = {
        "a coefficient k(x, y)": settings.has_function,
        "boundary='local'": settings.boundary == "local",
        "outer='fft'": settings.quadrature.outer == "fft",
        "a part of a mixed space": bool(V.component()),
    }
    for fault in (name for name, is_found in faults.items() if is_found):
        raise ValueError(
            f"Only elements of degree 1 take {fault}. Use those, or write the form with a "
            "BondMeasure."
        )
    u, v, mesh = ufl.TrialFunction(V), ufl.TestFunction(V), V.mesh
    integrand = ufl.inner(ufl.jump(u), ufl.jump(v))
    if settings.operator == "convolution":
        integrand = ufl.inner(u("+"), v("-"))
    elif settings.operator == "peridynamics" and mesh.topology.dim > 1:
        z = ufl.jump(ufl.SpatialCoordinate(mesh))
        integrand = ufl.dot(z, ufl.jump(u)) * ufl.dot(z, ufl.jump(v)) / z**2
    if isinstance(k := settings.coefficient, fem.Function):
        inside = cell_function(mesh)
        inside.x.array[:] = 1
        # An end outside the body takes the coefficient of the other.
        here, there = (k(a) + (1 - inside(a)) * k(b) for a, b in ("-+", "+-"))
        integrand *= ufl.conditional(here + there > 0, 2 * here * there / (here + there), 0)
    general = settings._replace(coefficient=None, is_general=True, free_boundary=True)
    P1 = fem.functionspace(mesh, ("Lagrange", 1))
    rules = MeasureRules(P1, kernel, general, expects_collar=not settings.free_boundary)
    return Form([], V) + integrand * ufl.Measure(BOND, mesh, subdomain_data=rules)
