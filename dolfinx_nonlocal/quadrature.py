"""The settings of a rule for a double integral."""

import dataclasses
import math
from dataclasses import KW_ONLY, dataclass
from typing import Literal

import numpy as np

from .runtime.checks import is_integer, is_number

Weights = Literal["volume", "minimum-norm", "trapezoid"]


@dataclass(frozen=True)
class Quadrature:
    """How a nonlocal form's double integral is evaluated.

    Attributes:
        outer: Degree of the Basix Gauss rule on each cell, "exact", "lattice" for one lattice
            of points over the whole mesh, "fft" for Gauss points that are spread to a grid, or
            "pairs" for all pairs of cells. By default it is chosen to converge on the mesh and the
            space, as `Form.rules` shows.
        inner: Grid points per radius of the ball. By default it is chosen from δ/h, and is finer if
            the integrand needs that.
        weights: "volume" stays close to the grid cells' volumes and matches second and fourth
            moments. "minimum-norm" is the rule of Pasetto et al. "trapezoid" is for a convolution:
            its grid has a point at the centre, and all weights are equal.
        extension: t_e/δ. Below 1, a ball that leaves the mesh gets weights of its own, fitted on
            its points within t_e of the mesh.
        samples: The lattice's points to an inner spacing, an even number. By default it is chosen
            from the mesh and the space. For "fft" it is the grid's points across a typical cell.
        corrected: Adds the local term with which a Gauss degree passes the patch test. It takes
            more points than `outer` has if that term would be too large.
        reason: Why the rule was chosen. It has no effect.
        widening: For the lattice with boundary="local": the horizon that it integrates, over the
            true one. The classical form makes up for the difference.
    """

    outer: int | Literal["exact", "lattice", "fft", "pairs"] | None = None
    inner: int | None = None
    weights: Weights = "volume"
    extension: float = 1.0
    samples: int | None = None
    corrected: bool = False
    _: KW_ONLY
    reason: str = dataclasses.field(default="", compare=False)
    widening: float = 1.0

    def __post_init__(self) -> None:
        if not (
            self.outer in (None, "exact", "lattice", "fft", "pairs") or is_integer(self.outer, 0)
        ):
            raise ValueError(
                "outer must be a Gauss degree, 'exact', 'lattice', 'fft', 'pairs' or None, not "
                f"{self.outer!r}."
            )
        if not (self.inner is None or is_integer(self.inner, 1)):
            raise ValueError(f"inner must be a positive integer or None, not {self.inner!r}.")
        if self.weights not in ("volume", "minimum-norm", "trapezoid"):
            raise ValueError(
                f"weights must be 'volume' or 'minimum-norm', or 'trapezoid', not {self.weights!r}."
            )
        if self.weights == "trapezoid" and (self.outer == "lattice" or self.extension < 1):
            raise ValueError("weights='trapezoid' takes no lattice and no extension. Leave it out.")
        if not isinstance(self.corrected, bool | np.bool_):
            raise ValueError(f"corrected must be True or False, not {self.corrected!r}.")
        if self.corrected and isinstance(self.outer, str):
            raise ValueError(
                f"corrected=True belongs to a Gauss degree, and outer={self.outer!r} needs no "
                "correction. Leave one of them out."
            )
        if not (is_number(self.extension) and 0 <= self.extension <= 1):
            raise ValueError(f"extension must lie between 0 and 1, not {self.extension!r}.")
        if isinstance(self.outer, str) and self.extension < 1:
            raise ValueError(
                f"outer={self.outer!r} needs extension=1: below 1 a ball's weights are its own. "
                "Use a Gauss degree for outer, or leave extension at 1."
            )
        if self.samples is not None and not (is_integer(self.samples, 2) and self.samples % 2 == 0):
            raise ValueError(
                "samples must be None or a positive even integer, so that bonds end on the "
                f"lattice, not {self.samples!r}."
            )
        if self.samples is not None and self.outer not in ("lattice", "fft"):
            raise ValueError(
                "samples belongs to outer='lattice' or 'fft'. Set that, or leave samples out."
            )
        if not (is_number(self.widening) and 1 <= self.widening < math.inf):
            raise ValueError(f"widening must be a finite number from 1 up, not {self.widening!r}.")
        if self.widening > 1 and self.outer != "lattice":
            raise ValueError("widening belongs to outer='lattice'. Leave it out.")
        if self.outer in ("fft", "pairs") and self.weights != "volume":
            raise ValueError(f"outer={self.outer!r} fits no weights to a ball. Leave weights out.")
        if self.outer == "pairs" and self.inner is not None:
            raise ValueError("outer='pairs' has no grid. Leave inner out.")
