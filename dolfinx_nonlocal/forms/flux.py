"""The flux or the stress in each cell, by the local limit of a form's nonlocal terms."""

import dataclasses

import numpy as np
from dolfinx import fem

from ..assembly.insertion import multiply
from ..bonds.model import Model
from ..runtime.entities import Blur, cell_function, cell_means, set_cells
from ..runtime.parallel import collective
from ..search.cells import middle_gradients
from .joints import balanced, has_joints
from .nonlocal_terms import NonlocalTerm
from .terms import Term


def flux(u: fem.Function, summands: list[tuple[float, Term]]) -> fem.Function:
    """The sum over the weighted terms, each in its own cells."""
    mesh = u.function_space.mesh
    if any(term.plan and not term.bonds for _, term in summands):
        raise ValueError(
            "Only a built-in operator on elements of degree 1 has a flux, and no integrand of your "
            "own. Take the flux of the built-in terms alone."
        )
    materials: dict[NonlocalTerm, list[tuple[float, Term]]] = {}
    for weight, term in summands:
        if term.bonds and term.bonds.is_difference:
            materials.setdefault(term.bonds, []).append((weight, term))
    if len({tuple(bonds.V.component()) for bonds in materials}) != 1:
        raise ValueError(
            "The form has no diffusion or peridynamics, or has them on several parts of a mixed "
            "space. Take the flux of one such term."
        )
    is_stress = any(bonds.tensor for bonds in materials)
    V = next(iter(materials)).V
    shape = (mesh.topology.dim,) * 2 if is_stress else (*V.value_shape, mesh.geometry.dim)
    total = np.zeros((mesh.topology.index_map(mesh.topology.dim).size_local, *shape))
    u.x.scatter_forward()
    for bonds, terms in materials.items():
        values = _of_material(u, bonds, terms)
        if not is_stress:
            values = values @ np.eye(shape[-1])[bonds.body.axes]
        total[bonds.body.cells] += values.reshape(-1, *shape)
    result = cell_function(mesh, "stress" if is_stress else "flux", shape)
    set_cells(result, np.arange(len(total)), total)
    return result


def _of_material(
    u: fem.Function, bonds: NonlocalTerm, terms: list[tuple[float, Term]]
) -> np.ndarray:
    """The flux of some bonds and their dilatation, of shape (cells, components, dim)."""
    model = bonds.model()
    body = bonds.body
    model = dataclasses.replace(model, geometry=body, cell_values=bonds.coefficients(body))
    nodal = u.x.array[bonds.embedding.places[model.V.dofmap.list[body.cells]]]
    gradients = nodal.mT @ middle_gradients(body)
    owned = u.x.array[: bonds.V.dofmap.index_map.size_local * bonds.V.dofmap.index_map_bs]
    values = np.zeros(gradients.shape)
    for weight, term in terms:
        strains = _isotropic_strains(term, bonds, owned) if term.is_squared else gradients
        with collective(model.V.mesh.comm):
            values += weight * _in_cells(model, strains, term.is_squared)
    if not has_joints(bonds):
        return values
    forces = sum(weight * term.apply(owned) for weight, term in terms)
    return balanced(values, bonds, np.asarray(forces))


def _isotropic_strains(term: Term, bonds: NonlocalTerm, u: np.ndarray) -> np.ndarray:
    """The isotropic gradient that has the bonds' θ. Near ν = 1/2 a cell's own div u is noise."""
    body = bonds.body
    dim = body.cell.dim
    x = term.V.tabulate_dof_coordinates()[: len(u) // dim, body.axes] - body.origin[body.axes]
    actual, unit = (multiply(term.matrix(), field)[body.cells] for field in (u, x.ravel()))
    if len(body.periods):  # The coordinates are no function there, so the balls count as whole.
        unit = dim * np.sqrt(
            bonds.coefficients(body) * bonds.rule.ball.second_moment * body.volumes
        )
    strains = cell_means(term.V.mesh, body.cells, actual, unit)
    # The pressure acts through an average, so it is free to flicker from cell to cell.
    smooth = Blur(term.V.mesh, body.cells, body.volumes)(strains, times=2)
    is_averaged = (body.lengths < bonds.kernel.horizon) & ~bonds.is_classical
    strains = np.where(is_averaged, smooth, strains)
    return strains[:, None, None] * np.eye(dim)


def _in_cells(model: Model, gradients: np.ndarray, of_dilatation: bool) -> np.ndarray:
    """One term's flux for these gradients."""
    geometry = model.geometry
    ball = model.ball
    if model.balls is not None and not ball.tensor:
        if model.function is not None:
            raise ValueError("The flux takes k(x, y) or a kernel that varies, but not both.")
        fluxes = gradients @ model.balls.moments(model.balls.rows)[1]
        return fluxes if model.cell_values is None else model.cell_values[:, None, None] * fluxes
    z = ball.offsets
    middles = geometry.nodes[geometry.vertices].mean(axis=1)
    lengths = np.linalg.norm(z, axis=1)
    weights = ball.weights * ball.gamma
    # What a bond makes of a gradient: its change in u, along the bond for peridynamics.
    along = z / lengths[:, None] if ball.tensor else np.ones((len(z), 1))
    strains = np.einsum("pi,pa->pia", along, z).reshape(len(z), -1)
    rows = 1 if ball.tensor else gradients.shape[1]
    result = gradients.reshape(len(middles), rows, strains.shape[1]).copy()
    step = max(1, 2**18 // len(z))
    for first in range(0, len(middles), step):
        part = slice(first, first + step)
        k = _coefficient(model, middles[part], part)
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
