"""An integrand's factors D on bonds, for the current values of its coefficients."""

import functools
from collections.abc import Callable

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.algorithms import extract_type

from ..runtime.compiler import compiled
from ..runtime.parallel import collective
from ..search.cells import Geometry
from .batches import Batch
from .dense import DenseTile
from .ends import Ends, PatchSpace
from .jit import compiled_loop
from .layout import MeasureLayout
from .lowering import VALUE, Direction, Expr, Input, Lowered, X, Y, Z, lower
from .parts import Part, parts_of


class Integrand:
    """An integrand split into factors, whose loops are compiled when they are first needed."""

    def __init__(
        self,
        expression: Expr,
        arguments: tuple[ufl.Argument, ...],
        mesh: Mesh,
        direction: Direction,
    ):
        self.spaces = [argument.ufl_function_space() for argument in arguments]
        self._comm = mesh.comm
        self._loops: dict[bool, Callable[..., None]] = {}
        with collective(self._comm):
            self.lowered: Lowered = lower(expression, mesh.ufl_domain(), len(arguments), direction)
        sources = dict.fromkeys(key.source for key in self.lowered.inputs)
        # Ranks exchange the functions in this order. That of UFL's operands differs between them.
        functions = (source for source in sources if isinstance(source, fem.Function))
        self.functions = sorted(functions, key=fem.Function.count)
        self.constants = [source for source in sources if isinstance(source, fem.Constant)]

    @functools.cached_property
    def conditions(self) -> set[Expr]:
        """The comparisons on which its factors branch."""
        return extract_type(self.lowered.factors, ufl.classes.Condition)

    def data(self) -> list[np.ndarray]:
        """The values of the functions and constants that it depends on."""
        return [f.x.array for f in self.functions] + [np.asarray(c.value) for c in self.constants]

    def parts(self, number: int) -> list[Part]:
        """The parts of the test or the trial space that it acts on, in the space's order."""
        used = {slots[number].part for slots, _ in self.lowered.terms}
        return [p for p in dict.fromkeys(parts_of(self.spaces[number].ufl_element())) if p in used]

    def loop(self, is_dense: bool) -> Callable[..., None]:
        """The compiled function. Collective."""
        if is_dense not in self._loops:
            self._loops[is_dense] = compiled_loop(self._comm, self.lowered, is_dense)
        return self._loops[is_dense]


class Evaluator:
    """Evaluates an integrand's factors from their inputs. It is made collectively."""

    def __init__(self, integrand: Integrand, geometry: Geometry):
        self.terms = integrand.lowered.terms
        self.has_conditions = bool(integrand.conditions)
        self._count = 1 + max(index for _, index in self.terms)
        self._geometry = geometry
        self._listed = integrand.loop(is_dense=False)
        inputs = integrand.lowered.inputs
        self.inputs = {end: [key for key in inputs if key.end == end] for end in (X, Y, Z, None)}
        numbers = {
            Input(None, constant, index): value
            for constant in integrand.constants
            for index, value in enumerate(np.ravel(constant.value))
        }
        self._constants = np.array([numbers[key] for key in self.inputs[None]], np.float64)
        self._room = np.empty(0)

    def _z(self, offsets: np.ndarray) -> np.ndarray:
        """A row for each of the offsets' components that are inputs."""
        axes, wanted = self._geometry.axes, [key.part for key in self.inputs[Z]]
        if axes.tolist() == wanted:
            return np.ascontiguousarray(offsets.T)
        return np.ascontiguousarray((axes[:, None] == wanted).T @ offsets.T)

    def of_bonds(
        self, x: np.ndarray, y: np.ndarray, offsets: np.ndarray, weights: np.ndarray
    ) -> np.ndarray:
        """A row of weighted values for each factor. The next call reuses the array.

        Args:
            x: The inputs at the bonds' starts, with a column for each bond; likewise y.
        """
        x, y = np.ascontiguousarray(x), np.ascontiguousarray(y)
        return self._of_rows(x, y, self._z(offsets), weights)

    def _of_rows(
        self, x: np.ndarray, y: np.ndarray, z: np.ndarray, weights: np.ndarray
    ) -> np.ndarray:
        count = len(weights)
        if len(self._room) < self._count * count:
            self._room = np.empty(self._count * count)
        result = self._room[: self._count * count].reshape(self._count, count)
        self._listed(count, x, y, z, z.shape[1], self._constants, weights, result)
        return result


