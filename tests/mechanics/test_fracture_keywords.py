"""Each pair of the keywords of a body that breaks is right, or is refused with its cause.

A block is pressed along x, where its force is known, and is then pulled until it breaks.
"""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import (
    COMM,
    DIMENSION,
    block,
    cells_where,
    clamp,
    coordinates,
    gathered,
    interpolated,
    space,
)
from pairs import Choices, refusals

import dolfinx_nonlocal as nl

STRAIN = 1e-4  # At which it starts to break.
PRESSED = STRAIN / 20
LATTICE = {"quadrature": nl.Quadrature("lattice")}
OLD = {
    "quadrilateral": {"cell": "quadrilateral"},
    "tetrahedron": {"cell": "tetrahedron"},
    "hexahedron": {"cell": "hexahedron"},
    "DG": {"family": "DG", "needs": {"boundary": "cut"} | LATTICE},
    "cut": {"boundary": "cut", "needs": LATTICE},
    "open": {"boundary": None, "needs": LATTICE},
    "ratio": {"ratio": 0.15},
    "strain": {"plane": "strain"},
    "constant": {"kernel": nl.ConstantKernel},
    "k(cell)": {"k": 2.0},
    "cells": {"length": 1.5},
    "cracks": {"is_cracked": True},
    "unbreakable": {"is_gripped": True},
    "SI": {"unit": 1e-3, "modulus": 3e10, "density": 2400.0},
    "static": {"is_dynamic": False},
    "dynamic": {"is_dynamic": True},
}
NEW = {
    "strength": {"law": "exponential"},
    "linear": {"law": "linear"},
    "strength(cell)": {"law": "layer"},
    "stretch(cell)": {"law": "stretches"},
    "zone": {"has_zone": True},
    "obstacle": {"press": "obstacle"},
    "friction": {"press": "obstacle", "friction": 0.02, "needs": {"is_dynamic": True}},
    "expansion": {"is_heated": True},
    "contact": {"contact": True, "needs": {"is_dynamic": True}},
    "damping": {"damping": 0.5, "needs": {"is_dynamic": True}},
}
REFUSED = refusals(
    ("DG", "strength linear strength(cell)", "needs the continuous space"),
    ("zone", "DG cut open", "zone needs boundary='local'"),
    ("strain", "tetrahedron hexahedron", "plane"),
    ("static", "friction", "friction"),
    ("static", "contact damping", "unexpected keyword"),
)
CHOICES = Choices(OLD, NEW, REFUSED)


