"""The proximal step on a convex piecewise-linear function that is given by its epigraph:

    minimise  g'd + c't + |u|^2 / 2   subject to   X d + C t - t[bound] <= gaps,   d = F u.

C and c have no negative entry, so each t is the greatest of its inequalities. Dense data with few
bounds t go to the dual active-set solver DAQP (Arnström, Bemporad and Axehill, 2022), started from
the last active set. All else goes to an interior-point method: ours if the data are dense and C is
zero, and otherwise PIQP.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import daqp
import numpy as np
from scipy import sparse

from branchinfo.base.arrays import Array, Indices
from branchinfo.base.factor import Factor
from branchinfo.base.ledger import Ledger
from branchinfo.subproblems.sparse_qp import InteriorPoint, SparseQP
from branchinfo.subproblems.sum_of_maxima import minimise_sum_of_maxima

#: The most bounds t for which an active-set method is faster.
FEW_BOUNDS = 130
#: With few bounds, this many entries of X are best stored densely, however many are zero.
FEW_ENTRIES = 100_000
#: So are those of an X that is filled to this share, up to this many variables.
FILLED, MOST_DENSE = 0.2, 2000
#: DAQP needs curvature in t. This much, relative to that in u, changes the step by about as much.
CURVATURE = 1e-3
#: DAQP's tolerances, for data of size 1: a little above rounding.
ACTIVE_SET_SETTINGS = {
    "primal_tol": 1e-14,
    "dual_tol": 1e-16,
    "progress_tol": 0.0,
    "sing_tol": 1e-14,
}
#: Smaller entries are dropped: their products would be subnormal, which is very slow.
NEGLIGIBLE = 1e-18
#: The interior-point methods', for a step of size 1.
INTERIOR_TOLERANCE = 1e-10
#: No step is expected to be shorter than this share of the gradients, as PIQP then loses its way.
LEAST_CANCELLATION = 1e-4
#: An inequality this many expected steps away is left out of the interior-point problem.
FAR = 1e7
#: The sizes of the bounds are carried through this many levels of nesting.
LEVELS = 3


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
        """With one more term in the objective: the maximum of these slopes, in further rows."""
        count, (rows, bounds) = len(slopes), (self.bound.size, self.c.size)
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
        c, starts = np.concatenate([self.c, [1.0]]), np.concatenate([self.starts, [rows]])
        return Epigraph(self.g, c, stacked, nested, bound, starts)

    def reaches(self, direct: Array) -> tuple[Array, Array]:
        """The most that a unit step changes each inequality and each bound by.

        `direct` has the lengths of the rows of X, in the metric of that step.
        """
        rows, bounds = direct, np.maximum.reduceat(direct, self.starts)
        for _ in range(0 if self.C is None else LEVELS):
            rows = direct + self.C @ bounds
            bounds = np.maximum.reduceat(rows, self.starts)
        return rows, bounds


class Minimiser(NamedTuple):
    """u, and the inequalities' multipliers."""

    scaled: Array
    multipliers: Array


def is_dense(shape: tuple[int, int], entries: int, bounds: int, is_nested: bool) -> bool:
    """Whether an X of this shape, with so many entries, should be stored densely."""
    rows, n = shape
    if bounds <= FEW_BOUNDS and n * max(rows, n) <= FEW_ENTRIES:
        return True
    return not is_nested and entries >= FILLED * rows * n and n <= min(MOST_DENSE, 10 * rows)


