"""Notices when an integrand is no longer the one that its rule was chosen for."""

import numpy as np

from ..bonds.cell_balls import CellBalls
from ..runtime.parallel import anywhere, collective
from ..runtime.watch import Watch
from .balls import TOLERANCE
from .probe import Probe, half_sphere

_SAMPLES = 256
_MUCH = 0.02  # The change in its shape that a rule bears if that is not fitted to it.


class Drift:
    """Compares an integrand's shape in the ball with what it was. All methods are collective.

    Args:
        fitted: The balls, if their weights are fitted to the integrand.
        is_by_cell: Whether the rule follows an order that differs between cells.
    """

    def __init__(self, probe: Probe, fitted: CellBalls | None, is_by_cell: bool):
        self._probe = probe
        self._is_by_cell = is_by_cell
        self._limit = _MUCH if fitted is None else TOLERANCE / 2
        count = _SAMPLES * (1 if fitted is None else 8)
        steps = (np.arange(count) + 0.5) / count
        self._points = (
            steps[:, None] ** 2
            * half_sphere(count, probe.dim)
            / np.sqrt(probe.dim) ** (probe.kernels.kernel.norm == 1)
        )
        self._weights = steps ** (2 * probe.dim - 1)
        self._own = None if fitted is None else fitted.points[len(fitted.points) // 2 :]
        self._parameters, self._fields = Watch(probe.comm), Watch(probe.comm)
        self._parameters.note(probe.written.parameters())
        self._fields.note(probe.written.fields())
        self._calls = 0
        self._then = self._shapes()

    def _shapes(self) -> list[np.ndarray]:
        probe = self._probe
        with collective(probe.comm):
            places = np.arange(len(probe.x))
            z = probe.lengths(probe.rows)[:, None, None] * self._points
            gamma = (
                probe.kernels.at(probe.rows, np.moveaxis(z, -1, 0))
                if probe.kernels.kernel.is_radial
                else 1
            )
            shapes = [probe.even(places, probe.x[:, None], z) * gamma * self._weights]
            if self._own is not None:  # A point that crosses a mask's edge takes its weight along.
                shapes.append(
                    probe.contributions(places[:: 1 + len(self._own) // 2**12], self._own)
                )
            with np.errstate(all="ignore"):
                shapes = [np.abs(own) / np.abs(own).sum(axis=2, keepdims=True) for own in shapes]
            shapes.append(probe.orders()[..., None] * 10)
        return shapes

    def is_large(self) -> bool:
        """Whether the rule has to be chosen again."""
        written = self._probe.written
        if self._parameters.differs(parameters := written.parameters()):
            if self._is_by_cell:
                return True
        elif self._fields.differs(written.fields()):
            # These are mostly unknowns, which change at each step and hardly ever matter.
            self._calls += 1
            is_plain = self._own is None and not self._is_by_cell
            if is_plain and self._calls.bit_count() > 1 and not np.isnan(self._then[0]).all():
                return False
        else:
            return False
        self._probe.reread()
        pairs = list(zip(self._shapes(), self._then, strict=True))
        changes = (np.nan_to_num(np.abs(now - then).sum(axis=2)).max() for now, then in pairs)
        now, then = pairs[0]
        is_new = np.isnan(then).all() and not np.isnan(now).all()
        if anywhere(self._probe.comm, is_new or max(changes) > self._limit):
            return True
        self._parameters.note(parameters)
        self._fields.note(written.fields())
        return False