class Factors(Evaluator):
    """Evaluates an integrand with its current data on a patch. It is made collectively."""

    def __init__(self, integrand: Integrand, layout: MeasureLayout, with_dense: bool = False):
        super().__init__(integrand, layout.geometry)
        self._dense = integrand.loop(is_dense=True) if with_dense else None
        self._fields: dict[fem.Function, tuple[PatchSpace, np.ndarray]] = {}
        for f in integrand.functions:
            space = layout.space(f.function_space)
            self._fields[f] = space, space.shared(f)
        self._last_ends: tuple[Ends, np.ndarray] | None = None
        self._balls = (
            np.empty(0),
            np.empty((0, 0)),
        )  # Some offsets, and their inputs many times over.

    def values(self, ends: Ends, inputs: list[Input]) -> np.ndarray:
        """A row at some points for each of these inputs."""
        result = np.empty((len(inputs), len(ends)))
        for row, key in zip(result, inputs, strict=True):
            if isinstance(key.part, Part):
                assert isinstance(key.source, fem.Function)
                space, values = self._fields[key.source]
                if key.axis == VALUE and key.part.basis.degree > 1:  # That spares a table.
                    own = ends.cells.polynomials(key.source, space, key.part, values)
                    key.part.basis.evaluate(own, ends.index, ends.psi, row)
                else:
                    ends.gather(space, key.part, key.axis, values, row)
            else:
                row[:] = self._geometry.in_space(ends.positions)[:, key.part]
        return result

    def of_batch(self, batch: Batch) -> np.ndarray:
        """A row of weighted values for each factor. The next call reuses the array."""
        if self._last_ends is None or self._last_ends[0] is not batch.y:
            self._last_ends = batch.y, self.values(batch.y, self.inputs[Y])
        x, y = self.values(batch.x, self.inputs[X]), self._last_ends[1]
        count = len(batch.weights)
        if batch.each == 1:
            z = self._z(batch.offsets).take(batch.offset, axis=1)
        else:  # Each point has the whole ball.
            x = np.broadcast_to(x[..., None], (*x.shape, batch.each)).reshape(len(x), count)
            offsets, z = self._balls
            if len(batch.offsets) > batch.each:  # Each cell has its own.
                z = self._z(batch.offsets).take(batch.offset, axis=1)
            elif offsets is not batch.offsets or z.shape[1] < count:
                self._balls = batch.offsets, (z := np.tile(self._z(batch.offsets), len(batch.x)))
        if batch.shares_y:
            shared, y = y, np.empty((len(y), count))
            _take(shared, batch.end, y)
        return self._of_rows(np.ascontiguousarray(x), y, z, batch.weights)

    def of_tile(self, tile: DenseTile) -> np.ndarray:
        """For each factor a row with its weighted sum over the ball of each own point."""
        assert self._dense is not None
        # A function that is read at both ends has one field.
        keys = [key._replace(end=X) for key in self.inputs[X] + self.inputs[Y]]
        distinct = list(dict.fromkeys(keys))
        rows = len(distinct) + 1 + self._count
        if len(self._room) < rows * tile.size:
            self._room = np.ones(2 * rows * tile.size)  # Not garbage, which may be slow to work on.
        room = self._room[: rows * tile.size].reshape(rows, tile.size)
        fields, inside, sums = room[: len(distinct)], room[len(distinct)], room[len(distinct) + 1 :]
        _put(tile.slots, self.values(tile.points, distinct), fields, inside)
        pointers = np.array([fields[distinct.index(key)].ctypes.data for key in keys], np.uintp)
        self._dense(
            *(len(tile.runs), tile.runs, pointers, pointers[len(self.inputs[X]) :], inside),
            *(len(tile.jumps), tile.jumps, self._z(tile.offsets), self._constants, tile.weights),
            *(sums, tile.size),
        )
        return sums.take(tile.slots[: len(tile.own)], axis=1)


@compiled
def _take(values: np.ndarray, columns: np.ndarray, result: np.ndarray) -> None:
    """NumPy's `take` would widen and check each index, which takes longer than the integrand."""
    for row in range(len(values)):
        for k in range(len(columns)):
            result[row, k] = values[row, columns[k]]


@compiled
def _put(slots: np.ndarray, values: np.ndarray, fields: np.ndarray, inside: np.ndarray) -> None:
    for slot in range(len(inside)):
        inside[slot] = 0.0
    for point in range(len(slots)):
        inside[slots[point]] = 1.0
    for row in range(len(values)):
        for point in range(len(slots)):
            fields[row, slots[point]] = values[row, point]