class Case:
    """A block on rollers at x = 0, y = 0 and z = 0, whose other end is moved."""

    cell, family, boundary, kernel = "triangle", "Lagrange", "local", nl.RationalKernel
    plane, law, press = "stress", "brittle", "constraint"
    length, k, unit, modulus, density, friction, damping = 2.0, 1.0, 1.0, 1.0, 1.0, 0.0, 0.0
    ratio = quadrature = None
    is_cracked = is_gripped = is_dynamic = has_zone = is_heated = contact = False

    def __init__(self, names):
        vars(self).update(CHOICES.merged(names))
        self.dim = dim = DIMENSION[self.cell]
        counts = {2: [24, 12], 3: [12, 4, 4]}[dim]
        self.h = 2 * self.unit / counts[0]
        self.area = np.prod(self.h * np.array(counts[1:]))
        self.end = self.length * self.unit
        self.V = space(block(self.h * np.array(counts), counts, self.cell), self.family, True)
        self.crossing = self.end / np.sqrt(self.k * self.modulus / self.density)
        self.a = self._form()
        self.fracture = nl.Fracture(self.a, **self._law(), **self._flaws())

    def _cells(self, marker):
        return cells_where(self.V.mesh, lambda x: marker(x[0] / self.unit))

    def _by_cell(self, function):
        Q = fem.functionspace(self.V.mesh, ("DG", 0))
        return interpolated(Q, lambda x: function(x[0] / self.unit))

    def _form(self):
        return nl.peridynamics(
            self.V,
            self.kernel((2 if self.dim == 3 else 3) * self.h),
            self.modulus,
            plane=self.plane if self.dim == 2 or self.plane == "strain" else None,
            poissons_ratio=self.ratio,
            boundary=self.boundary,
            quadrature=self.quadrature,
            coefficient=None if self.k == 1 else self._by_cell(lambda x: self.k + 0 * x),
            cells=self._cells(lambda x: x < self.length) if self.length < 2 else None,
            zone=self._cells(lambda x: x < 1.33) if self.has_zone else None,
        )

    def _law(self):
        self.strength = self.k * self.modulus * STRAIN
        energy = 4 * self.strength * STRAIN * self.unit

        def with_layer(value):
            return self._by_cell(lambda x: value * np.where(abs(x - 0.75) < 0.1, 1, 1.3))

        return {
            "brittle": {"critical_stretch": STRAIN},
            "stretches": {"critical_stretch": with_layer(STRAIN)},
            "layer": {"energy": energy, "strength": with_layer(self.strength)},
        }.get(self.law, {"energy": energy, "strength": self.strength, "softening": self.law})

    def _flaws(self):
        """A crack along the load, which hardly weakens the block, and grips."""
        x, y = self.unit * np.array([0.3, 0.55]), 1.5 * self.h
        if self.dim == 3:
            crack = [(x[0], y, 0), (x[1], y, 0), (x[1], y, self.h), (x[0], y, self.h)]
        else:
            crack = np.column_stack([x, [y, y]])
        return {
            "cracks": [crack] if self.is_cracked else [],
            "unbreakable": self._cells(lambda x: abs(x - 0.75) > 0.5) if self.is_gripped else None,
        }

    def constraints(self, shift):
        """The rollers, and last the one that moves the end."""
        x = self.V.tabulate_dof_coordinates().T / self.end
        held = [(i, 0, 0.0) for i in range(self.dim)] + [(0, 1, shift)]
        bcs = []
        for axis, place, value in held:
            nodes = np.flatnonzero(abs(x[axis] - place) < 1e-9).astype(np.int32)
            bcs.append(fem.dirichletbc(value, self.dim * nodes + axis, self.V.sub(axis)))
        return bcs

    def problem(self, has_obstacle=False):
        """The end moves by `self.shift`, or else the block shrinks by as much."""
        self.shift = fem.Constant(self.V.mesh, 0.0)
        bcs = self.constraints(0.0 if self.is_heated else self.shift)
        self.tool = bcs[-1]
        options = {"bcs": bcs, "expansion": -self.shift / self.end if self.is_heated else None}
        if has_obstacle:
            shift = None if self.is_heated else ufl.as_vector([self.shift, 0, 0][: self.dim])
            self.tool = nl.Obstacle(lambda x: self.end - x[0], shift=shift, friction=self.friction)
            options |= {"bcs": bcs[:-1], "obstacles": [self.tool]}
        if self.contact:
            options["contact"] = True
        if self.damping:
            options["damping"] = self.damping / self.crossing
        if self.is_dynamic:
            return nl.DynamicProblem(self.fracture, density=self.density, **options)
        return nl.QuasiStaticProblem(self.fracture, **options)

    def move(self, problem, strain, calls):
        """Takes the end there, in dynamics smoothly and within twelve crossings of a wave."""
        if not self.is_dynamic:
            self.shift.value = strain * self.end
            return problem.solve()
        for t in np.linspace(0, 1, calls + 1)[1:]:
            self.shift.value = strain * self.end * (t - np.sin(2 * np.pi * t) / (2 * np.pi))
            problem.advance(12 * self.crossing * t)

    def stiffness(self):
        """The force over the strain: in closed form, or with soft surfaces from the matrix."""
        ratio = self.ratio or 0.25
        heat = 1 + ratio if self.is_heated and self.plane == "strain" else 1
        if self.boundary == "local":
            plane = 1 - ratio**2 if self.plane == "strain" else 1
            return heat * self.k * self.modulus * self.area / plane
        bcs = self.constraints(self.end)
        beyond = clamp(self.V, lambda x: x[0] > 1.001 * self.end)
        zero = fem.Constant(self.V.mesh, np.zeros(self.dim))
        L = ufl.dot(zero, ufl.TestFunction(self.V)) * ufl.dx
        problem = nl.LinearProblem(self.a, L, bcs=[beyond, *bcs])
        problem.solve()
        return heat * problem.reaction(bcs[-1])[0]


