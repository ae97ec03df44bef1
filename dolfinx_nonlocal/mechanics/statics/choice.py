"""Puts together the solvers that suit a body."""

from collections.abc import Callable

import numpy as np

from ...fracture.body import Body
from ...solvers.options import Options
from ..contact.obstacle_force import ObstacleForce
from .balance import Balance
from .brittle import BrittleSolver, LinearBrittleSolver
from .elastic import ContactSolver, ElasticSolver
from .path_solver import PathSolver
from .preconditioner import Preconditioner
from .softening import SofteningSolver


def choose_solver(
    body: Body,
    contact: ObstacleForce | None,
    fixed: np.ndarray,
    options: Options,
    check: Callable[[], None],
) -> PathSolver:
    """The path solver for some constraints and moduli. The arguments are those of `Balance`."""
    preconditioner = Preconditioner(body, fixed, options, contact)
    parts = body, Balance(body, contact, fixed, preconditioner, check), preconditioner
    elastic = ContactSolver(*parts, contact.surface.spacing) if contact else ElasticSolver(*parts)
    if not body.law.is_brittle:
        return SofteningSolver(*parts, elastic)
    is_linear = not (contact or body.has_joints or body.keeps_broken)
    return (LinearBrittleSolver if is_linear else BrittleSolver)(*parts, elastic)
