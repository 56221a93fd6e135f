"""A large proximal QP, by an interior-point method whose answer is then polished."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from scipy import sparse

from branchinfo.base.arrays import Array
from branchinfo.base.factor import Factor
from branchinfo.subproblems.active_set import Precision, polished
from branchinfo.subproblems.libraries import InteriorPoint
from branchinfo.subproblems.proximal.epigraph import Epigraph, Minimiser, positive
from branchinfo.subproblems.proximal.sum_of_maxima import minimise_sum_of_maxima
from branchinfo.subproblems.sparse_qp import SparseQP

#: The duality gap, for a step of size 1.
TOLERANCE = 1e-9
#: No step is expected to be shorter than this share of the gradients, as PIQP then loses its way.
#: One that is shorter is polished.
SHORT = 1e-3
#: A polished step is exact to a little above rounding. The bounds t have no curvature, so a
#: factorisation without pivoting loses its digits unless the regularisation's square exceeds that.
POLISH = Precision(tolerance=1e-12, regularisation=3e-8)
#: An inequality this many expected steps away is left out.
FAR = 1e7


class ByInteriorPoint:
    """Works in units in which the rows, the cost and the expected step all have length 1."""

    def __init__(self, check: Callable[[], object], polishes: bool) -> None:
        self._check, self._polishes = check, polishes
        self._piqp = InteriorPoint(check)
        #: The length of the last u as a share of the gradients'. It is the curvature here.
        self._share = 1.0

    def solve(self, problem: Epigraph, gaps: Array, factor: Factor) -> Minimiser | None:
        """Return the minimiser, or None if the answer is not accurate."""
        slopes = _Slopes(problem.X, factor)
        rows, units = problem.reaches(slopes.lengths * (gaps < math.inf))
        units = positive(units)
        g, c = factor.after(problem.g), problem.c * units
        size = math.sqrt(g @ g + c @ c)
        if not 0 < size < math.inf:
            return None
        expected = size * self._share
        norms = np.maximum(rows, units[problem.bound])
        limits = gaps / (expected * norms)
        near = np.flatnonzero(
            limits - np.minimum.reduceat(limits, problem.starts)[problem.bound] <= FAR
        )
        g, c = g / size, c / size
        limits, norms = limits[near], norms[near]

        def as_sparse() -> SparseQP:
            """Return the QP whose variables are u, then w = right u, then t."""
            matrix = sparse.hstack([*slopes.blocks, _in_bounds(problem, units)], "csr")[near]
            matrix.data /= np.repeat(norms, np.diff(matrix.indptr))
            rank = len(slopes.right)
            links = np.hstack([slopes.right, -np.eye(rank), np.zeros((rank, c.size))])
            cost = np.concatenate([g, np.zeros(rank), c])
            hessian = sparse.diags(self._share * (np.arange(cost.size) < g.size), format="csc")
            free = np.full(cost.size, math.inf)
            equalities = sparse.csc_matrix(links) if rank else None
            return SparseQP(hessian, cost, matrix.tocsc(), limits, -free, free, equalities)

        qp = None
        is_accurate = True
        if problem.C is None and isinstance(slopes.main, np.ndarray):
            dense = slopes.main[near] / norms[:, None]
            owner = problem.bound[near]
            u, z = minimise_sum_of_maxima(
                g, self._share, c, dense, limits, owner, TOLERANCE, self._check
            )
            firsts = np.searchsorted(owner, np.arange(c.size))
            v = np.concatenate([u, np.maximum.reduceat(dense @ u - limits, firsts)])
        else:
            found = self._piqp.solve(qp := as_sparse(), TOLERANCE)
            v, z, is_accurate = found.v, found.rows, found.accurate
        if not math.isfinite(v.sum() + z.sum()):
            return None
        is_rough = not is_accurate or self._share * np.linalg.norm(v[: g.size]) < SHORT
        if is_rough and self._polishes and (exact := _exact(qp or as_sparse(), v, z)):
            v, z = exact
        elif not is_accurate:
            return None
        u = v[: g.size]
        multipliers = np.zeros(gaps.size)
        multipliers[near] = z * size / norms
        self._share = min(max(self._share * math.sqrt(u @ u), SHORT), 1.0)
        return Minimiser(expected * u, multipliers)


def _exact(qp: SparseQP, v: Array, z: Array) -> tuple[Array, Array] | None:
    """Return the solution and the rows' multipliers from estimates of them, or None."""
    found = polished(qp, z > qp.h - qp.G @ v, np.zeros(v.size), POLISH, z.clip(0))
    return None if found is None else (found.v, found.rows.clip(0))


class _Slopes:
    """X F, as main + low_rank @ right. It is all in `main` unless that would fill a sparse X."""

    def __init__(self, rows: Array | sparse.csr_matrix, factor: Factor) -> None:
        if not isinstance(rows, np.ndarray) and factor.left is not None and factor.right is None:
            rows = rows.toarray()
        self.low_rank, self.right = np.zeros((rows.shape[0], 0)), np.zeros((0, rows.shape[1]))
        if isinstance(rows, np.ndarray):
            self.main = factor.after(rows)
            self.lengths = np.linalg.norm(self.main, axis=1)
            return
        self.main = main = factor.root * rows
        squares = np.asarray(main.multiply(main).sum(axis=1)).ravel()
        if factor.left is not None and factor.right is not None:
            sizes = positive(np.linalg.norm(factor.right, axis=1))
            self.low_rank, self.right = rows @ factor.left.T * sizes, factor.right / sizes[:, None]
            mixed = 2 * (self.main @ self.right.T) + self.low_rank @ (self.right @ self.right.T)
            squares += (self.low_rank * mixed).sum(axis=1)
        self.lengths = np.sqrt(np.abs(squares))

    @property
    def blocks(self) -> list[sparse.csr_matrix]:
        return [sparse.csr_matrix(part) for part in (self.main, self.low_rank) if part.shape[1]]


def _in_bounds(problem: Epigraph, units: Array) -> sparse.csr_matrix:
    """Return the inequalities' columns for the bounds, measured in these units."""
    count = problem.bound.size
    own = (-np.ones(count), problem.bound, np.arange(count + 1))
    matrix = sparse.csr_matrix(own, (count, units.size))
    if problem.C is not None:
        matrix = matrix + sparse.csr_matrix(problem.C)
    matrix.data *= units[matrix.indices]
    return matrix
