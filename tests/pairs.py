"""Combinations of keywords, in which every pair of them occurs."""

import itertools

import numpy as np


def refusals(*rows):
    """The pairs in some rows, each of a name, the names that it refuses, and their error."""
    return {(name, other): words for name, others, words in rows for other in others.split()}


class Choices:
    """Named sets of keywords.

    Args:
        old, new: For each name its keywords. Those under "needs" are set too, unless another
            choice sets them. Two choices that set the same keyword are alternatives.
        refused: For two names, some words of the error that they get together.
    """

    def __init__(self, old, new, refused):
        self.keywords = old | new
        self.refused = refused
        self.allowed = [
            pair
            for pair in itertools.combinations(self.keywords, 2)
            if pair[1] in new and self._go_together(*pair)
        ]

    def _go_together(self, first, second):
        shared = self.keywords[first].keys() & self.keywords[second].keys() - {"needs"}
        return not (shared or (first, second) in self.refused or (second, first) in self.refused)

    def merged(self, names):
        chosen = [self.keywords[name] for name in names]
        merged = {}
        for keywords in [own.get("needs", {}) for own in chosen] + chosen:
            merged |= keywords
        merged.pop("needs", None)
        return merged

    def covering(self, seed, most=5):
        """A few combinations that together hold every allowed pair with a new keyword."""
        rng = np.random.default_rng(seed)
        left = [self.allowed[i] for i in rng.permutation(len(self.allowed))]
        while left:
            names = list(left[0])
            while len(names) < most:
                gains = {
                    name: sum(((name, n) in left) + ((n, name) in left) for n in names)
                    for name in self.keywords
                    if all(n != name and self._go_together(name, n) for n in names)
                }
                if not any(gains.values()):
                    break
                names.append(max(gains, key=gains.get))
            left = [pair for pair in left if not set(pair) <= set(names)]
            yield tuple(names)
