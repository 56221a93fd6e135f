"""Factorisations of a symmetric matrix that tell its inertia: diagonal, sparse and dense.

The *inertia* is the number of eigenvalues of each sign. By Sylvester's law it is that of D in
L D L', so counting negative pivots tells whether a Newton step leads to a minimum.
"""

import threading
from functools import cached_property

import numpy as np
import qdldl
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.linalg import splu

from branchinfo.base.arrays import Array, with_entries
from branchinfo.base.patterns import rows_of
from branchinfo.subproblems.links import weighted_gram

#: Up to this many unknowns, LAPACK is faster than a sparse factorisation, and pivots too.
SMALL_SYSTEM = 64
#: A dense factorisation is also used above this share of nonzeros, as the factors would fill in.
DENSE_SHARE = 0.2
#: With room for this many columns, LAPACK pivots in blocks, which is faster.
LAPACK_BLOCK = 64
#: A diagonal entry is kept as the pivot if it is this share of the greatest in its column.
PIVOT_SHARE = 1e-3


class DenseFactors:
    """LAPACK's factors of a dense matrix, of which only the lower triangle is read.

    If `sign` is +1 or -1, Cholesky's factorisation of that multiple is tried. If it is 0, or that
    fails, Bunch and Kaufman's is used if it `may_pivot`. `negatives` counts the negative
    eigenvalues, and is -1 if there are no factors.
    """

    def __init__(self, matrix: Array, sign: int, may_pivot: bool) -> None:
        self._sign = sign
        self._pivots = None
        failed = True
        if sign:
            self._factors, failed = lapack.dpotrf(matrix.T if sign > 0 else -matrix.T, clean=False)
            self.negatives = 0 if sign > 0 else len(matrix)
        if failed and not may_pivot:
            self.negatives = -1
        elif failed:
            work = LAPACK_BLOCK * len(matrix)
            self._factors, self._pivots, failed = lapack.dsytrf(matrix.T, lwork=work)
            paired = self._pivots < 0  # A 2 x 2 pivot has one eigenvalue of each sign.
            single = np.count_nonzero((self._factors.diagonal() < 0) & ~paired)
            self.negatives = -1 if failed else int(single + np.count_nonzero(paired) // 2)

    def solve(self, right: Array) -> Array:
        """Return the solution of a system with the matrix."""
        if self._pivots is not None:
            return lapack.dsytrs(self._factors, self._pivots, right)[0]
        return self._sign * lapack.dpotrs(self._factors, right)[0]


class DiagonalFactors:
    """A diagonal matrix, which is its own factorisation."""

    def __init__(self, diagonal: Array) -> None:
        self._inverse = 1 / diagonal
        self.negatives = int(np.count_nonzero(diagonal < 0)) if diagonal.all() else -1

    def solve(self, right: Array) -> Array:
        """Return the solution of a system with the matrix."""
        return self._inverse * right

    def inverse_gram(self, rows: Array) -> Array:
        """Return rows @ inverse @ rows.T."""
        return weighted_gram(rows, self._inverse)


class SparseFactors:
    """QDLDL's L D L', without pivoting. An `Ordering`'s next factorisation overwrites it."""

    def __init__(self, solver: qdldl.Solver) -> None:
        self._solver = solver
        self.solve = solver.solve

    @cached_property
    def negatives(self) -> int:
        """Return the number of negative eigenvalues, or -1 if a pivot is zero."""
        pivots = self._solver.factors()[1]
        return int(np.count_nonzero(pivots < 0)) if pivots.all() else -1

    def inverse_gram(self, rows: Array) -> Array:
        """Return rows @ inverse @ rows.T."""
        return np.array(list(map(self.solve, rows))) @ rows.T


class Ordering:
    """The symbolic factorisation of an upper triangle with a full diagonal, for each thread."""

    def __init__(self, upper: sparse.csc_matrix) -> None:
        self._upper = upper
        self._local = threading.local()

    def factorise(self, entries: Array) -> SparseFactors | DiagonalFactors:
        """Return the factors of the matrix with these entries."""
        upper = self._upper
        if upper.data.size == upper.shape[0]:
            return DiagonalFactors(entries)
        if not hasattr(self._local, "solver"):
            identity = np.zeros(upper.data.size)  # QDLDL refuses to start from a singular matrix.
            identity[upper.indptr[1:] - 1] = 1.0
            self._local.solver = qdldl.Solver(with_entries(upper, identity), upper=True)
        self._local.solver.update(with_entries(upper, entries), upper=True)
        return SparseFactors(self._local.solver)


def factorised(upper: sparse.csc_matrix) -> DenseFactors | SparseFactors | None:
    """Return the factors of a matrix whose pattern will not recur, or None if a pivot is zero.

    `upper` is its upper triangle, with a full diagonal.
    """
    size = upper.shape[0]
    if size <= SMALL_SYSTEM or 2 * (upper.nnz - size) > DENSE_SHARE * size**2:
        dense = DenseFactors(upper.toarray("F").T, 0, may_pivot=True)
        return dense if dense.negatives >= 0 else None
    try:
        return SparseFactors(qdldl.Solver(upper, upper=True))
    except (RuntimeError, ValueError):
        return None


class PivotedFactors:
    """SuperLU's factors of a symmetric matrix. They do not tell the inertia."""

    negatives = -1

    def __init__(self, upper: sparse.csc_matrix) -> None:
        whole = upper + upper.T.tocsc()
        whole.data[whole.indices == rows_of(whole.T)] /= 2
        self.solve = splu(
            whole, "MMD_AT_PLUS_A", PIVOT_SHARE, options={"SymmetricMode": True}
        ).solve


def pivoted(upper: sparse.csc_matrix) -> PivotedFactors | None:
    """Return the factors of the matrix with this upper triangle, or None if it is singular."""
    try:
        return PivotedFactors(upper)
    except RuntimeError:
        return None
