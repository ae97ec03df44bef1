"""Visits a rank's cells, a compact run at a time."""

import itertools
from collections.abc import Iterator

import numpy as np

from ..bonds.batch import OuterRule
from ..bonds.exact import ExactRule
from ..bonds.gauss import GaussRule
from ..bonds.model import Model
from ..bonds.pairs import PairRule
from ..search.boxes import compact_runs
from ..search.halo import Patch
from ..search.neighbourhood import Neighbourhood

_RUN = 4096  # The most source cells that share a neighbourhood.


def outer_rule(model: Model) -> OuterRule:
    """The rule that lists the model's bonds."""
    if model.is_paired:
        return PairRule(model)
    outer = model.quadrature.outer
    return GaussRule(model, outer) if isinstance(outer, int | np.integer) else ExactRule(model)


def neighbourhoods(model: Model, patch: Patch, rule: OuterRule) -> Iterator[Neighbourhood]:
    """Each run of owned cells, with the cells around it."""
    starts = [*compact_runs(patch.codes, _RUN).tolist(), len(patch.codes)]
    for first, last in itertools.pairwise(starts):
        yield Neighbourhood(
            patch, model.geometry, np.arange(first, last), model.reach, rule.resolution
        )
