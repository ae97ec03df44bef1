"""The flux or the stress in each cell, by the local limit of a form's nonlocal terms."""

import numpy as np
from dolfinx import fem

from ..bonds.model import Model
from ..runtime.parallel import collective
from ..search.cells import basis_gradients
from .nonlocal_terms import DilatationTerm, NonlocalTerm
from .terms import Term


def flux(u: fem.Function, summands: list[tuple[float, Term]]) -> fem.Function:
    """The sum over the weighted terms, each in its own cells, by the gradient at their middles."""
    mesh = u.function_space.mesh
    terms = [
        (weight, term, bonds)
        for weight, term in summands
        if isinstance(bonds := getattr(term, "bonds", term), NonlocalTerm) and bonds.is_difference
    ]
    if len({tuple(bonds.V.component()) for *_, bonds in terms}) != 1:
        raise ValueError(
            "The form has no diffusion or peridynamics, or has them on several parts of a mixed "
            "space. Take the flux of one such term."
        )
    is_stress = any(bonds.tensor for *_, bonds in terms)
    V = terms[0][2].V
    shape = (mesh.topology.dim,) * 2 if is_stress else (*V.value_shape, mesh.geometry.dim)
    W = fem.functionspace(mesh, ("DG", 0, shape))
    result = fem.Function(W, name="stress" if is_stress else "flux")
    u.x.scatter_forward()
    for weight, term, bonds in terms:
        model = bonds.model()
        nodal = u.x.array[bonds.embedding.places[model.V.dofmap.list[model.geometry.cells]]]
        with collective(mesh.comm):
            values = _in_cells(model, nodal, isinstance(term, DilatationTerm))
        if not is_stress:
            values = values @ np.eye(shape[-1])[model.geometry.axes]
        cells = W.dofmap.list[model.geometry.cells, 0]
        result.x.array.reshape(-1, *shape)[cells] += weight * values.reshape(-1, *shape)
    result.x.scatter_forward()
    return result


def _in_cells(model: Model, nodal: np.ndarray, of_dilatation: bool) -> np.ndarray:
    """One term's flux, of shape (cells, components, dim)."""
    geometry = model.geometry
    ball = model.ball
    cell = model.geometry.cell
    corners = geometry.nodes[geometry.vertices]
    z = ball.offsets
    derivatives = cell.middle_derivatives[: cell.dim, None]
    gradients = nodal.mT @ basis_gradients(derivatives, corners)[:, 0]
    # What a bond makes of a gradient: its change in u, along the bond for peridynamics.
    along = z / np.linalg.norm(z, axis=1, keepdims=True) if ball.tensor else np.ones((len(z), 1))
    strains = np.einsum("pi,pa->pia", along, z).reshape(len(z), -1)
    lengths = np.linalg.norm(z, axis=1)
    step = max(1, 2**18 // len(z))
    result = gradients.reshape(
        len(corners), 1 if ball.tensor else nodal.shape[2], strains.shape[1]
    ).copy()
    for first in range(0, len(corners), step):
        part = slice(first, first + step)
        k = _coefficient(model, corners[part].mean(axis=1), part)
        weights = ball.weights * ball.gamma
        if of_dilatation:
            pressure = (np.sqrt(k) * weights * lengths @ strains)[:, None]
            result[part] = result[part] @ pressure.mT * pressure / ball.second_moment
        else:
            result[part] = result[part] @ strains.T * (k * weights)[:, None] @ strains
    return result.reshape(gradients.shape)


def _coefficient(model: Model, middles: np.ndarray, part: slice) -> np.ndarray:
    """k for the bonds that are centred on each of some cells."""
    if model.function is None:
        return np.ones((1, 1)) if model.cell_values is None else model.cell_values[part, None]
    z = np.tile(model.ball.offsets / 2, (len(middles), 1))
    x = np.repeat(middles, len(model.ball.offsets), axis=0)
    k = model.function.unchecked(model.geometry, x - z, x + z)
    invalid = ~((k >= 0) & (k < np.inf))  # It need not be defined outside the body.
    k[invalid] = model.function.values(model.geometry, x[invalid], x[invalid] + 1e-6 * z[invalid])
    return k.reshape(len(middles), -1)
