"""Sparse convex QPs by interior point: PIQP, or Clarabel where there are second-order cones."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import piqp
from scipy import linalg, sparse

from branchinfo.base.arrays import Array, Indices
from branchinfo.base.killable import killable
from branchinfo.subproblems.simplex import SimplexQP

#: Above this many variables, a dense factorisation per iteration costs more than pivoting.
LARGE = 400
#: The number of rows from which their rank is estimated.
SAMPLE = 100
#: A QP with this many entries, or products in a factorisation, takes a few seconds.
SLOW_ENTRIES, SLOW_PRODUCTS = 1e6, 5e8


@dataclass(frozen=True)
class Cones:
    """`offset + matrix @ v`, cut into pieces of these sizes, has each head >= |tail|."""

    matrix: sparse.csc_matrix
    offset: Array
    sizes: Indices


@dataclass(frozen=True)
class SparseQP:
    """Minimise c'v + v'Pv/2 subject to G v <= h, A v = 0, the bounds and the cones.

    The data should be scaled so that the cost and the solution are of order one.
    """

    P: sparse.csc_matrix
    c: Array
    G: sparse.csc_matrix
    h: Array
    lower: Array
    upper: Array
    A: sparse.csc_matrix | None = None
    cones: Cones | None = None


@dataclass(frozen=True)
class Solution:
    """A minimiser and its multipliers. Those of the bounds are positive at an upper bound."""

    v: Array
    rows: Array
    bounds: Array
    cones: Array | None = None
    #: False if the solver gave up before its tolerances were met.
    accurate: bool = True
    equalities: Array | None = None


class InteriorPoint:
    """Solves a sequence of QPs, reusing the symbolic set-up while their pattern stays."""

    def __init__(self, check: Callable[[], object] | None = None) -> None:
        """`check` is called now and then during a long solve, and may end it by raising."""
        self._check = check
        self._solver: Any = None
        self._pattern: list[Any] = []

    def solve(self, qp: SparseQP, tolerance: float) -> Solution:
        """Solve until the residuals and the duality gap are about `tolerance`."""
        if not np.isfinite(qp.c.sum() + qp.h.sum() + qp.P.data.sum() + qp.G.data.sum()):
            zeros = np.zeros(qp.c.size)  # PIQP would print a complaint, or not return.
            return Solution(zeros, np.zeros(qp.h.size), zeros, accurate=False)
        dense = qp.cones is None and _is_dense(qp)
        if dense and qp.h.size and qp.c.size > LARGE and (solution := _solve_minimax(qp)):
            return solution
        if self._check and _is_slow(qp):
            return killable(self._check, InteriorPoint().solve, qp, tolerance)
        if qp.cones is not None:
            return _solve_conic(qp, qp.cones, tolerance)
        matrices = {"P": qp.P, "G": qp.G} | ({} if qp.A is None else {"A": qp.A})
        data = {"c": qp.c, "h_u": qp.h, "x_l": qp.lower, "x_u": qp.upper}
        data |= {} if qp.A is None else {"b": np.zeros(qp.A.shape[0])}
        data |= {key: m.toarray("F") if dense else m for key, m in matrices.items()}
        pattern: list[Any] = [dense, qp.h.size, np.isfinite(qp.lower), np.isfinite(qp.upper)]
        pattern += [part for m in matrices.values() for part in (m.indptr, m.indices)]
        if len(pattern) == len(self._pattern) and all(map(np.array_equal, pattern, self._pattern)):
            self._solver.update(**data)
        else:
            self._solver, self._pattern = _new_piqp(dense), pattern
            lengths = np.bincount(qp.G.indices, minlength=1)
            if not dense and qp.h.size > 1000 and lengths.mean() > 10 and lengths.max() <= 300:
                # Many rows on few shared columns: the normal equations are the smaller system.
                self._solver.settings.kkt_solver = piqp.KKTSolver.sparse_ldlt_ineq_cond
            self._solver.setup(**data)
        settings = self._solver.settings
        settings.eps_abs = settings.eps_duality_gap_abs = tolerance
        settings.eps_duality_gap_rel = tolerance
        status = self._solver.solve()
        result = self._solver.result
        accurate = (
            status == piqp.PIQP_SOLVED
            or max(result.info.primal_res, result.info.dual_res) < 100 * tolerance
        )
        bounds = result.z_bu - result.z_bl
        return Solution(result.x.copy(), result.z_u.copy(), bounds, None, accurate, result.y.copy())


def _is_slow(qp: SparseQP) -> bool:
    """By its entries, or by the products in its rows' outer products and a dense factorisation."""
    matrices = [m for m in (qp.G, qp.P, qp.A, getattr(qp.cones, "matrix", None)) if m is not None]
    entries = sum(matrix.nnz for matrix in matrices)
    if entries < SLOW_ENTRIES / 10:
        return False
    lengths = np.minimum(np.bincount(qp.G.indices, minlength=1), qp.h.size).astype(float)
    return entries > SLOW_ENTRIES or lengths @ lengths + qp.P.nnz**1.5 > SLOW_PRODUCTS


