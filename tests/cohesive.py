"""Peak loads of one straight cohesive crack, by classical finite elements.

It shares nothing with the package. A body that is symmetric about x = 0 is 1 deep, with E = σ = 1
in plane stress, so that G is the material's length E G/σ². Quadratic elements on its right half
give the flexibility of the ligament. The crack's tip then moves up one node at a time.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from scipy.sparse.linalg import splu

# The traction and its slope, at an opening over G/σ.
CURVES = {
    "exponential": lambda w: (np.exp(-w), -np.exp(-w)),
    "linear": lambda w: (np.maximum(1 - w / 2, 0), -0.5 * (w < 2)),
}


def half_body(xs, notch):
    """The space of a mesh with these lines x, which is finest just above the notch."""
    below = notch * (1 - np.linspace(1, 0, 13 if notch else 1)[:-1] ** 2)
    ys = np.concatenate([below, notch + (1 - notch) * np.linspace(0, 1, 81) ** 1.3])
    counts = len(xs) - 1, len(ys) - 1
    msh = mesh.create_rectangle(
        MPI.COMM_SELF, [(0, 0), counts], counts, mesh.CellType.quadrilateral
    )
    for axis, lines in enumerate((xs, ys)):
        msh.geometry.x[:, axis] = lines[np.rint(msh.geometry.x[:, axis]).astype(int)]
    return fem.functionspace(msh, ("Lagrange", 2, (2,)))


def peak_factor(V, L, support, notch, length, softening, ratio=0.0):
    """The largest factor on a load, with one point held vertically."""
    msh, x = V.mesh, V.tabulate_dof_coordinates()[:, :2]
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    mu, lame = (fem.Constant(msh, c) for c in (0.5 / (1 + ratio), ratio / (1 - ratio**2)))
    a = 2 * mu * ufl.inner(ufl.sym(ufl.grad(u)), ufl.grad(v)) + lame * ufl.div(u) * ufl.div(v)
    K = fem.assemble_matrix(fem.form(a * ufl.dx)).to_scipy().tocsc()
    load = fem.assemble_vector(fem.form(L)).array

    (nodes,) = np.nonzero((x[:, 0] < 1e-12) & (x[:, 1] > notch - 1e-12))
    nodes = nodes[x[nodes, 1].argsort()]
    sides = np.diff(x[nodes[::2], 1])
    areas = np.zeros(len(nodes))  # Simpson's rule.
    areas[1::2] = 2 * sides / 3
    areas[::2] = np.convolve(sides, [1 / 6, 1 / 6])
    crack = 2 * nodes
    held = 2 * np.linalg.norm(x - support, axis=1).argmin() + 1
    others = np.setdiff1d(np.arange(len(load)), [*crack, held])
    coupling = K[others][:, crack].toarray()
    responses = splu(K[others][:, others]).solve(np.column_stack([coupling, load[others]]))
    stiffness = K[crack][:, crack].toarray() - coupling.T @ responses[:, :-1]
    drive = load[crack] - coupling.T @ responses[:, -1]

    moves, factors = np.zeros(len(crack)), [0.0]
    for tip in range(1, len(crack) - 1):
        rows, factor = slice(tip + 1), factors[-1]
        for _ in range(50):  # Newton's method, for the moves below the tip and the factor.
            tractions, slopes = CURVES[softening](2 * moves[rows] / length)
            residual = factor * drive[rows] - stiffness[rows] @ moves - areas[rows] * tractions
            jacobian = stiffness[rows, rows] + np.diag(2 * areas[rows] * slopes / length)
            jacobian[:, tip] = -drive[rows]
            *steps, change = np.linalg.solve(jacobian, residual)
            moves[:tip] += steps
            factor += change
            if abs(change) < 1e-10 * abs(factor):
                break
        factors.append(factor)
        if tip > 8 and factor < 0.9 * max(factors):
            break
    return max(factors)


def end_tractions(V, depth, bending, up=(0, 1)):
    """A stress of 1 at the lower edge of both ends, which falls by 2 × bending over the depth."""
    msh = V.mesh
    up = fem.Constant(msh, np.array(up, float))
    along = ufl.as_vector([up[1], -up[0]])
    height = ufl.dot(ufl.SpatialCoordinate(msh), up)
    stress = 1 - fem.Constant(msh, 2.0 * bending / depth) * height
    return (
        stress * ufl.dot(ufl.FacetNormal(msh), along) * ufl.dot(ufl.TestFunction(V), along) * ufl.ds
    )


def strip_peak(notch, bending, length, softening="exponential"):
    """The largest stress on the ends of a strip that is twice as long as deep, over σ."""
    V = half_body(np.linspace(0, 1, 17) ** 2.5, notch)
    is_end = ufl.conditional(ufl.SpatialCoordinate(V.mesh)[0] > 0.5, 1, 0)
    L = is_end * end_tractions(V, 1, bending).integrals()[0].integrand() * ufl.ds
    return peak_factor(V, L, (1, 1), notch, length, softening)


def beam_peak(depth, notch, softening, energy, modulus=37e3, strength=3.9, thickness=50):
    """The largest force on a beam with a span of 2.5 depths, spread over a tenth of one."""
    xs = [0.05 * np.linspace(0, 1, 7) ** 2, np.geomspace(0.05, 1.25, 16)[1:], [1.35, 1.5, 1.75]]
    V = half_body(np.concatenate(xs), notch)
    x, y = ufl.SpatialCoordinate(V.mesh)
    L = -ufl.conditional(ufl.And(x < 0.05, y > 1 - 1e-9), 10, 0) * ufl.TestFunction(V)[1] * ufl.ds
    length = modulus * energy / strength**2 / depth
    return (
        peak_factor(V, L, (1.25, 0), notch, length, softening, 0.21) * strength * depth * thickness
    )
