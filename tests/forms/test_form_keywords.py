"""Each pair of a form's and a solver's keywords is right, or is refused with its cause."""

import math

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import assemble_matrix, assemble_vector
from helpers import (
    DIMENSION,
    DIRECT,
    cells_where,
    dense,
    gathered,
    integral,
    interpolated,
    space,
    unit_mesh,
)
from pairs import Choices, refusals
from petsc4py import PETSc
from scipy.stats import norm, qmc

import dolfinx_nonlocal as nl

pytestmark = pytest.mark.filterwarnings("ignore:.*(facets|collar)")
HORIZON = 0.3
OLD = {
    "interval": {"cell": "interval"},
    "quadrilateral": {"cell": "quadrilateral"},
    "tetrahedron": {"cell": "tetrahedron"},
    "hexahedron": {"cell": "hexahedron"},
    "DG": {"family": "DG"},
    "vector": {"operator": "vector diffusion"},
    "convolution": {"operator": "convolution"},
    "peridynamics": {"operator": "peridynamics"},
    "ratio": {"operator": "peridynamics", "ratio": 0.15},
    "Gaussian": {"kernel": nl.GaussianKernel(HORIZON, 0.2)},
    "square": {"kernel": nl.ConstantKernel(HORIZON, norm=math.inf)},
    "fractional": {"kernel": nl.FractionalKernel(HORIZON, 0.25)},
    "k(cell)": {"coefficient": "cells"},
    "k(x,y)": {"coefficient": "function"},
    "Gauss": {"quadrature": nl.Quadrature(6)},
    "exact": {"quadrature": nl.Quadrature("exact")},
    "lattice": {"quadrature": nl.Quadrature("lattice")},
    "cut": {"boundary": "cut"},
    "local": {"boundary": "local"},
    "cells": {"length": 0.75},
    "LU": {"petsc_options": DIRECT},
    "Jacobi": {"petsc_options": {"pc_type": "jacobi"}},
    "floating": {"problem": "floating"},
    "nonlinear": {"problem": "nonlinear"},
}
NEW = {
    "zone": {"zone": True, "needs": {"boundary": "local"}},
    "zero": {"boundary": "zero"},
    "infinite": {"kernel": nl.FractionalKernel(math.inf, 0.25), "needs": {"boundary": "zero"}},
    "FFT": {"matrix_free": True, "needs": {"quadrature": nl.Quadrature("lattice")}},
    "bounds": {"problem": "bounds"},
    "spread": {"quadrature": nl.Quadrature("fft")},
}
REFUSED = refusals(
    ("DG", "zone local", "continuous space"),
    ("zone", "convolution", "unexpected keyword"),
    ("zone", "k(x,y)", "classical cells"),
    ("zone", "cut zero infinite", "zone needs boundary='local'"),
    ("zero", "peridynamics ratio", "for diffusion and convolution"),
    ("infinite", "convolution", "no finite integral"),
    ("infinite", "peridynamics ratio", "finite horizon"),
    ("infinite", "cut local", "takes boundary=None or 'zero'"),
    ("infinite", "Gauss exact", "needs outer='fft' or 'pairs'"),
    ("FFT", "k(cell) k(x,y) Gauss exact cut local zone", "needs a term that is a convolution"),
    ("FFT", "LU", "the matrix"),
    ("square", "peridynamics ratio", "Euclidean ball"),
    ("fractional", "convolution", "no finite integral"),
    ("spread", "peridynamics ratio", "rigid turns"),
    ("spread", "k(cell) k(x,y) cut local zone", "all bonds alike"),
)
CHOICES = Choices(OLD, NEW, REFUSED)


def modulus(x):
    return 1 + x[0]


def two_point(x, y):
    return 1 + (x[0] + y[0]) / 2


