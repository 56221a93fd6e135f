"""A QP's local minimiser by Newton's method, from a guess of the rows that are active.

Unlike an interior-point method this takes an indefinite Hessian: it need only be definite along
the active rows, as the Lagrangian's Hessian is near a solution. That keeps the convergence
quadratic where a convexified Hessian would make it linear.
"""

import numpy as np
from scipy import sparse

from branchinfo.base.arrays import Array, Mask
from branchinfo.subproblems.ldl import factorised
from branchinfo.subproblems.sparse_qp import QPSolution, SparseQP

ROUNDS = 4
REGULARISATION = 1e-9
TOLERANCE = 1e-9


def solve_by_active_set(qp: SparseQP, active: Mask, sides: Array) -> QPSolution | None:
    """Start from these rows and bounds (+1 upper, -1 lower). None if a few rounds do not settle."""
    rows = qp.G.tocsr()
    for _ in range(ROUNDS):
        solution = _on_face(qp, rows, active, sides)
        if solution is None:
            return None
        v = solution.v
        wanted = np.where(active, solution.rows > -TOLERANCE, rows @ v > qp.h + TOLERANCE)
        outside = (v > qp.upper + TOLERANCE) - (v < qp.lower - TOLERANCE).astype(float)
        stays = (sides * solution.bounds > -TOLERANCE) | (qp.lower == qp.upper)
        new_sides = np.where(sides != 0, sides * stays, outside)
        if np.array_equal(wanted, active) and np.array_equal(new_sides, sides):
            return solution
        active, sides = wanted, new_sides
    return None


def _on_face(
    qp: SparseQP, rows: sparse.csr_matrix, active: Mask, sides: Array
) -> QPSolution | None:
    """The minimiser with these rows and bounds as equalities; None if there is none."""
    size, held = qp.c.size, np.flatnonzero(sides)
    at_bounds = sparse.csr_matrix(
        (np.ones(held.size), held, np.arange(held.size + 1)), (held.size, size)
    )
    face = sparse.vstack(
        [rows[active], at_bounds] + ([] if qp.A is None else [qp.A.tocsr()]), "csr"
    ).tocoo()
    count = face.shape[0]
    right = np.r_[-qp.c, qp.h[active], np.where(sides > 0, qp.upper, qp.lower)[held]]
    right = np.pad(right, (0, size + count - right.size))
    hessian, own = qp.P.tocoo(), np.arange(size + count)
    shifts = np.where(own < size, REGULARISATION, -REGULARISATION)
    values = np.r_[hessian.data, face.data, face.data, shifts]
    places = (
        np.r_[hessian.row, size + face.row, face.col, own],
        np.r_[hessian.col, face.col, size + face.row, own],
    )
    system = sparse.csc_matrix((values, places), (own.size, own.size))
    factors = factorised(system)
    if factors is None or factors.negatives != count:
        return None
    answer, residual = np.zeros(own.size), right
    for _ in range(8):  # Iterative refinement takes the regularisation out again.
        answer += factors.solve(residual)
        residual = right - system @ answer + shifts * answer
        if np.abs(residual).max() <= 0.01 * TOLERANCE:
            break
    if not np.abs(residual).max() <= TOLERANCE:
        return None
    v, of_rows, of_bounds, _ = np.split(answer, np.cumsum([size, active.sum(), held.size]))
    multipliers, bounds = np.zeros(active.size), np.zeros(size)
    multipliers[active], bounds[held] = of_rows, of_bounds
    return QPSolution(v, multipliers, bounds)
