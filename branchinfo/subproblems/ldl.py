"""A sparse symmetric factorisation that tells the inertia, from SuperLU without pivoting."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import SuperLU, splu

from branchinfo.base.arrays import Array, Indices


@dataclass(frozen=True)
class Factors:
    """Of the matrix with its rows and columns in `order`."""

    lu: SuperLU
    order: Indices

    @property
    def negatives(self) -> int:
        """The number of negative eigenvalues."""
        return int((self.lu.U.diagonal() < 0).sum())

    def solve(self, right: Array) -> Array:
        """Solve a system with the matrix."""
        answer = np.empty(right.size)
        answer[self.order] = self.lu.solve(right[self.order])
        return answer


def factorised(matrix: sparse.spmatrix) -> Factors | None:
    """None if a pivot is zero."""
    matrix, size = matrix.tocsc(), matrix.shape[0]
    order, method = np.arange(size), "MMD_AT_PLUS_A"
    is_dense = np.diff(matrix.indptr) > max(200, 10 * size**0.5)
    if is_dense.any() and not is_dense.all():  # Minimum degree would take quadratic time.
        rest = order[~is_dense]
        banded = reverse_cuthill_mckee(matrix[rest][:, rest], symmetric_mode=True)
        order, method = np.r_[rest[banded], order[is_dense]], "NATURAL"
        matrix = matrix[order][:, order]
    try:
        lu = splu(matrix, method, diag_pivot_thresh=0.0, options={"SymmetricMode": True})
    except RuntimeError:
        return None
    return Factors(lu, order) if np.array_equal(lu.perm_r, lu.perm_c) else None
