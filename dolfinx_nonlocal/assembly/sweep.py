"""Visits a rank's cells, a compact run at a time."""

import itertools
from collections.abc import Iterator

import numpy as np

from ..bonds.batch import BondLister
from ..bonds.model import Model
from ..search.boxes import compact_runs
from ..search.halo import Patch
from ..search.neighbourhood import Neighbourhood
from ..search.overlaps import require_sources_apart

_RUN = 2**14  # The most source cells that share a neighbourhood.


def neighbourhoods(model: Model, patch: Patch, rule: BondLister) -> Iterator[Neighbourhood]:
    """Each run of owned cells, with the cells around it."""
    starts = [*compact_runs(patch.codes, _RUN).tolist(), len(patch.codes)]
    for first, last in itertools.pairwise(starts):
        sources = np.arange(first, last)
        near = Neighbourhood(patch, model.geometry, sources, model.reach, rule.resolution)
        if rule.resolution is not None:
            require_sources_apart(patch, near)
        yield near
