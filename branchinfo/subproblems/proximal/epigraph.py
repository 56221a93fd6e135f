"""The data of a proximal QP, and its solution."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from branchinfo.base.arrays import Array, Indices
from branchinfo.base.reach import units_and_reach


@dataclass(frozen=True)
class Epigraph:
    """The data but for the gaps. The matrices are both dense or both sparse."""

    g: Array
    c: Array
    X: Array | sparse.csr_matrix
    #: None if there is no nesting.
    C: Array | sparse.csr_matrix | None
    #: The bound of each inequality, in rising order, and where each bound's inequalities begin.
    bound: Indices
    starts: Indices

    def plus(self, other: Epigraph) -> Epigraph:
        """Return it with the terms of another that is dense and not nested, but not with its g."""
        count, more = other.bound.size, other.c.size
        rows, bounds = self.bound.size, self.c.size
        nested = self.C
        if isinstance(self.X, np.ndarray):
            stacked = np.concatenate([self.X, other.X])
            if nested is not None:
                nested = np.zeros((rows + count, bounds + more))
                nested[:rows, :bounds] = self.C
        else:
            stacked = sparse.vstack([self.X, sparse.csr_matrix(other.X)], "csr")
            if nested is not None:
                nested = sparse.block_diag([nested, sparse.csr_matrix((count, more))], "csr")
        bound = np.concatenate([self.bound, bounds + other.bound])
        starts = np.concatenate([self.starts, rows + other.starts])
        return Epigraph(self.g, np.concatenate([self.c, other.c]), stacked, nested, bound, starts)

    def with_maximum(self, slopes: Array) -> Epigraph:
        """Return it with one more term in the objective: the maximum of these further rows."""
        bound = np.zeros(len(slopes), np.intp)
        return self.plus(Epigraph(self.g, np.ones(1), slopes, None, bound, bound[:1]))

    def shares(self, multipliers: Array) -> Array:
        """Return each inequality's share of the multipliers of its bound."""
        totals = np.bincount(self.bound, multipliers)[self.bound]
        return multipliers / np.where(totals, totals, 1.0)

    def reaches(self, direct: Array) -> tuple[Array, Array]:
        """Return the most that a unit step changes each inequality and each bound by.

        `direct` has the lengths of the rows of X, in the metric of that step.
        """
        nested = None if self.C is None else self.C.dot
        bounds, rows = units_and_reach(
            direct, lambda reach: np.maximum.reduceat(reach, self.starts), nested
        )
        return rows, bounds


class Minimiser(NamedTuple):
    """The step u, which is `scaled` by the metric, and the inequalities' `multipliers`."""

    scaled: Array
    multipliers: Array


def positive(sizes: Array) -> Array:
    """Return the sizes with the greatest in place of each zero, for which any unit will do."""
    return sizes if sizes.all() else np.where(sizes > 0, sizes, sizes.max() or 1.0)
