"""Dirichlet constraints on the collar."""

from collections.abc import Callable
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, la

from ..runtime.parallel import anywhere, collective, require_finite
from .core import Domain, as_expression

_NAME = "The constraint's value"


class VolumeConstraint(fem.DirichletBC):
    """A `DirichletBC` whose values were interpolated, and follow the source they came from."""

    def __init__(self, bc: fem.DirichletBC, g: fem.Function, evaluate: Callable[[], np.ndarray]):
        super().__init__(bc._cpp_object)
        self._function, self._evaluate = g, evaluate
        self._evaluated = evaluate().copy()
        g.x.array[:] = self._evaluated

    def update(self) -> None:
        """Interpolates the value again. `LinearProblem` and `apply_lifting` call this."""
        values = self._evaluate()
        # While the source stays as it is, what the user wrote into `g` stands.
        if anywhere(self._function.function_space.mesh.comm, (values != self._evaluated).any()):
            self._function.x.array[:] = self._evaluated[:] = values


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
            "Mesh a collar, or let create_box or mesh_domain add one."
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
    g = fem.Function(V.collapse()[0] if V.component() else V)
    return VolumeConstraint(_on_cells(g, V, cells), g, _evaluator(value, g.function_space, cells))


def _on_cells(g: fem.Function, V: fem.FunctionSpace, cells: np.ndarray) -> fem.DirichletBC:
    dim, space = V.mesh.topology.dim, g.function_space
    if space == V:
        return fem.dirichletbc(g, fem.locate_dofs_topological(V, dim, cells))
    return fem.dirichletbc(g, fem.locate_dofs_topological((V, space), dim, cells), V)


def _evaluator(value: Any, space: fem.FunctionSpace, cells: np.ndarray) -> Callable[[], np.ndarray]:
    """A function that interpolates the value on the collar's cells and returns the dofs."""
    mesh, shape = space.mesh, tuple(space.value_shape)
    if isinstance(value, ufl.core.expr.Expr) or not callable(value):
        expression = as_expression(value, mesh, _NAME)
        if expression.ufl_shape not in (shape, ()):
            raise ValueError(f"{_NAME} has shape {expression.ufl_shape}; give it V's, {shape}.")
        if expression.ufl_shape != shape:
            expression = ufl.as_tensor(np.full(shape, expression, dtype=object).tolist())
        if ufl.domain.extract_domains(expression):
            source = fem.Expression(expression, space.element.interpolation_points, comm=mesh.comm)
        else:
            numbers = [float(expression[index]) for index in np.ndindex(shape)]
            return _evaluator(lambda x: np.outer(numbers, np.ones(x.shape[1])), space, cells)
    else:

        def source(x: np.ndarray) -> np.ndarray:
            values = np.asarray(value(x), dtype=float)
            wanted = (space.dofmap.bs, x.shape[1])
            if values.ndim > 0 and np.atleast_2d(values).shape != wanted:
                raise ValueError(
                    f"{_NAME} returned shape {values.shape} for x of shape {x.shape}. "
                    f"Return {wanted[0]} row(s), with one value for each column of x."
                )
            return np.broadcast_to(values, wanted).copy()

    g, touched = fem.Function(space), fem.Function(space)

    def evaluate() -> np.ndarray:
        g.x.array[:] = touched.x.array[:] = 0
        with collective(mesh.comm):
            if len(cells) > 0:
                g.interpolate(source, cells)
        # A collar dof's owner may own none of its collar cells, so the ranks that do take a mean.
        touched.x.array.reshape(-1, space.dofmap.bs)[space.dofmap.list[cells]] = 1
        for function in (g, touched):
            function.x.scatter_reverse(la.InsertMode.add)
            function.x.scatter_forward()
        require_finite(mesh.comm, g.x.array, _NAME)
        return g.x.array / np.maximum(touched.x.array, 1)

    return evaluate