class ProximalQP:
    """Solves a sequence of such problems."""

    def __init__(self, ledger: Ledger) -> None:
        self._ledger, self._interior = ledger, InteriorPoint(ledger.check_time)
        #: The last active set, and the last length of u over that of the longest gradient.
        self._active, self._cancellation = np.zeros(0, np.intc), 1.0
        self._identity = np.eye(0)

    def solve(self, problem: Epigraph, gaps: Array, factor: Factor) -> Minimiser | None:
        """An infinite gap leaves its inequality out. None if no solver gets an answer."""
        if not problem.c.size:
            return Minimiser(-factor.after(problem.g), np.zeros(0))
        is_small = isinstance(problem.X, np.ndarray) and problem.c.size <= FEW_BOUNDS + 1
        with self._ledger.solving_qp():
            found = self._by_active_set(problem, gaps, factor) if is_small else None
            return found or self._by_interior_point(problem, gaps, factor)

    def _by_active_set(self, problem: Epigraph, gaps: Array, factor: Factor) -> Minimiser | None:
        n, (count, bounds) = problem.g.size, (gaps.size, problem.c.size)
        matrix, is_present = np.zeros((count, n + bounds)), gaps < math.inf
        matrix[:, :n] = slopes = factor.after(problem.X)
        lengths = np.sqrt(np.einsum("ij,ij->i", slopes, slopes))
        units = _positive(problem.reaches(lengths * is_present)[1])
        units /= math.sqrt(CURVATURE * min(1.0, n / bounds))
        if problem.C is not None:
            matrix[:, n:] = problem.C * units
        matrix[np.arange(count), n + problem.bound] = -units[problem.bound]
        cost = np.concatenate([factor.after(problem.g), problem.c * units])
        size = math.sqrt(cost @ cost)
        if not 0 < size < math.inf:
            return None
        norms = np.sqrt(np.einsum("ij,ij->i", matrix, matrix))
        matrix /= norms[:, None]
        matrix[np.abs(matrix) < NEGLIGIBLE] = 0.0
        limits = np.minimum(gaps / (norms * size), 1e30)
        if len(self._identity) != n + bounds:
            self._identity = np.eye(n + bounds)
        warm, known = np.zeros(count, np.intc), min(count, self._active.size)
        warm[:known] = self._active[:known]
        for active in (warm & is_present, np.zeros(count, np.intc)):
            v, _, status, info = daqp.solve(
                self._identity, cost / size, matrix, limits, None, active, **ACTIVE_SET_SETTINGS
            )
            if status > 0:
                self._active = (info["lam"] > 0).astype(np.intc)
                return Minimiser(size * v[:n], np.maximum(info["lam"], 0) * (size / norms))
        return None

    def _by_interior_point(
        self, problem: Epigraph, gaps: Array, factor: Factor
    ) -> Minimiser | None:
        """In units in which the rows, the cost and the expected step all have length 1."""
        slopes = _Slopes(problem.X, factor)
        rows, units = map(_positive, problem.reaches(slopes.lengths * (gaps < math.inf)))
        g, c = factor.after(problem.g), problem.c * units
        size = math.sqrt(g @ g + c @ c)
        if not 0 < size < math.inf:
            return None
        expected, norms = size * self._cancellation, np.maximum(rows, units[problem.bound])
        limits = gaps / (expected * norms)
        near = np.flatnonzero(
            limits - np.minimum.reduceat(limits, problem.starts)[problem.bound] <= FAR
        )
        g, c, limits, norms = g / size, c / size, limits[near], norms[near]
        if problem.C is None and isinstance(slopes.main, np.ndarray):
            matrix, owner = slopes.main[near] / norms[:, None], problem.bound[near]
            u, z = minimise_sum_of_maxima(
                g,
                self._cancellation,
                c,
                matrix,
                limits,
                owner,
                INTERIOR_TOLERANCE,
                self._ledger.check_time,
            )
        else:
            matrix = sparse.hstack([*slopes.blocks, _in_bounds(problem, units)], "csr")[near]
            matrix.data /= np.repeat(norms, np.diff(matrix.indptr))
            u, z = self._by_piqp(g, c, matrix, limits, slopes.right)
        if not math.isfinite(u.sum() + z.sum()):
            return None
        multipliers = np.zeros(gaps.size)
        multipliers[near] = z * size / norms
        self._cancellation = min(
            max(self._cancellation * math.sqrt(u @ u), LEAST_CANCELLATION), 1.0
        )
        return Minimiser(expected * u, multipliers)

    def _by_piqp(
        self, g: Array, c: Array, matrix: sparse.csr_matrix, limits: Array, right: Array
    ) -> tuple[Array, Array]:
        """The variables are u, then w = right u, then t."""
        rank, links = len(right), None
        if rank:
            blocks = [
                sparse.csr_matrix(right),
                -sparse.eye(rank),
                sparse.csr_matrix((rank, c.size)),
            ]
            links = sparse.hstack(blocks, "csc")
        cost = np.concatenate([g, np.zeros(rank), c])
        curvature = sparse.diags(self._cancellation * (np.arange(cost.size) < g.size), format="csc")
        free = np.full(cost.size, math.inf)
        qp = SparseQP(curvature, cost, matrix.tocsc(), limits, -free, free, links)
        found = self._interior.solve(qp, INTERIOR_TOLERANCE)
        return found.v[: g.size], found.rows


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
            self.low_rank, self.right = rows @ factor.left.T, factor.right
            mixed = 2 * (self.main @ self.right.T) + self.low_rank @ (self.right @ self.right.T)
            squares += (self.low_rank * mixed).sum(axis=1)
        self.lengths = np.sqrt(np.abs(squares))

    @property
    def blocks(self) -> list[sparse.csr_matrix]:
        return [sparse.csr_matrix(part) for part in (self.main, self.low_rank) if part.shape[1]]


def _in_bounds(problem: Epigraph, units: Array) -> sparse.csr_matrix:
    """The inequalities' columns for the bounds, measured in these units."""
    count = problem.bound.size
    own = (-np.ones(count), problem.bound, np.arange(count + 1))
    matrix = sparse.csr_matrix(own, (count, units.size))
    if problem.C is not None:
        matrix = matrix + sparse.csr_matrix(problem.C)
    matrix.data *= units[matrix.indices]
    return matrix


def _positive(sizes: Array) -> Array:
    """What does not move may be measured in any unit."""
    return sizes if sizes.all() else np.where(sizes > 0, sizes, sizes.max() or 1.0)
