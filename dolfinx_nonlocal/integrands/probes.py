"""An integrand in UFL, with linear functions in the place of its data.

No end of a bond is located then, so neither the mesh's roughness nor the data's plays a part. An
energy and its derivatives get the same rule, whatever their unknown is at the time.
"""

import functools
import itertools
import math

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from ufl.corealg.traversal import unique_pre_traversal

from ..fitting.written import Written, slopes
from ..search.cells import Geometry
from .factors import Evaluator, Integrand
from .lowering import VALUE, Input, Slot, X, Y
from .parts import Part

# How much a function changes across a ball, as a share of its largest value. The second is for
# an integrand that branches on such changes, as a law of breaking does.
_CHANGE, _SMALL_CHANGE = 0.1, 1e-7


class WrittenIntegrands(Written):
    """Some integrands that share a rule. Their values are stacked."""

    name = "the integrand"

    def __init__(self, comm: MPI.Comm, integrands: list[Integrand]):
        self._comm = comm
        self._integrands = integrands
        keys = [key for own in integrands for key in own.lowered.inputs]
        self._keys = list(
            dict.fromkeys(_value_of(key) for key in keys if isinstance(key.part, Part))
        )
        functions = sorted({f for own in integrands for f in own.functions}, key=fem.Function.count)
        self._functions = dict.fromkeys(functions, 0.0)  # With the largest value of each.
        self._cellwise = {key.source for key in self._keys} - {
            key.source for key in self._keys if not _is_cellwise(key)
        }
        self.has_points = any(key.source is None and key.end == X for key in keys)
        slots = [slot for own in integrands for slots, _ in own.lowered.terms for slot in slots]
        self._has_slopes = bool(slots) or len(self._cellwise) < len(functions)
        self.may_jump = any(map(_may_jump, slots))
        self._changes = [_SMALL_CHANGE if _branches_on_data(own) else _CHANGE for own in integrands]
        # These are as the last call of `data` found them.
        self._geometry: Geometry
        self._evaluators: list[Evaluator]

    def parameters(self) -> list[np.ndarray]:
        """The values of its Constants, and of its functions that are constant in each cell."""
        constants = [np.asarray(c.value) for own in self._integrands for c in own.constants]
        return constants + [f.x.array for f in self._functions if f in self._cellwise]

    def fields(self) -> list[np.ndarray]:
        """The values of its other functions."""
        return [f.x.array for f in self._functions if f not in self._cellwise]

    def data(self, geometry: Geometry) -> tuple[np.ndarray, np.ndarray]:
        """The integrand's functions at the cells' middles. A function that is 0 gets a value."""
        self._geometry = geometry
        self._evaluators = [Evaluator(own, geometry) for own in self._integrands]
        for f in self._functions:
            f.x.scatter_forward()
            largest = np.abs(f.x.array[np.isfinite(f.x.array)]).max(initial=0)
            self._functions[f] = self._comm.allreduce(largest, MPI.MAX)
        middle = geometry.cell.vertices.mean(axis=0)[None]
        columns = np.zeros((len(self._keys), len(geometry.cells)))
        for column, (_, f, part, _) in zip(columns, self._keys, strict=True):
            assert isinstance(f, fem.Function) and isinstance(part, Part)
            dofmap = f.function_space.dofmap
            nodes, blocks = np.divmod(part.dofs, dofmap.bs)
            dofs = dofmap.bs * dofmap.list[geometry.cells][:, nodes] + blocks
            column[:] = f.x.array[dofs] @ part.basis.values(middle)[0]
            column += 0.37 * (self._functions[f] == 0)
        return columns.T, np.array(list(map(_is_cellwise, self._keys)), bool)

    def values(
        self, data: np.ndarray, x: np.ndarray, z: np.ndarray, lengths: np.ndarray, jump: float = 0.0
    ) -> np.ndarray:
        """A row for each integrand and each slope that its data and test functions are given."""
        bonds = _Bonds(self._geometry, x, z, lengths, jump, self._has_slopes)
        offsets, ones = z.reshape(-1, z.shape[2]), np.ones(math.prod(z.shape[:2]))
        sums = np.zeros((2, len(self._integrands), len(bonds.slopes), *z.shape[:2]))
        for index, (own, evaluator) in enumerate(
            zip(self._integrands, self._evaluators, strict=True)
        ):
            parts = [own.parts(number) for number in range(len(own.spaces))]
            for turn in range(len(bonds.slopes)):
                inputs = [np.empty((len(evaluator.inputs[end]), *z.shape[:2])) for end in (X, Y)]
                for rows, end in zip(inputs, (X, Y), strict=True):
                    for row, key in zip(rows, evaluator.inputs[end], strict=True):
                        row[:] = self._input(key, data, bonds, turn, self._changes[index])
                starts, ends = (rows.reshape(len(rows), len(ones)) for rows in inputs)
                factors = evaluator.of_bonds(starts, ends, offsets, ones).reshape(-1, *z.shape[:2])
                tests = functools.cache(functools.partial(bonds.test_values, turn))
                for slots, factor in evaluator.terms:
                    places = (own.index(slot.part) for own, slot in zip(parts, slots, strict=True))
                    term = math.prod(
                        itertools.starmap(tests, zip(slots, places, strict=True)),
                        start=factors[factor],
                    )
                    sums[0, index, turn] += term
                    sums[1, index, turn] += np.abs(term)
        return sums.reshape(2, -1, *z.shape[:2])

    def _input(
        self, key: Input, data: np.ndarray, bonds: "_Bonds", turn: int, change: float
    ) -> np.ndarray:
        if not isinstance(key.part, Part):
            return bonds.points[..., key.part]
        assert isinstance(key.source, fem.Function)
        values = data[:, self._keys.index(_value_of(key)), None] * (key.axis == VALUE)
        if _is_cellwise(key):
            return values
        turn += key.part.dofs[0]  # Each component has another slope.
        return values + change * (self._functions[key.source] or 1.0) * bonds.ramp(
            turn, key.end, key.axis
        )


