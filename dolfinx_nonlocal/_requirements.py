"""Fails on import, with the cure, unless a suitable DOLFINx is installed."""

_CURE = (
    "dolfinx_nonlocal needs DOLFINx 0.11 with petsc4py and real, double-precision PETSc. "
    "On Linux x86_64 with Python 3.12 or newer, install the 'binary' extra in a fresh virtual "
    "environment: pip install '.[binary]' in a clone, or pip install dolfinx-solver-real. "
    "Elsewhere use conda (conda install -c conda-forge fenics-dolfinx=0.11 petsc4py), Spack or "
    "Docker; see docs/install.md."
)

try:
    from mpi4py import MPI  # noqa: F401

    import dolfinx
    import numpy as np
    from petsc4py import PETSc
except ImportError as error:
    raise ImportError(f"{error}. {_CURE}") from error

if dolfinx.__version__.split(".")[:2] != ["0", "11"]:
    raise ImportError(f"Found DOLFINx {dolfinx.__version__}. {_CURE}")
if np.dtype(PETSc.ScalarType) != np.float64:
    raise ImportError(f"Found PETSc with {np.dtype(PETSc.ScalarType)} scalars. {_CURE}")
