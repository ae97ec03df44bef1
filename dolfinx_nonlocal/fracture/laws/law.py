"""What a bond law has to say, and what it is told."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ...runtime.aliases import Cellwise

Values = Any  # An array with an entry for each bond, or one number for all.


class Ball(NamedTuple):
    """What a law may know of all the bonds of a point, and of the mesh."""

    dim: int
    lengths: np.ndarray  # |z| of each.
    shares: np.ndarray  # w |z|² of each. They add up to the dimension.
    band: float  # The typical width of the cells that a crack takes, or 0 if it opens facets.


class Material(NamedTuple):
    """Some bonds, as a `Law` sees them. Each has the force k f(s), and f = s while it is elastic.

    Each of the first six holds an array with an entry for each bond, or one number for all.

    Attributes:
        parameters: The law's own by name, from the weakest cell that a bond meets.
        coefficient: The form's factor k on its stiffness.
        span: Its length, or for a stub its cell's chord along it.
        is_stub: Whether it has its cell's strain, in place of a bond that is lost.
        band: The width of its end cells across the crack.
        dilatation: θ, when it reached its onset.
        modulus: κ.
        volumetric: λ - μ.
        is_linear: Whether the strain is the stretch s. Otherwise it is s + s²/2.
    """

    parameters: Mapping[str, Values]
    coefficient: Values
    span: Values
    is_stub: Values
    band: Values
    dilatation: Values
    modulus: float
    volumetric: float
    is_linear: bool
    ball: Ball

    def of(self, which: np.ndarray) -> "Material":
        """The material of some of these bonds."""

        def some(values: Values) -> Values:
            return values[which] if np.ndim(values) else values

        parameters = {name: some(values) for name, values in self.parameters.items()}
        return self._replace(parameters=parameters, coefficient=some(self.coefficient))


class Law:
    """Bonds that are elastic up to an onset, then follow a curve, and unload along the secant.

    They keep their stiffness in compression. This base class never leaves the elastic range.

    Attributes:
        parameters (dict): Numbers or ("DG", 0) functions, by name. A bond gets those of its weakest
            cell: the one in which the first is least, and then the second.
        is_brittle: Whether the force ends at the onset. The bond is gone until a crack closes.
        reads_dilatation: Whether the onset depends on θ.
    """

    parameters: Mapping[str, Cellwise] = {}
    is_brittle = False
    reads_dilatation = False

    def onset(self, material: Material, dilatation: Values) -> Values:
        """The strain that ends the elastic range.

        It must not fall as a parameter rises, or as the coefficient falls.
        """
        return np.inf

    def force(self, material: Material, onset: Values, strain: Values) -> Values:
        """f, for a bond that is strained beyond its onset and further than ever before."""
        return strain

    def energy(self, material: Material, onset: Values, strain: Values) -> Values:
        """∫ f from the onset to that strain."""
        return (strain**2 - onset**2) / 2

    def plateau(self, material: Material, onset: Values) -> Values:
        """The force that a crack's bonds carry as it starts to open."""
        return onset

    def check(self, material: Material) -> None:
        """Raises a ValueError if the law does not work for the material of these cells."""

    def signature(self) -> dict[str, float]:
        """Numbers that tell it from another law of its class, besides its parameters."""
        return {}
