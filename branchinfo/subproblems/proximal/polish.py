"""Make an interior point's solution of a QP exact, by solving for its active set as equalities.

An interior point is accurate to its duality gap, which near a nonsmooth minimum is more than the
whole step. Rows that come out violated are added and those with negative multipliers dropped, all
at once, as in the primal-dual active-set method of Hintermüller, Ito and Kunisch (2002).
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from branchinfo.base.arrays import Array
from branchinfo.subproblems.sparse_qp import SparseQP

#: The most active sets tried.
ROUNDS = 6
#: The proximal term that keeps dependent rows solvable, and the steps that remove its effect.
REGULARISATION, REFINEMENTS = 1e-9, 3
#: The violation and the negative multiplier that pass, for data of size 1.
ROUNDING = 1e-12
#: The equations' residual may be this many times greater. Beyond that they have no solution.
RESIDUAL = 1e3


def polish(qp: SparseQP, v: Array, z: Array) -> tuple[Array, Array] | None:
    """The solution and the rows' multipliers, from estimates. P is diagonal, and v is free."""
    curvature, cost, rows, limits = qp.P.diagonal(), qp.c, qp.G.tocsr(), qp.h
    links = sparse.csr_matrix((0, v.size) if qp.A is None else qp.A)
    is_active, size = z > limits - rows @ v, v.size
    for _ in range(ROUNDS):
        active = np.flatnonzero(is_active)
        held = sparse.vstack([rows[active], links], "coo")
        diagonal = np.concatenate([curvature, np.zeros(held.shape[0])])
        shift = np.where(
            np.arange(diagonal.size) < size, REGULARISATION * (diagonal == 0), -REGULARISATION
        )
        every, lower = np.arange(diagonal.size), held.row + size
        places = np.concatenate([every, lower, held.col]), np.concatenate([every, held.col, lower])
        matrix = sparse.csc_matrix(
            (np.concatenate([diagonal + shift, held.data, held.data]), places)
        )
        try:
            factors = splu(matrix)
        except RuntimeError:
            return None
        side = np.concatenate([-cost, limits[active], np.zeros(links.shape[0])])
        solution = np.concatenate([v, z[active].clip(0), np.zeros(links.shape[0])])
        for _ in range(REFINEMENTS):
            solution += factors.solve(side - matrix @ solution + shift * solution)
        found, multipliers = solution[:size], np.zeros(z.size)
        multipliers[active] = solution[size : size + active.size]
        allowed = ROUNDING * max(1.0, np.abs(found).max())
        is_wrong = np.where(is_active, multipliers < -ROUNDING, rows @ found > limits + allowed)
        if not is_wrong.any():
            residual = side - matrix @ solution + shift * solution
            is_solved = np.abs(residual).max() <= RESIDUAL * allowed
            return (found, multipliers.clip(0)) if is_solved else None
        is_active ^= is_wrong
    return None
