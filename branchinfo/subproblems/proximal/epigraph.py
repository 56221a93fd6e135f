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

    def with_maximum(self, slopes: Array) -> Epigraph:
        """Return it with one more term in the objective: the maximum of these further rows."""
        count = len(slopes)
        rows, bounds = self.bound.size, self.c.size
        nested = self.C
        if isinstance(self.X, np.ndarray):
            stacked = np.concatenate([self.X, slopes])
            if nested is not None:
                nested = np.zeros((rows + count, bounds + 1))
                nested[:rows, :bounds] = self.C
        else:
            stacked = sparse.vstack([self.X, sparse.csr_matrix(slopes)], "csr")
            if nested is not None:
                nested = sparse.block_diag([nested, sparse.csr_matrix((count, 1))], "csr")
        bound = np.concatenate([self.bound, np.full(count, bounds)])
        c = np.concatenate([self.c, [1.0]])
        starts = np.concatenate([self.starts, [rows]])
        return Epigraph(self.g, c, stacked, nested, bound, starts)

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
