"""Nonlocal diffusion and peridynamics with finite elements, for DOLFINx."""

from importlib import metadata

from . import _requirements  # noqa: F401  (first, so that a missing DOLFINx is explained)
from .ball import ball_rule, gmls_weights
from .domain.box import create_box
from .domain.constraint import volume_constraint
from .domain.core import Domain, error_norm
from .domain.meshing import mesh_domain
from .domain.reading import read_domain
from .forms.average import Average
from .forms.collar import CollarWarning
from .forms.functionals import assemble_scalar, assemble_vector
from .forms.measure import BondMeasure
from .forms.operators import convolution, diffusion, peridynamics
from .forms.sums import Form
from .forms.system import apply_lifting, assemble_matrix
from .fracture.fracture import Fracture
from .fracture.laws.law import Law
from .kernels import (
    ConstantKernel,
    FractionalKernel,
    GaussianKernel,
    Kernel,
    RadialKernel,
    RationalKernel,
)
from .mechanics.contact.obstacle import Obstacle
from .mechanics.dynamics.problem import DynamicProblem
from .mechanics.failure.load import failure_load
from .mechanics.statics.problem import QuasiStaticProblem
from .quadrature import Quadrature
from .runtime.failure import SolverFailure
from .solvers.linear import LinearProblem
from .solvers.nonlinear import NonlinearProblem

__version__ = metadata.version("dolfinx_nonlocal")
__all__ = [
    "Average",
    "BondMeasure",
    "CollarWarning",
    "ConstantKernel",
    "Domain",
    "DynamicProblem",
    "Form",
    "FractionalKernel",
    "Fracture",
    "GaussianKernel",
    "Kernel",
    "Law",
    "LinearProblem",
    "NonlinearProblem",
    "Obstacle",
    "Quadrature",
    "QuasiStaticProblem",
    "RadialKernel",
    "RationalKernel",
    "SolverFailure",
    "apply_lifting",
    "assemble_matrix",
    "assemble_scalar",
    "assemble_vector",
    "ball_rule",
    "convolution",
    "create_box",
    "diffusion",
    "error_norm",
    "failure_load",
    "gmls_weights",
    "mesh_domain",
    "peridynamics",
    "read_domain",
    "volume_constraint",
]