def pressed(case):
    """The force with which it resists, over the right one. In dynamics, a mean over vibrations."""
    problem = case.problem(case.press == "obstacle")
    case.move(problem, -PRESSED, calls=100)
    is_end = abs(coordinates(case.V)[:, 0] / case.end - 1) < 1e-9
    samples = []
    for _ in range(40 if case.is_dynamic else 1):
        if case.is_dynamic:
            problem.advance(problem.time + case.crossing / 10)
        reached = gathered(case.V, problem.u.x.array[:: case.dim])[is_end].mean() / case.end
        samples.append((problem.reaction(case.tool)[0], reached - case.is_heated * PRESSED))
    force, strain = np.mean(samples, axis=0)
    assert strain == pytest.approx(-PRESSED, rel=0.25)  # An obstacle's penalty takes a part.
    assert case.fracture.dissipated == 0
    return force / (strain * case.stiffness())


def broken(case):
    """A problem in which it has begun to break, and in quasi-statics its peak over the strength."""
    problem = case.problem()
    if case.is_dynamic:
        case.move(problem, 2 * STRAIN, calls=200)
        return problem, None
    forces = [problem.reaction(case.tool)[0] for _ in problem.trace(case.shift, until=0.97)]
    return problem, max(forces) / (case.strength * case.area)


def expecting(names):
    """A case, with the warnings that its keywords are meant to give."""
    # Without the local limit, grips on facets are ill-posed and have no collar.
    causes = {"facets|collar": {"DG", "cut", "open"}, "zone": {"zone"}}
    marks = [f"ignore:.*({text})" for text, own in causes.items() if own & set(names)]
    marks += ["ignore:.*jumps"] * CHOICES.merged(names).get("is_dynamic", False)
    return pytest.param(names, marks=[pytest.mark.filterwarnings(own) for own in marks])


@pytest.mark.validation
@pytest.mark.parametrize("names", list(map(expecting, CHOICES.covering(seed=1))), ids="-".join)
def test_keywords_together(names, tmp_path):
    case = Case(names)
    assert pressed(case) == pytest.approx(1, abs=0.05)
    problem, peak = broken(case)
    kinetic, elastic, dissipated, work = problem.energies()
    assert dissipated > 0
    is_brittle = case.law in ("brittle", "stretches")
    if case.is_dynamic:
        # Brittle cells at the moving end snap within a step, and their excess is not counted.
        assert (0.8 if is_brittle else 0.97) < (kinetic + elastic + dissipated) / work < 1.03
    elif not is_brittle and case.boundary == "local":
        # With δ = 2h, and half as wide as the block, 3D bears 7% more.
        most = 1.05 if case.dim == 2 else 1.08
        assert (0.85 if case.is_cracked else 0.95) < peak < most  # A crack is a cell wide.

    path = COMM.bcast(tmp_path) / "run.npz"
    problem.save(path)
    twin = Case(names)
    resumed = twin.problem()
    twin.shift.value = case.shift.value
    resumed.load(path)
    assert resumed.energies() == pytest.approx(problem.energies(), rel=1e-9, abs=1e-9 * work)


@pytest.mark.parametrize("names", REFUSED, ids="-".join)
def test_refused_keywords(names):
    with pytest.raises((ValueError, TypeError), match=REFUSED[names]):
        pressed(Case(names))
