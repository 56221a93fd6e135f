"""The KKT matrix of a quadratic on a subspace, for a caller that factorises each pattern once.

    [H + diag(shift)          R'        ]
    [       R         -regularisation I ]

The regularisation keeps it regular where the rows R are dependent. It has one negative eigenvalue
for each row if, and only if, the shifted H is positive definite where R v = 0. The barrier, which
factorises one pattern many times, condenses its system instead (`newton`).
"""

import numpy as np
from scipy import sparse

from branchinfo.base.arrays import Array
from branchinfo.subproblems.factors import factorised, pivoted


class SaddlePoint:
    """The factors of that matrix. The unknowns are v, and then a multiplier for each row.

    With `pivots` they tell no inertia, but are stable however small the shift and the
    regularisation are, and take many columns at once.
    """

    def __init__(
        self,
        hessian: sparse.spmatrix,
        rows: sparse.spmatrix,
        shift: Array | float,
        regularisation: float,
        pivots: bool = False,
    ) -> None:
        count, size = rows.shape
        own, across = hessian.tocoo(), rows.tocoo()
        above = own.row <= own.col
        every = np.arange(size + count)
        self._added = np.full(every.size, -regularisation)
        self._added[:size] = shift
        entries = np.concatenate([own.data[above], across.data, self._added])
        places = (
            np.concatenate([own.row[above], across.col, every]),
            np.concatenate([own.col[above], size + across.row, every]),
        )
        self._upper = sparse.csc_matrix((entries, places), (every.size, every.size))
        self._factors = pivoted(self._upper) if pivots else factorised(self._upper)
        self.is_regular = self._factors is not None
        #: The shifted Hessian is positive definite on the subspace.
        self.is_definite = self._factors is not None and self._factors.negatives == count

    def solve(self, right: Array) -> Array:
        """Return the solution of the system with its shift and its regularisation."""
        assert self._factors is not None
        return self._factors.solve(right)

    def refined(
        self, right: Array, start: Array | None, enough: float, steps: int
    ) -> tuple[Array, float]:
        """Return a solution of the system without them, and the size of its residual.

        Iterative refinement goes from `start`, or zero, until the residual is small `enough`. What
        is left open, such as the multipliers of dependent rows, stays as in `start`.
        """
        upper, lower = self._upper, self._upper.T
        surplus = upper.diagonal() + self._added  # The two triangles both have the diagonal.
        surplus = surplus[:, None] if right.ndim > 1 else surplus
        answer, residual = np.zeros_like(right), right
        if start is not None:
            answer, residual = start, right - upper @ start - lower @ start + surplus * start
        for _ in range(steps):
            answer = answer + self.solve(residual)
            residual = right - upper @ answer - lower @ answer + surplus * answer
            if np.abs(residual).max() <= enough:
                break
        return answer, float(np.abs(residual).max())