class Case:
    """A form on the unit box, or on its part up to x = length."""

    cell, family, operator = "triangle", "Lagrange", "diffusion"
    kernel, length, problem = nl.ConstantKernel(HORIZON), 1.0, "linear"
    ratio = coefficient = quadrature = boundary = zone = petsc_options = matrix_free = None

    def __init__(self, names):
        vars(self).update(CHOICES.merged(names))
        self.dim = DIMENSION[self.cell]
        msh = unit_mesh(self.cell, {1: 48, 2: 16, 3: 8}[self.dim])
        self.V = space(msh, self.family, self.operator in ("vector diffusion", "peridynamics"))
        options = {"quadrature": self.quadrature, "boundary": self.boundary}
        if self.coefficient == "cells":
            options["coefficient"] = interpolated(fem.functionspace(msh, ("DG", 0)), modulus)
        if self.coefficient == "function":
            options["coefficient"] = two_point
        if self.length < 1:
            options["cells"] = cells_where(msh, lambda x: x[0] < self.length)
        if self.zone:
            options["zone"] = cells_where(msh, lambda x: x[0] < 0.5)
        if self.operator == "peridynamics":
            options |= {"poissons_ratio": self.ratio, "plane": "stress" if self.dim == 2 else None}
            self.a = nl.peridynamics(self.V, self.kernel, 1.0, **options)
        else:
            self.a = getattr(nl, self.operator.split()[-1])(self.V, self.kernel, **options)

    def u(self, x):
        """Linear, or with a zero boundary a bump. It has a row for each component."""
        x = x[: self.dim]
        if self.boundary == "zero":
            bump = np.sin(np.pi * x[0] / self.length) * np.prod(np.sin(np.pi * x[1:]), axis=0)
            return np.multiply.outer(1 + np.arange(self.V.dofmap.bs), bump)
        slopes = np.array([[1, -0.7, 0.4], [0.3, 0.5, -1], [-0.2, 0.9, 0.6]])
        return np.tensordot(slopes[: self.V.dofmap.bs, : self.dim], x, 1)


def bonds_at_random(case):
    """Quasi-random points x and offsets z, on a grid of pairs, and the weights γ(z) dz."""
    dim, kernel = case.dim, case.kernel
    size = np.r_[case.length, np.ones(dim - 1)][:, None, None]
    x = qmc.Sobol(dim, seed=1).random(512).T[:, :, None] * size
    t, *angles = qmc.Sobol(dim + 1, seed=2).random(1024).T
    along = norm.ppf(np.array(angles))
    along /= np.linalg.norm(along, axis=0)
    sphere = 2 * np.pi ** (dim / 2) / math.gamma(dim / 2)
    if kernel.horizon == math.inf:
        s, r = 0.25, (t / (1 - t)) ** 2
        scale = s * 4**s * math.gamma(dim / 2 + s) / (2 * np.pi ** (dim / 2) * math.gamma(1 - s))
        weights = scale * r ** (-1 - 2 * s) * 2 * t / (1 - t) ** 3
    else:
        reach = HORIZON / np.linalg.norm(along, kernel.norm, axis=0)
        r = t * reach
        weights = kernel((r * along).T) * r ** (dim - 1) * reach
    if case.operator == "convolution":
        weights /= sphere * weights.mean()
    return x, (r * along)[:, None], sphere * weights / len(t), size


def energy(case):
    """a(u, u) as the integral that defines it."""
    x, z, weights, size = bonds_at_random(case)
    y = x + z
    inside = ((y > 0) & (y < size)).all(axis=0)
    ends = np.where(inside, y, x)
    k = {
        None: 1 + 0 * ends[0],
        "cells": 2 / (1 / modulus(x) + 1 / modulus(ends)),
        "function": two_point(x, ends),
    }[case.coefficient]
    here, there = case.u(x), case.u(y) * np.logical_or(inside, case.boundary != "zero")
    if case.operator == "convolution":
        there = np.where(inside, there, here * (case.boundary == "local"))
        return case.length * np.mean((k * here * there).sum(axis=0) @ weights)
    # With "local" a linear u has the energy of whole balls. A bond to a zero counts both ways.
    counts = np.where(inside, 1, {"local": 1, "zero": 2}.get(case.boundary, 0))
    if case.operator != "peridynamics":
        return case.length * np.mean((counts * k * (there - here) ** 2).sum(axis=0) @ weights)
    elongation = ((there - here) * z).sum(axis=0)
    bonds = np.mean((counts * k * elongation**2 / (z**2).sum(axis=0)) @ weights)
    if case.dim == 1:
        return case.length * bonds
    ratio = case.ratio or {2: 1 / 3, 3: 1 / 4}[case.dim]
    shear = 1 / (2 + 2 * ratio)
    lame = 2 * shear * ratio / (1 - ratio * (case.dim - 1))
    volumetric = np.mean(k.mean(axis=1) * ((counts * elongation) @ weights) ** 2)
    return case.length * ((case.dim + 2) * shear * bonds + (lame - shear) * volumetric)


