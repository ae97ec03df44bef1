"""Dirichlet constraints on the collar."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, la

from ..runtime.parallel import anywhere, collective, require_finite
from .core import Domain, as_expression

_NAME = "The constraint's value"
_KEYS = itertools.count()


class VolumeConstraint(fem.DirichletBC):
    """A `DirichletBC` whose values were interpolated, and follow the source they came from.

    Attributes:
        key: The same on every rank.
    """

    def __init__(self, value: Any, V: fem.FunctionSpace, cells: np.ndarray):
        space = V.collapse()[0] if V.component() else V
        self._g, self._space, self._cells = fem.Function(space), V, cells
        super().__init__(_on_cells(self._g, V, cells)._cpp_object)
        self.key = V.mesh.comm.bcast((MPI.COMM_WORLD.rank, next(_KEYS)))
        self._source, self._scratch = _source(value, space), fem.Function(space)
        # Where each of g's dofs is in a vector of the whole space.
        self._places = np.zeros(
            (len(self._g.x.array) // space.dofmap.bs, space.dofmap.bs), np.int32
        )
        self._places[space.dofmap.list] = V.dofmap.list[..., None] * V.dofmap.bs + np.arange(
            V.dofmap.bs
        )
        self._evaluated = np.full(self._places.size, np.nan)
        self.update()

    def interpolate(self, sums: np.ndarray, counts: np.ndarray) -> None:
        """Writes the source's values on this rank's collar cells, and ones where it does."""
        if len(self._cells) > 0:
            self._scratch.interpolate(self._source, self._cells)
        nodes = self._g.function_space.dofmap.list[self._cells]
        sums[self._places[nodes]] = self._scratch.x.array.reshape(self._places.shape)[nodes]
        counts[self._places[nodes]] = 1

    def update(self) -> None:
        """Interpolates the value again. Problems and `apply_lifting` do so by themselves."""
        _update(self._space, self)

    def differs(self, values: np.ndarray) -> bool:
        """Whether these are not the values that the source had last time."""
        return bool((values[self._places.ravel()] != self._evaluated).any())

    def take(self, values: np.ndarray) -> None:
        """Makes these the constraint's values."""
        self._g.x.array[:] = self._evaluated = values[self._places.ravel()]


def update_constraints(V: fem.FunctionSpace, bcs: Sequence[fem.DirichletBC]) -> None:
    """Interpolates the values of volume constraints again. A rank may lack some of them."""
    own = {bc.key: bc for bc in bcs if isinstance(bc, VolumeConstraint)}
    for key in sorted(set(V.mesh.comm.allreduce(list(own)))):
        _update(V, own.get(key))


def _update(V: fem.FunctionSpace, bc: VolumeConstraint | None) -> None:
    comm = V.mesh.comm
    sums, counts = (la.vector(V.dofmap.index_map, V.dofmap.index_map_bs) for _ in range(2))
    with collective(comm):
        if bc is not None:
            bc.interpolate(sums.array, counts.array)
    # A collar dof's owner may own none of its collar cells, so the ranks that do take a mean.
    for vector in (sums, counts):
        vector.scatter_reverse(la.InsertMode.add)
        vector.scatter_forward()
    require_finite(comm, sums.array, _NAME)
    values = sums.array / np.maximum(counts.array, 1)
    # While the source stays as it is, what the user wrote into `g` stands.
    if anywhere(comm, bc is not None and bc.differs(values)) and bc is not None:
        bc.take(values)


def volume_constraint(value: Any, V: fem.FunctionSpace, domain: Domain) -> fem.DirichletBC:
    """Fixes every dof of the collar's cells: the closed collar, or on DG its own dofs alone.

    Args:
        value: A number, a tuple, a NumPy callable of `x`, a UFL expression, a `Constant` or a
            `Function`. Later changes to it are seen by each solve.
        V: The space, or one component `V.sub(i)` of it.
        domain: The domain that `V` lives on.
    """
    mesh, cells = domain.mesh, domain.collar_cells
    if V.mesh is not mesh:
        raise ValueError("V is a space on another mesh. Build it on domain.mesh.")
    if not anywhere(mesh.comm, len(cells) > 0):
        raise ValueError(
            "The domain has no collar to constrain: every cell is tagged as interior. "
            "Mesh a collar, or pass a horizon to read_domain or mesh_domain."
        )
    dim = mesh.topology.dim
    mesh.topology.create_connectivity(dim, dim)
    if isinstance(value, fem.Constant) and value.ufl_shape == tuple(V.value_shape):
        require_finite(mesh.comm, value.value, _NAME)
        return fem.dirichletbc(value, fem.locate_dofs_topological(V, dim, cells), V)
    if isinstance(value, fem.Function):
        space = value.function_space
        if space.mesh is not mesh or space.ufl_element() != V.ufl_element() or space.component():
            raise ValueError(
                f"{_NAME} is a Function on another space. Interpolate it into V first, or for "
                "V.sub(i) into V.sub(i).collapse()[0]."
            )
        nodes = value.x.array.reshape(-1, space.dofmap.bs)
        require_finite(mesh.comm, nodes[space.dofmap.list[cells]], _NAME)
        return _on_cells(value, V, cells)
    return VolumeConstraint(value, V, cells)


def _on_cells(g: fem.Function, V: fem.FunctionSpace, cells: np.ndarray) -> fem.DirichletBC:
    dim, space = V.mesh.topology.dim, g.function_space
    if space == V:
        return fem.dirichletbc(g, fem.locate_dofs_topological(V, dim, cells))
    return fem.dirichletbc(g, fem.locate_dofs_topological((V, space), dim, cells), V)


def _source(value: Any, space: fem.FunctionSpace) -> fem.Expression | Callable:
    """The value as `Function.interpolate` takes it."""
    mesh, shape = space.mesh, tuple(space.value_shape)
    if isinstance(value, ufl.core.expr.Expr) or not callable(value):
        expression = as_expression(value, mesh, _NAME)
        if expression.ufl_shape not in (shape, ()):
            raise ValueError(f"{_NAME} has shape {expression.ufl_shape}; give it V's, {shape}.")
        if expression.ufl_shape != shape:
            expression = ufl.as_tensor(np.full(shape, expression, dtype=object).tolist())
        if ufl.domain.extract_domains(expression):
            return fem.Expression(expression, space.element.interpolation_points, comm=mesh.comm)
        numbers = [float(expression[index]) for index in np.ndindex(shape)]
        return lambda x: np.outer(numbers, np.ones(x.shape[1]))

    def checked(x: np.ndarray) -> np.ndarray:
        values = np.asarray(value(x), dtype=float)
        wanted = (space.dofmap.bs, x.shape[1])
        if values.ndim > 0 and np.atleast_2d(values).shape != wanted:
            raise ValueError(
                f"{_NAME} returned shape {values.shape} for x of shape {x.shape}. "
                f"Return {wanted[0]} row(s), with one value for each column of x."
            )
        return np.broadcast_to(values, wanted).copy()

    return checked