def _is_dense(qp: SparseQP) -> bool:
    size = qp.c.size
    return size <= 3000 and qp.G.nnz + qp.P.nnz > 0.3 * size * max(size, qp.h.size) > 1000


def _solve_minimax(qp: SparseQP) -> Solution | None:
    """For one maximum over rows of low rank, in the last variable: the dual, a simplex QP.

    Pivoting touches only the rows that matter, and stays accurate where they are nearly dependent.
    """
    column = -qp.G[:, [-1]].toarray().ravel()
    bounded = np.isfinite(qp.lower).any() or np.isfinite(qp.upper).any()
    if bounded or qp.A is not None or column.min() <= 0 or qp.P[:, [-1]].nnz or qp.c[-1] <= 0:
        return None
    shares = qp.c[-1] / column
    slopes = qp.G[:, :-1].toarray() * shares[:, None] + qp.c[:-1]
    sample = linalg.svdvals(slopes[:: max(1, len(slopes) // SAMPLE)])
    if sample[sample.size // 4] > 1e-6 * sample[0]:  # With a high rank, it takes too many pivots.
        return None
    try:
        root = linalg.cholesky(qp.P[:-1, :-1].toarray(), lower=True)
    except linalg.LinAlgError:
        return None
    whitened = np.ascontiguousarray(linalg.solve_triangular(root, slopes.T, lower=True).T)
    best = SimplexQP().solve(whitened, qp.h * shares)
    v = np.append(-linalg.solve_triangular(root.T, best.gradient), 0.0)
    v[-1] = ((qp.G @ v - qp.h) / column).max()
    return Solution(v, best.weights * shares, np.zeros(v.size))


def _new_piqp(dense: bool) -> Any:
    solver = piqp.DenseSolver() if dense else piqp.SparseSolver()
    settings = solver.settings
    # Far rows have large right-hand sides, which must not loosen a relative tolerance.
    settings.eps_rel, settings.max_iter, settings.tau = 1e-13, 50, 0.995
    # These programs always have a solution, though it may be far off.
    settings.eps_primal_inf = settings.eps_dual_inf = 1e-30
    return solver


def _solve_conic(qp: SparseQP, cones: Cones, tolerance: float) -> Solution:
    import clarabel

    size = qp.c.size
    equalities = sparse.csc_matrix((0, size)) if qp.A is None else qp.A
    identity = sparse.identity(size, format="csr")
    above, below = np.isfinite(qp.upper), np.isfinite(qp.lower)
    blocks = [equalities, qp.G, identity[above], -identity[below], -cones.matrix]
    sides = [np.zeros(equalities.shape[0]), qp.h, qp.upper[above], -qp.lower[below], cones.offset]
    kinds = [
        clarabel.ZeroConeT(sides[0].size),
        clarabel.NonnegativeConeT(sum(side.size for side in sides[1:4])),
        *map(clarabel.SecondOrderConeT, cones.sizes.tolist()),
    ]
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads, settings.max_iter = False, 1, 80
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = tolerance / 10
    matrix = sparse.vstack(blocks, format="csc")
    result = clarabel.DefaultSolver(
        sparse.triu(qp.P, format="csc"), qp.c, matrix, np.concatenate(sides), kinds, settings
    ).solve()
    ends = np.cumsum([side.size for side in sides[:-1]])
    of_equalities, rows, at_upper, at_lower, in_cones = np.split(np.array(result.z), ends)
    bounds = np.zeros(size)
    bounds[above] += at_upper
    bounds[below] -= at_lower
    accurate = result.r_dual < 100 * tolerance
    return Solution(np.array(result.x), rows, bounds, in_cones, accurate, of_equalities)