def check_solution(case):
    """Solves with a mass or with nothing to hold the body, and checks the residual in NumPy."""
    V, a = case.V, case.a
    u, v, uh = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
    mass = ufl.inner(u, v) * ufl.dx
    M = assemble_matrix(fem.form(mass))
    M.assemble()
    f = interpolated(V, lambda x: np.cos(5 * case.u(x)))
    L = ufl.inner(f, v) * ufl.dx
    bcs = [fem.dirichletbc(fem.Function(V), fem.locate_dofs_geometrical(V, lambda x: x[0] < 0.01))]
    free = gathered(V, V.tabulate_dof_coordinates()[:, 0] >= 0.01).repeat(V.dofmap.bs)
    options = {"petsc_options": case.petsc_options, "matrix_free": case.matrix_free}
    if case.problem in ("linear", "floating"):
        is_floating = case.problem == "floating"
        free |= is_floating
        options |= {"bcs": [] if is_floating else bcs, "floating": is_floating}
        nl.LinearProblem(a + mass, L, u=uh, **options).solve()
    else:
        L -= ufl.inner(uh, uh) * ufl.inner(uh, v) * ufl.dx
        bounds = (-1e-3, 1e-3) if case.problem == "bounds" else None
        nl.NonlinearProblem(a + mass, -L, uh, bcs=bcs, bounds=bounds, **options).solve()
    b = assemble_vector(fem.form(L))
    b.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
    b = np.concatenate(V.mesh.comm.allgather(b.array))
    values = gathered(V, uh.x.array.reshape(-1, V.dofmap.bs)).ravel()
    residual = (dense(nl.assemble_matrix(a)) + dense(M)) @ values - b
    if case.problem == "bounds":
        assert abs(values).max() == pytest.approx(1e-3)
        residual[(abs(values) > 0.999999e-3) & (residual * values < 0)] = 0
    assert abs(residual[free]).max() < 1e-5 * abs(b).max() and not values[~free].any()


@pytest.mark.validation
@pytest.mark.parametrize("names", list(CHOICES.covering(seed=1)), ids="-".join)
def test_keywords_together(names):
    if {"infinite", "lattice"} <= set(names) and {"k(cell)", "k(x,y)"} & set(names):
        with pytest.raises(ValueError, match="with a coefficient needs outer='pairs'"):
            Case(names)
        return
    case = Case(names)
    u = interpolated(case.V, case.u)
    # The cells flatten a bump, by up to 8% in its square.
    x = bonds_at_random(case)[0]
    inside = ufl.conditional(ufl.SpatialCoordinate(case.V.mesh)[0] < case.length, 1, 0)
    square = integral(inside * ufl.inner(u, u) * ufl.dx) / case.length
    flattened = square / (case.u(x) ** 2).sum(axis=0).mean()
    scale = flattened if case.boundary == "zero" else 1
    # Where a convolution's ball leaves the body, the grid's spacing shows.
    tolerance = 0.08 if case.operator == "convolution" else 0.05
    assert case.a(u, u) == pytest.approx(scale * energy(case), rel=tolerance)
    check_solution(case)


@pytest.mark.parametrize("names", REFUSED, ids="-".join)
def test_refused_keywords(names):
    with pytest.raises((ValueError, TypeError), match=REFUSED[names]):
        check_solution(Case(names))