class _Bonds:
    """The functions t + t²/4, where t is a bond's offset along one of some slopes, in lengths."""

    def __init__(
        self,
        geometry: Geometry,
        x: np.ndarray,
        z: np.ndarray,
        lengths: np.ndarray,
        jump: float,
        has_slopes: bool,
    ):
        self._geometry = geometry
        self._x = x
        self._lengths = lengths[:, None]
        self._jump = jump
        self.slopes = slopes(z.shape[2])[: None if has_slopes else 1]
        self._t = (self.slopes @ z.reshape(-1, z.shape[2]).T).reshape(
            -1, *z.shape[:2]
        ) / self._lengths

    @functools.cached_property
    def points(self) -> np.ndarray:
        """The bonds' starts, in the mesh's coordinates."""
        points = self._geometry.in_space(self._x.reshape(-1, self._x.shape[2]))
        return points.reshape(*self._x.shape[:2], -1)

    def ramp(self, turn: int, end: int | None, axis: int) -> np.ndarray:
        """A trial ramp at an end, or its derivative. Without t², odd terms would not show."""
        turn %= len(self.slopes)
        t = self._t[turn] if end == Y else 0 * self._lengths
        if axis == VALUE:
            return t + t**2 / 4
        return (1 + t / 2) / self._lengths * (self.slopes[turn] @ (self._geometry.axes == axis))

    def test_values(self, turn: int, slot: Slot, place: int) -> np.ndarray:
        """A test or trial value, for the part with this place among its function's."""
        values = self.ramp(turn + place, slot.end, slot.axis) + (slot.axis == VALUE)
        if self._jump and _may_jump(slot):
            values = values + self._jump / (1 if slot.axis == VALUE else self._lengths)
        return values * 0.7**place


def _value_of(key: Input) -> Input:
    return key._replace(end=X, axis=VALUE)


def _is_cellwise(key: Input) -> bool:
    return isinstance(key.part, Part) and key.part.basis.degree == 0


def _may_jump(slot: Slot) -> bool:
    """Whether a value at y may differ from that at x, however short the bond."""
    return slot.end == Y and not (slot.axis == VALUE and slot.part.basis.is_continuous)


def _branches_on_data(integrand: Integrand) -> bool:
    """Whether some condition reads a function at y that is not constant in each cell."""
    nodes = (node for own in integrand.conditions for node in unique_pre_traversal(own))
    indices = (node.ufl_operands[1][0] for node in nodes if isinstance(node, ufl.classes.Indexed))
    keys = (integrand.lowered.inputs[int(index)] for index in indices)
    return any(key.end == Y and not _is_cellwise(key) for key in keys)
