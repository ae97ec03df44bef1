"""Names for the kinds of argument that users pass."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
from dolfinx import fem
from dolfinx.mesh import EntityMap
from ufl.core.expr import Expr

type PetscOptions = Mapping[str, str | float | None]
type EntityMaps = Sequence[EntityMap]
type Scalar = float | fem.Constant | Expr  # The same everywhere, and read again at each use.
type Cellwise = float | fem.Function  # A number, or a ("DG", 0) function.
type Field = Scalar | fem.Function  # It may also vary in space.
type BondCoefficient = Field | Callable[[np.ndarray, np.ndarray], float]
