"""A direction of negative curvature within a subspace, and the way back onto that subspace."""

import numpy as np
from scipy import linalg, sparse

from branchinfo.base.arrays import Array
from branchinfo.base.patterns import rows_of
from branchinfo.subproblems.saddle_point import SaddlePoint

#: Curvature above minus this, in a matrix whose rows sum to at most 1 in size, counts as none.
FLAT = 1e-7
#: Up to this size an eigendecomposition is the fastest way.
FEW_VARIABLES = 120
#: A matrix with this share of nonzeros is factorised as a dense one.
CHOLESKY_SHARE = 0.1
#: Keeps the saddle-point matrix regular where rows are dependent.
REGULARISATION = 1e-10
#: Rows of length about 1 that differ by less than this are dependent.
DEPENDENT = 1e-9
#: Each inverse iteration at least halves what has no negative curvature, beside what has most.
ITERATIONS = 25


def is_clearly_semidefinite(matrix: sparse.csr_matrix) -> bool:
    """Return whether Gershgorin's discs show it, or for a dense matrix its Cholesky factors."""
    size = matrix.shape[0]
    sums = np.bincount(rows_of(matrix), np.abs(matrix.data), size)
    diagonal = matrix.diagonal()
    if (2 * diagonal >= (1 - FLAT) * sums).all():
        return True
    used = np.flatnonzero(sums)
    if diagonal.min() < 0 or matrix.nnz < CHOLESKY_SHARE * used.size**2:
        return False
    dense = matrix[used][:, used].toarray() + np.diag(FLAT * sums[used])
    return linalg.lapack.dpotrf(dense)[1] == 0


def negative_curvature(
    hessian: sparse.csr_matrix, rows: sparse.csr_matrix, start: Array
) -> Array | None:
    """Return a v with rows @ v = 0 and v'Hv < 0, on the side of `start`, or None if there is none.

    It mixes the directions of most negative curvature, so that it leaves many saddles at once.
    """
    if start.size <= FEW_VARIABLES:
        basis = linalg.null_space(rows.toarray(), DEPENDENT) if rows.nnz else np.eye(start.size)
        values, vectors = np.linalg.eigh(basis.T @ (hessian @ basis))
        if values.min(initial=0.0) >= -FLAT:
            return None
        directions = basis @ vectors[:, values <= values.min() / 2]
        return directions @ np.copysign(1.0, start @ directions)
    if _with_shift(hessian, rows, FLAT) is not None:
        return None
    # Inverse iteration, with the least power of two as a shift that makes the matrix definite.
    low = int(np.log2(FLAT))
    high = 2
    factors = None
    while high - low > 1:
        middle = (low + high) // 2
        if found := _with_shift(hessian, rows, 2.0**middle):
            high = middle
            factors = found
        else:
            low = middle
    if factors is None:
        return None
    v = start
    for _ in range(ITERATIONS):
        v = factors.solve(np.pad(v, (0, rows.shape[0])))[: v.size]
        v /= max(np.abs(v).max(), np.finfo(float).tiny)
    return v if v @ (hessian @ v) < 0 else None


class Projection:
    """A call returns the shortest v with rows @ v = target."""

    def __init__(self, rows: sparse.csr_matrix) -> None:
        self._size = size = rows.shape[1]
        self._factors = _with_shift(sparse.csr_matrix((size, size)), rows, 1.0)

    def __call__(self, target: Array) -> Array:
        if self._factors is None:
            return np.zeros(self._size)
        return self._factors.solve(np.pad(target, (self._size, 0)))[: self._size]


def _with_shift(
    hessian: sparse.csr_matrix, rows: sparse.csr_matrix, shift: float
) -> SaddlePoint | None:
    """Return the factorised KKT matrix, or None unless the shifted Hessian is definite there."""
    system = SaddlePoint(hessian, rows, shift, REGULARISATION)
    return system if system.is_definite else None
