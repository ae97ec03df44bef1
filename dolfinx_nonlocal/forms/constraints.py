"""The dofs and the current values of Dirichlet constraints."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.mesh import Mesh

from ..runtime.checks import is_number, real_array, require_real
from ..runtime.parallel import anywhere, collective, require_finite
from .local_form import require_real_terminals

VALUE = "The constraint's value"
_KEYS = itertools.count()


class VolumeConstraint(fem.DirichletBC):
    """A `DirichletBC` whose values were interpolated, and follow the source they came from.

    Args:
        cells: The owned ones in which the value is interpolated.
        locate: Gives the dofs, for the space of the values. By default they are all of the cells'.

    Attributes:
        key: The same on every rank.
    """

    def __init__(
        self,
        value: Any,
        V: fem.FunctionSpace,
        cells: np.ndarray,
        locate: Callable[[fem.FunctionSpace], np.ndarray] | None = None,
    ):
        space = V.collapse()[0] if V.component() else V
        self._g = fem.Function(space)
        self._space = V
        self._cells = cells
        if locate is None:
            plain = on_cells(self._g, V, cells)
        elif space == V:
            plain = fem.dirichletbc(self._g, locate(space))
        else:
            plain = fem.dirichletbc(self._g, list(np.ascontiguousarray(locate(space))), V)
        super().__init__(plain._cpp_object)
        self.key = V.mesh.comm.bcast((MPI.COMM_WORLD.rank, next(_KEYS)))
        self._source = _source(value, space)
        self._scratch = fem.Function(space)
        # Where each of g's dofs is in a vector of the whole space.
        self._places = np.zeros(
            (len(self._g.x.array) // space.dofmap.bs, space.dofmap.bs), np.int32
        )
        dofs = V.dofmap.list[..., None] * V.dofmap.bs + np.arange(V.dofmap.bs)
        self._places[space.dofmap.list] = dofs.reshape(*space.dofmap.list.shape, space.dofmap.bs)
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

    def assign(self, values: np.ndarray) -> None:
        """Makes these the constraint's values."""
        self._g.x.array[:] = self._evaluated = values[self._places.ravel()]


def _update_all(V: fem.FunctionSpace, bcs: Sequence[fem.DirichletBC]) -> None:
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
    require_finite(comm, sums.array, VALUE)
    values = sums.array / np.maximum(counts.array, 1)
    # While the source stays as it is, what the user wrote into `g` stands.
    if anywhere(comm, bc is not None and bc.differs(values)) and bc is not None:
        bc.assign(values)


def takes_constant(V: fem.FunctionSpace, shape: tuple[int, ...]) -> bool:
    """Whether DOLFINx makes a constraint on V from a Constant of this shape."""
    is_blocked = V.dofmap.bs == math.prod(shape) and not V.ufl_element().is_mixed
    return shape == tuple(V.value_shape) != (1,) and is_blocked


def on_cells(g: fem.Function, V: fem.FunctionSpace, cells: np.ndarray) -> fem.DirichletBC:
    dim = V.mesh.topology.dim
    space = g.function_space
    if space == V:
        return fem.dirichletbc(g, fem.locate_dofs_topological(V, dim, cells))
    return fem.dirichletbc(g, fem.locate_dofs_topological((V, space), dim, cells), V)


def _source(value: Any, space: fem.FunctionSpace) -> fem.Expression | Callable:
    """The value as `Function.interpolate` takes it."""
    mesh = space.mesh
    shape = tuple(space.value_shape)
    if isinstance(value, ufl.core.expr.Expr) or not callable(value):
        expression = as_expression(value, mesh, VALUE)
        if expression.ufl_shape not in (shape, ()):
            raise ValueError(f"{VALUE} has shape {expression.ufl_shape}; give it V's, {shape}.")
        if expression.ufl_shape != shape:
            expression = ufl.as_tensor(np.full(shape, expression, dtype=object).tolist())
        if ufl.domain.extract_domains(expression):
            return fem.Expression(expression, space.element.interpolation_points, comm=mesh.comm)
        numbers = [float(expression[index]) for index in np.ndindex(shape)]
        return lambda x: np.outer(numbers, np.ones(x.shape[1]))

    def checked(x: np.ndarray) -> np.ndarray:
        values = real_array(value(x), VALUE)
        wanted = (math.prod(shape), x.shape[1])
        if values.ndim > 0 and np.atleast_2d(values).shape != wanted:
            raise ValueError(
                f"{VALUE} returned shape {values.shape} for x of shape {x.shape}. "
                f"Return {wanted[0]} row(s), with one value for each column of x."
            )
        return np.broadcast_to(values, wanted).copy()

    return checked


