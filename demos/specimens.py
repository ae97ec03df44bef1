"""Standard specimens of fracture tests, in N and mm, for the demos and the validation.

Each is meshed finely where it breaks and coarsely elsewhere, with h = δ/3 in the zone.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

from mpi4py import MPI

import gmsh
import numpy as np
import ufl
from dolfinx import fem, mesh

import dolfinx_nonlocal as nl


class Specimen(NamedTuple):
    """A problem whose `force` is the testing machine's."""

    problem: nl.QuasiStaticProblem
    fracture: nl.Fracture
    force: fem.Constant

    def crack(self) -> np.ndarray:
        """The middles of the cells that have opened, from all ranks."""
        damage = self.fracture.damage
        x = damage.function_space.tabulate_dof_coordinates()
        return np.concatenate(damage.function_space.mesh.comm.allgather(x[damage.x.array > 0.7]))


def _meshed(comm: MPI.Comm, draw: Callable[[], None], size: str) -> mesh.Mesh:
    """The mesh of what a function draws, with a formula for the cells' size."""
    gmsh.initialize(["gmsh", "-v", "1"], interruptible=False)
    try:
        draw()
        gmsh.model.occ.synchronize()
        gmsh.option.setNumber("Mesh.MeshSizeExtendFromBoundary", 0)
        field = gmsh.model.mesh.field.add("MathEval")
        gmsh.model.mesh.field.setString(field, "F", size)
        gmsh.model.mesh.field.setAsBackgroundMesh(field)
        return nl.mesh_domain(comm, gmsh.model, None, 1e3).mesh
    finally:
        gmsh.finalize()


def _facets(msh: mesh.Mesh, marker: Callable) -> ufl.Measure:
    dim = msh.topology.dim - 1
    tags = mesh.meshtags(msh, dim, mesh.locate_entities_boundary(msh, dim, marker), 1)
    return ufl.Measure("ds", domain=msh, subdomain_data=tags)(1)


def _supports(V: fem.FunctionSpace, span: float) -> list[fem.DirichletBC]:
    """A pin and a roller on the line y = 0."""
    dim = V.dofmap.bs
    left, right = (
        fem.locate_dofs_geometrical(V, lambda x, s=s: np.hypot(x[0] - s, x[1]) < 1e-6)
        for s in (-span / 2, span / 2)
    )
    return [
        fem.dirichletbc(np.zeros(dim), left, V),
        fem.dirichletbc(0.0, dim * right + 1, V.sub(1)),
    ]


def _elastic(
    V: fem.FunctionSpace, horizon: float, zone: np.ndarray, modulus: float, ratio: float
) -> nl.Form:
    """Bonds in the zone and classical cells elsewhere, in plane stress or 3D."""
    plane = "stress" if V.dofmap.bs == 2 else None
    kernel = nl.RationalKernel(horizon)
    return nl.peridynamics(
        V, kernel, modulus, plane=plane, poissons_ratio=ratio, boundary="local", zone=zone
    )


