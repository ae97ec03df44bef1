"""The kernel of each cell. A bond has that of the cell in which it starts."""

import math

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh

from ..ball import unit_of
from ..integrands.parts import parts_of
from ..kernels import Kernel, UnitKernel, shape_factors
from ..runtime.checks import is_regular
from ..runtime.entities import is_cellwise
from ..runtime.parallel import anywhere, collective, require_finite
from ..search.cells import Geometry

# The columns of a cell's row. The entries of its shape follow them.
REACH, HORIZON, ORDER, AMPLITUDE, PLACE, _SHAPE = range(6)
_NODES = 17  # Between which a function of the order or the horizon is interpolated.


class CellKernels:
    """γ(z) = amplitude · profile(‖A⁻¹z‖/δ), with a row of numbers for each cell. Collective.

    Args:
        is_product: Normalises the kernel as a convolution does.

    Attributes:
        envelope: A radial kernel whose ball holds all others, and that is as singular as any.
        rows: For the geometry's cells. `PLACE` is left to `CellBalls`.
        is_uniform: Whether all cells have the same kernel.
        inradius: The radius of a ball that lies within all of theirs.
    """

    def __init__(self, kernel: Kernel, mesh: Mesh, geometry: Geometry, is_product: bool):
        self.kernel = kernel
        self.comm = mesh.comm
        self.dim = dim = geometry.cell.dim
        self._is_product = is_product
        horizons, orders, A = _checked_values(kernel, mesh, geometry)
        self.rows = rows = np.zeros((len(horizons), _SHAPE + dim**2))
        rows[:, _SHAPE:] = A.reshape(len(A), dim**2)
        rows[:, HORIZON] = 1.0 if kernel.is_infinite else horizons
        rows[:, ORDER] = orders
        longest = shortest = np.ones(1)
        if kernel.shape is not None:
            longest, shortest = (
                np.linalg.norm(own, kernel.norm, axis=(1, 2)) ** power
                for own, power in ((A, 1), (np.linalg.inv(A), -1))
            )
        rows[:, REACH] = horizons * longest
        self.inradius = self.span(horizons * shortest)[0]
        values = {"horizon": self.span(rows[:, REACH])[1], "s": self.span(rows[:, ORDER])[1]}
        self.envelope = kernel.with_values(**{k: v for k, v in values.items() if k in vars(kernel)})
        self.is_uniform = not kernel.functions or all(
            np.equal(*self.span(column)) for column in rows.T
        )
        rows[:, AMPLITUDE] = self._amplitudes(A)

    @property
    def is_one(self) -> bool:
        """Whether γ is 1 for all pairs of points."""
        return isinstance(self.kernel, UnitKernel)

    def span(self, values: np.ndarray) -> tuple[float, float]:
        """The least and the largest of all ranks' values. Collective."""
        least = self.comm.allreduce(values.min(initial=math.inf), MPI.MIN)
        return float(least), float(self.comm.allreduce(values.max(initial=-math.inf), MPI.MAX))

    def nodes_for(self, keys: np.ndarray) -> np.ndarray:
        """Even steps over the range of all ranks' keys, or their one value. Collective."""
        least, largest = self.span(keys)
        return np.linspace(least, largest, _NODES if largest > least + 1e-10 else 1)

    def _amplitudes(self, A: np.ndarray) -> np.ndarray:
        from scipy.interpolate import CubicSpline  # Slow to import.

        kernel, dim, rows = self.kernel, self.dim, self.rows
        if kernel.is_infinite:
            own = kernel.with_values(s=rows[:, ORDER])
            return np.full(len(rows), own.amplitude(dim))
        # With these keys, the logarithm of a power law's factor is linear.
        has_order = "s" in vars(kernel)
        keys = np.log(1 - rows[:, ORDER] if has_order else rows[:, HORIZON])
        power = dim if self._is_product and kernel.scale is None else dim + 2
        nodes = self.nodes_for(keys)[: None if has_order or kernel.has_own_length else 1]
        factors = []
        with collective(self.comm):
            for node in np.exp(nodes):
                own = self.envelope.with_values(
                    **{"s": 1 - node} if has_order else {"horizon": node}
                )
                unit = unit_of(own, dim, self._is_product)
                factors.append(own.amplitude(dim) * own.horizon**power / unit)
        logarithms = (
            CubicSpline(nodes, np.log(factors))(keys) if len(nodes) > 1 else np.log(factors)
        )
        amplitudes = np.exp(logarithms) / rows[:, HORIZON] ** power
        if kernel.scale is not None or kernel.shape is None:
            return amplitudes
        return amplitudes * (1 / np.abs(np.linalg.det(A)) if self._is_product else shape_factors(A))

    def maps(self, rows: np.ndarray) -> np.ndarray:
        """δ A, which takes the unit ball to a cell's."""
        return rows[:, HORIZON, None, None] * rows[:, _SHAPE:].reshape(-1, self.dim, self.dim)

    def mapped(self, rows: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Points of the unit ball as each cell's offsets, of shape (cells, points, dim)."""
        if self.kernel.shape is None:
            return np.multiply.outer(rows[:, HORIZON], points)
        return points @ self.maps(rows).mT

    def densities(self, rows: np.ndarray, points: np.ndarray) -> np.ndarray:
        """γ dz over the unit ball's own measure, at its points, of shape (cells, points)."""
        volumes = rows[:, HORIZON] ** self.dim
        if self.kernel.shape is not None:
            volumes = np.abs(np.linalg.det(self.maps(rows)))
        radii = np.linalg.norm(points, self.kernel.norm, axis=1)
        return (volumes * rows[:, AMPLITUDE])[:, None] * self._profiles(rows, radii[None])

    def at(self, rows: np.ndarray, z: np.ndarray) -> np.ndarray:
        """γ of each row, within its ball, at offsets of shape (dim, rows, offsets)."""
        if self.kernel.shape is not None:
            z = np.einsum("nab,bnp->anp", np.linalg.inv(self.maps(rows)), z, optimize=True)
        if self.kernel.norm == 2:  # It is several times quicker so.
            radii = np.sqrt(np.einsum("anp,anp->np", z, z))
        else:
            radii = np.linalg.norm(z, self.kernel.norm, axis=0)
        if self.kernel.shape is None and not self.kernel.is_infinite:
            radii /= rows[:, HORIZON, None]
        return rows[:, AMPLITUDE, None] * self._profiles(rows, radii)

    def _profiles(self, rows: np.ndarray, radii: np.ndarray) -> np.ndarray:
        kernel = self.envelope
        if "s" in self.kernel.functions:
            kernel = kernel.with_values(s=rows[:, ORDER, None])
        elif kernel.has_own_length:
            kernel = kernel.with_values(horizon=rows[:, HORIZON, None])
        return kernel.profile_at(radii, self.dim)

    def exponents(self, rows: np.ndarray) -> np.ndarray:
        """The power of ‖z‖ that each row's γ is like as z → 0."""
        own = (
            self.envelope.with_values(s=rows[:, ORDER]) if self.kernel.functions else self.envelope
        )
        return np.full(len(rows), own.exponent(self.dim))


def require_fit_for(kernel: Kernel, mesh: Mesh) -> None:
    """Raises unless a kernel's Functions and its shape suit a mesh."""
    dim = mesh.topology.dim
    for name, f in kernel.functions.items():
        shapes = [(dim, dim), *[()] * (dim == 1)] if name == "shape" else [()]
        space = f.function_space
        if not (space.mesh is mesh and is_cellwise(space) and f.ufl_shape in shapes):
            wanted = f"('DG', 0, ({dim}, {dim}))" if name == "shape" else "('DG', 0)"
            raise ValueError(
                f"The kernel's {name} is a Function on another space. Interpolate it into {wanted} "
                "on the form's mesh."
            )
    if isinstance(kernel.shape, tuple) and len(kernel.shape) != dim:
        raise ValueError(f"In {dim}D the kernel's shape must be a {dim} × {dim} matrix.")


def _checked_values(kernel: Kernel, mesh: Mesh, geometry: Geometry) -> list[np.ndarray]:
    """The horizon, the order and the shape in each of the geometry's cells. Collective."""
    dim, comm = geometry.cell.dim, mesh.comm
    given = {
        "horizon": kernel.horizon,
        "s": vars(kernel).get("s", 0.5),
        "shape": np.eye(dim) if kernel.shape is None else kernel.shape,
    }
    for name, f in kernel.functions.items():
        element, dofmap = f.ufl_element(), f.function_space.dofmap
        values = f.x.array.reshape(-1, dofmap.index_map_bs)[dofmap.list[geometry.cells, 0]]
        require_finite(comm, values, f"The kernel's {name}")
        if element.is_symmetric:
            values = values[:, [part.dofs[0] for part in parts_of(element)]]
        given[name] = values.reshape(-1, *[dim, dim] * (name == "shape"))
    horizons, orders, A = given.values()
    faults = {
        "horizon must be positive": np.less_equal(horizons, 0).any(),
        "order s must lie strictly between 0 and 1": (
            np.abs(np.subtract(orders, 0.5)) >= 0.5
        ).any(),
        "shape must not be singular": len(A) and not is_regular(np.asarray(A)),
    }
    for fault, is_found in faults.items():
        if anywhere(comm, is_found):
            raise ValueError(f"The kernel's {fault}, in every cell of the body and its collar.")
    count = len(geometry.cells)
    return [
        *(np.broadcast_to(a, count) for a in (horizons, orders)),
        np.broadcast_to(A, (count, dim, dim)),
    ]