def as_expression(value: Any, mesh: Mesh, name: str) -> ufl.core.expr.Expr:
    """The value as a UFL expression on this mesh."""
    if isinstance(value, list | tuple | np.ndarray):
        value = ufl.as_tensor(value.tolist() if isinstance(value, np.ndarray) else list(value))
    if isinstance(value, complex):
        require_real(value, name)
    if not (is_number(value) or isinstance(value, ufl.core.expr.Expr)):
        raise TypeError(f"{name} must be a number or a UFL expression, not {type(value).__name__}.")
    expression = ufl.as_ufl(value)
    require_real_terminals(expression, name)
    if any(other != mesh.ufl_domain() for other in ufl.domain.extract_domains(expression)):
        raise ValueError(f"{name} is defined on another mesh. Build it on domain.mesh.")
    return expression


def constraint_list(V: fem.FunctionSpace, bcs: Any) -> list[fem.DirichletBC]:
    """The constraints as a flat list, if they are all on V or its components."""
    with collective(V.mesh.comm):  # A rank may leave out those that have no dofs on it.
        flat = _flattened(V, bcs)
    return flat


def _flattened(V: fem.FunctionSpace, bcs: Any) -> list[fem.DirichletBC]:
    if bcs is None or isinstance(bcs, list | tuple):
        return [bc for item in bcs or () for bc in _flattened(V, item)]
    if not isinstance(bcs, fem.DirichletBC):
        raise TypeError(f"bcs must be a list of DirichletBC, but holds a {type(bcs).__name__}.")
    own = bcs.function_space.dofmap
    whole = V.dofmap
    is_beside = (
        V.component()
        and own.index_map is whole.index_map
        and own.index_map_bs == whole.index_map_bs
    )
    if not (is_beside or V._cpp_object.contains(bcs.function_space)):
        raise ValueError(
            "A constraint is on another function space. Build it on the very V that the form "
            "was given, or on V.sub(i)."
        )
    dofs = bcs.dof_indices()[0]
    count = (whole.index_map.size_local + whole.index_map.num_ghosts) * whole.index_map_bs
    if len(dofs) and not 0 <= dofs.min() <= dofs.max() < count:
        raise ValueError(
            f"A constraint has dofs from {dofs.min()} to {dofs.max()}, but a rank has {count}. "
            "Give local indices, as fem.locate_dofs_topological does."
        )
    return [bcs]


def constrained_dofs(V: fem.FunctionSpace, bcs: Sequence[fem.DirichletBC]) -> np.ndarray:
    """Whether each owned dof is constrained."""
    fixed = np.zeros(V.dofmap.index_map.size_local * V.dofmap.index_map_bs, bool)
    for bc in bcs:
        dofs = bc.dof_indices()[0]  # Its count of the owned ones holds only if they are sorted.
        fixed[dofs[dofs < len(fixed)]] = True
    return fixed


def constraint_values(V: fem.FunctionSpace, bcs: Sequence[fem.DirichletBC]) -> np.ndarray:
    """The current value of each owned dof that is constrained, and zero for the others."""
    _update_all(V, bcs)
    index_map = V.dofmap.index_map
    bs = V.dofmap.index_map_bs
    values = np.zeros((index_map.size_local + index_map.num_ghosts) * bs)
    for bc in bcs:
        bc.set(values)
    values = values[: index_map.size_local * bs]
    require_finite(V.mesh.comm, values, "A constraint")
    return values
