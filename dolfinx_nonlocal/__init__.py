"""Nonlocal diffusion and peridynamics with finite elements, for DOLFINx."""

from . import _requirements  # noqa: F401  (first, so that a missing DOLFINx is explained)
from .domain.box import create_box
from .domain.constraint import volume_constraint
from .domain.core import Domain, error_norm
from .domain.meshing import mesh_domain
from .domain.reading import read_domain
from .forms.operators import diffusion, peridynamics
from .forms.system import CollarWarning, apply_lifting, assemble_matrix
from .kernels import ConstantKernel, FractionalKernel, GaussianKernel, RadialKernel, RationalKernel
from .problems.linear import LinearProblem
from .quadrature import Quadrature, ball_rule, gmls_weights

__all__ = [
    "CollarWarning",
    "ConstantKernel",
    "Domain",
    "FractionalKernel",
    "GaussianKernel",
    "LinearProblem",
    "Quadrature",
    "RadialKernel",
    "RationalKernel",
    "apply_lifting",
    "assemble_matrix",
    "ball_rule",
    "create_box",
    "diffusion",
    "error_norm",
    "gmls_weights",
    "mesh_domain",
    "peridynamics",
    "read_domain",
    "volume_constraint",
]