def beam(
    depth: float,
    notch: float,
    horizon: float,
    energy: float,
    softening: str = "exponential",
    *,
    cells: float = 3.0,
    turn: float = 0.0,
    slice_width: float | None = None,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Specimen:
    """Concrete in three-point bending, after Grégoire, Rojas-Solano and Pijaudier-Cabot (2013).

    Args:
        notch: Its share of the depth.
        cells: δ/h.
        turn: The angle, in degrees, between the beam and the axes of the lattice.
        slice_width: Takes so much of the thickness of 50 in 3D, in place of plane stress.
    """
    h = horizon / cells
    half = max(4 * horizon, 0.2 * depth) if notch else 0.75 * depth  # Of the zone.
    gap = 0.25 * h if slice_width else 1e-3 * h

    def draw() -> None:
        occ = gmsh.model.occ
        edges = depth * np.array([-1.75, -1.25, -half / depth, half / depth, 1.25, 1.75])
        parts = [(2, occ.addRectangle(a, 0, 0, b - a, depth)) for a, b in itertools.pairwise(edges)]
        if notch:
            parts = occ.cut(
                parts, [(2, occ.addRectangle(-gap, -1, 0, 2 * gap, 1 + notch * depth))]
            )[0]
        occ.fragment(parts, [(0, occ.addPoint(side * depth, depth, 0)) for side in (-0.05, 0.05)])
        if slice_width:
            occ.extrude(occ.getEntities(2), 0, 0, slice_width)

    growth = 0.3 if slice_width else 0.15
    msh = _meshed(
        comm, draw, f"Min({h} + {growth} * Max(Abs(x) - {half}, 0), {max(h, depth / 12)})"
    )
    dim = msh.topology.dim
    V = fem.functionspace(msh, ("Lagrange", 1, (dim,)))
    zone = mesh.locate_entities(msh, dim, lambda x: abs(x[0]) < half + 1e-6)
    pad = _facets(msh, lambda x: (abs(x[0]) < 0.05 * depth + 1e-6) & (x[1] > depth - 1e-6))
    bcs = _supports(V, 2.5 * depth)
    force = fem.Constant(msh, 0.0)
    v = ufl.TestFunction(V)
    L = -force / (50 * 0.1 * depth) * ufl.dot(ufl.FacetNormal(msh), v) * pad
    if turn:  # The roller stays upright, so its share of the force is given as a load.
        end = mesh.locate_entities(msh, 0, lambda x: np.hypot(x[0] - 1.25 * depth, x[1]) < 1e-6)
        c, s = np.cos(np.radians(turn)), np.sin(np.radians(turn))
        msh.geometry.x[:, :2] = msh.geometry.x[:, :2] @ [[c, s], [-s, c]]
        at_end = ufl.Measure("dP", domain=msh, subdomain_data=mesh.meshtags(msh, 0, end, 1))(1)
        L += force / (2 * 50) * (c * v[1] - s * v[0]) * at_end
    a = _elastic(V, horizon, zone, modulus=37e3, ratio=0.21)
    concrete = nl.Fracture(a, energy, strength=3.9, softening=softening)
    return Specimen(nl.QuasiStaticProblem(concrete, L, bcs=bcs), concrete, force)


def l_panel(horizon: float, comm: MPI.Comm = MPI.COMM_WORLD) -> Specimen:
    """Winkler's (2001) concrete panel, 100 thick. Its foot is clamped, and its arm is lifted."""

    def draw() -> None:
        occ = gmsh.model.occ
        boxes = [(0, 0, 250, 190), (0, 190, 250, 60), (0, 250, 310, 110), (310, 250, 190, 110)]
        parts = [
            (2, occ.addRectangle(x, y, 0, w, h)) for x, y, w, h in [*boxes, (0, 360, 500, 140)]
        ]
        occ.fragment(parts, [(0, occ.addPoint(x, 250, 0)) for x in (470, 480)])

    beyond = "Max(Max(Abs(y - 275) - 85, x - 310), 0)"
    msh = _meshed(comm, draw, f"Min({horizon / 3} + 0.15 * {beyond}, 20)")
    V = fem.functionspace(msh, ("Lagrange", 1, (2,)))
    zone = mesh.locate_entities(msh, 2, lambda x: (abs(x[1] - 275) < 85.001) & (x[0] < 310.001))
    a = _elastic(V, horizon, zone, modulus=25850, ratio=0.18)
    concrete = nl.Fracture(a, energy=0.09, strength=2.7)
    force = fem.Constant(msh, 0.0)
    pad = _facets(msh, lambda x: (abs(x[0] - 475) < 5.001) & (x[1] < 250.001))
    foot = fem.dirichletbc(np.zeros(2), fem.locate_dofs_geometrical(V, lambda x: x[1] < 1e-6), V)
    L = force / (100 * 10) * ufl.TestFunction(V)[1] * pad
    return Specimen(nl.QuasiStaticProblem(concrete, L, bcs=[foot]), concrete, force)


def half_disc(horizon: float, comm: MPI.Comm = MPI.COMM_WORLD) -> Specimen:
    """Brittle PMMA with a slanted crack, after Ayatollahi, Aliha and Hassani (2006), 1 thick."""

    def draw() -> None:
        occ = gmsh.model.occ
        disc = occ.intersect(
            [(2, occ.addDisk(0, 0, 0, 50, 50))], [(2, occ.addRectangle(-50, 0, 0, 100, 50))]
        )[0]
        zone = occ.intersect(disc, [(2, occ.addRectangle(-8, 0, 0, 24, 50))], removeObject=False)[0]
        occ.fragment(disc, [*zone, *((0, occ.addPoint(x, 0, 0)) for x in (-21.5, 21.5))])

    msh = _meshed(comm, draw, f"Min({horizon / 3} + 0.15 * Max(Abs(x - 4) - 12, 0), 3)")
    V = fem.functionspace(msh, ("Lagrange", 1, (2,)))
    zone = mesh.locate_entities(msh, 2, lambda x: abs(x[0] - 4) < 12.001)
    a = _elastic(V, horizon, zone, modulus=3000, ratio=0.4)
    loaded = mesh.locate_entities(
        msh, 2, lambda x: (np.hypot(x[0], x[1] - 50) < 4) | (np.hypot(abs(x[0]) - 21.5, x[1]) < 4)
    )
    pmma = nl.Fracture(a, energy=0.38, cracks=[[(0, 0), (7.5, 12.99)]], unbreakable=loaded)
    force = fem.Constant(msh, 0.0)
    pad = _facets(msh, lambda x: (abs(x[0]) < 1.5) & (x[1] > 49))
    width = comm.allreduce(fem.assemble_scalar(fem.form(1 * pad)))
    L = -force / width * ufl.TestFunction(V)[1] * pad
    return Specimen(nl.QuasiStaticProblem(pmma, L, bcs=_supports(V, 43)), pmma, force)
