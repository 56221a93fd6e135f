"""The door to the QP and LP libraries. No other file imports one, or knows its settings.

| Program                                 | Call             | Library  |
|-----------------------------------------|------------------|----------|
| A convex `SparseQP`                     | `InteriorPoint`  | PIQP     |
| The same with second-order cones        | `InteriorPoint`  | Clarabel |
| A small dense QP, from a warm start     | `solve_dense_qp` | DAQP     |
| A linear program, perhaps with integers | `solve_lp`       | HiGHS    |

Clarabel and HiGHS are imported at their first use, as few solves need them.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import daqp
import numpy as np
import piqp
from scipy import sparse

from branchinfo.base.arrays import Array, Mask
from branchinfo.base.interrupts import is_pending, raise_if_pending
from branchinfo.base.killable import killable
from branchinfo.subproblems.minimax import solve_minimax
from branchinfo.subproblems.sparse_qp import ConeRows, QPSolution, SparseQP

#: A QP with this many entries, or products in a factorisation, takes a few seconds.
SLOW_ENTRIES, SLOW_PRODUCTS = 1e6, 5e8
#: PIQP's dense solver is the faster one for a QP that is filled to this share. With fewer entries
#: than the least it gains nothing, and with more variables than the most it needs too much memory.
DENSE_SHARE, LEAST_DENSE_ENTRIES, MOST_DENSE_VARIABLES = 0.3, 1000, 3000
#: With more rows than this, whose mean length exceeds the first and whose greatest is within the
#: second, the rows share few columns. The normal equations are then the smaller system.
MANY_ROWS, ROW_LENGTHS = 1000, (10, 300)
#: An interior point that gave up within this many tolerances is still accurate enough to use.
NEAR_MISS = 100
#: Clarabel's tolerances are relative to the data's norms, so it is asked for this much more.
CLARABEL_MARGIN = 10
#: DAQP takes a limit of this size for none.
DAQP_INFINITY = 1e30

_PIQP_SETTINGS = {
    # Far rows have large right-hand sides, which must not loosen a relative tolerance.
    "eps_rel": 1e-13,
    # Several times what it usually takes, so only a stalled solve meets it.
    "max_iter": 50,
    # Scaled data allow steps that go nearer to the boundary than by default.
    "tau": 0.995,
    # These programs always have a solution, though it may be far off.
    "eps_primal_inf": 1e-30,
    "eps_dual_inf": 1e-30,
}
#: Cones take more iterations than PIQP is given. With one thread, runs repeat.
_CLARABEL_SETTINGS = {"verbose": False, "max_threads": 1, "max_iter": 80}
#: For data of size 1, these are a little above rounding.
_DAQP_SETTINGS = {"primal_tol": 1e-14, "dual_tol": 1e-16, "progress_tol": 0.0, "sing_tol": 1e-14}


class InteriorPoint:
    """Solves a sequence of QPs, reusing the symbolic set-up while their pattern stays."""

    def __init__(self, check: Callable[[], object] | None = None) -> None:
        """`check` is called now and then during a long solve, and may end it by raising."""
        self._check = check
        self._solver: Any = None
        self._pattern: list[Any] = []

    def solve(self, qp: SparseQP, tolerance: float) -> QPSolution:
        """Return a solution whose residuals and duality gap are about `tolerance`."""
        if not np.isfinite(qp.c.sum() + qp.h.sum() + qp.P.data.sum() + qp.G.data.sum()):
            zeros = np.zeros(qp.c.size)  # PIQP would print a complaint, or not return.
            return QPSolution(zeros, np.zeros(qp.h.size), zeros, accurate=False)
        is_dense = qp.cones is None and _is_dense(qp)
        if is_dense and (solution := solve_minimax(qp)):
            return solution
        if self._check and _is_slow(qp):
            return killable(self._check, InteriorPoint().solve, qp, tolerance)
        if qp.cones is not None:
            return _solve_by_clarabel(qp, qp.cones, tolerance)
        return self._solve_by_piqp(qp, is_dense, tolerance)

    def _solve_by_piqp(self, qp: SparseQP, is_dense: bool, tolerance: float) -> QPSolution:
        matrices = {"P": qp.P, "G": qp.G} | ({} if qp.A is None else {"A": qp.A})
        data = {"c": qp.c, "h_u": qp.h, "x_l": qp.lower, "x_u": qp.upper}
        data |= {} if qp.A is None else {"b": np.zeros(qp.A.shape[0])}
        data |= {key: m.toarray("F") if is_dense else m for key, m in matrices.items()}
        pattern: list[Any] = [is_dense, qp.h.size, np.isfinite(qp.lower), np.isfinite(qp.upper)]
        pattern += [part for m in matrices.values() for part in (m.indptr, m.indices)]
        if len(pattern) == len(self._pattern) and all(map(np.array_equal, pattern, self._pattern)):
            self._solver.update(**data)
        else:
            self._solver = _new_piqp(qp, is_dense)
            self._pattern = pattern
            self._solver.setup(**data)
        settings = self._solver.settings
        settings.eps_abs = settings.eps_duality_gap_abs = settings.eps_duality_gap_rel = tolerance
        is_solved = self._solver.solve() == piqp.PIQP_SOLVED
        result = self._solver.result
        residual = max(result.info.primal_res, result.info.dual_res)
        return QPSolution(
            result.x.copy(),
            result.z_u.copy(),
            result.z_bu - result.z_bl,
            accurate=is_solved or residual < NEAR_MISS * tolerance,
            equalities=result.y.copy(),
        )


def _is_slow(qp: SparseQP) -> bool:
    """Return whether it has too many entries, or too many products in a factorisation."""
    matrices = qp.G, qp.P, qp.A, None if qp.cones is None else qp.cones.matrix
    entries = sum(matrix.nnz for matrix in matrices if matrix is not None)
    if entries < SLOW_ENTRIES / 10:
        return False
    lengths = np.minimum(np.bincount(qp.G.indices, minlength=1), qp.h.size).astype(float)
    return entries > SLOW_ENTRIES or lengths @ lengths + qp.P.nnz**1.5 > SLOW_PRODUCTS


def _is_dense(qp: SparseQP) -> bool:
    size = qp.c.size
    filled = DENSE_SHARE * size * max(size, qp.h.size)
    return size <= MOST_DENSE_VARIABLES and qp.G.nnz + qp.P.nnz > filled > LEAST_DENSE_ENTRIES


def _new_piqp(qp: SparseQP, is_dense: bool) -> Any:
    solver = piqp.DenseSolver() if is_dense else piqp.SparseSolver()
    for name, value in _PIQP_SETTINGS.items():
        setattr(solver.settings, name, value)
    if not is_dense and qp.h.size > MANY_ROWS:
        lengths = np.bincount(qp.G.indices, minlength=1)
        if lengths.mean() > ROW_LENGTHS[0] and lengths.max() <= ROW_LENGTHS[1]:
            solver.settings.kkt_solver = piqp.KKTSolver.sparse_ldlt_ineq_cond
    return solver


def _solve_by_clarabel(qp: SparseQP, cones: ConeRows, tolerance: float) -> QPSolution:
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
    for name, value in _CLARABEL_SETTINGS.items():
        setattr(settings, name, value)
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = tolerance / CLARABEL_MARGIN
    matrix = sparse.vstack(blocks, format="csc")
    result = clarabel.DefaultSolver(
        sparse.triu(qp.P, format="csc"), qp.c, matrix, np.concatenate(sides), kinds, settings
    ).solve()
    ends = np.cumsum([side.size for side in sides[:-1]])
    of_equalities, rows, at_upper, at_lower, in_cones = np.split(np.array(result.z), ends)
    bounds = np.zeros(size)
    bounds[above] += at_upper
    bounds[below] -= at_lower
    accurate = result.r_dual < NEAR_MISS * tolerance
    return QPSolution(np.array(result.x), rows, bounds, in_cones, accurate, of_equalities)


def solve_dense_qp(
    hessian: Array, costs: Array, rows: Array, limits: Array, active: Mask
) -> tuple[Array, Array] | None:
    """Minimise costs'v + v'Hv/2 subject to rows @ v <= limits, starting from the `active` rows.

    Return v and the rows' multipliers, or None if DAQP fails. H must be positive definite.
    """
    limits = np.minimum(limits, DAQP_INFINITY)
    v, _, status, info = daqp.solve(
        hessian, costs, rows, limits, None, active.astype(np.intc), **_DAQP_SETTINGS
    )
    return (v, np.maximum(info["lam"], 0)) if status > 0 else None


class LPSolution(NamedTuple):
    """The best point that was found, its `value`, and a lower `bound` on the least value."""

    v: Array
    value: float
    bound: float


def solve_lp(
    costs: Array,
    rows: sparse.csc_matrix,
    limits: tuple[Array, Array],
    bounds: tuple[Array, Array],
    *,
    whole: int = 0,
    nodes: int = 0,
    target: float = -math.inf,
    seconds: float = math.inf,
) -> LPSolution | None:
    """Minimise costs @ v, with rows @ v between the `limits` and v between the `bounds`.

    The last `whole` variables are integers, whose search ends after so many `nodes`, or at a value
    below `target`. Return None if HiGHS has no point to show.
    """
    import highspy  # Not SciPy's copy, which prints to standard output.

    program = highspy.HighsLp()
    program.num_row_, program.num_col_ = rows.shape
    program.col_cost_ = costs
    program.col_lower_, program.col_upper_ = bounds
    program.row_lower_, program.row_upper_ = limits
    matrix = program.a_matrix_
    matrix.start_, matrix.index_, matrix.value_ = rows.indptr, rows.indices, rows.data
    if whole:
        kinds = highspy.HighsVarType
        program.integrality_ = [kinds.kContinuous] * (costs.size - whole) + [kinds.kInteger] * whole
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.passModel(program)
    highs.setOptionValue("mip_max_nodes", nodes)
    highs.setOptionValue("objective_target", target)
    highs.setOptionValue("time_limit", seconds)
    highs.cbMipInterrupt.subscribe(lambda event: event.interrupt(is_pending()))
    highs.run()
    raise_if_pending()
    solution = highs.getSolution()
    if not solution.value_valid:
        return None
    info = highs.getInfo()
    value = info.objective_function_value
    is_optimal = highs.getModelStatus() == highspy.HighsModelStatus.kOptimal
    bound = info.mip_dual_bound if whole else value if is_optimal else -math.inf
    return LPSolution(np.array(solution.col_value), value, bound)
