"""Polish an interior point's solution of a QP, by solving for its active rows as equalities.

An interior point is accurate to its duality gap, which near a nonsmooth minimum is more than the
whole step. Rows that come out violated are added and those with negative multipliers dropped, all
at once, as in the primal-dual active-set method of Hintermüller, Ito and Kunisch (2002).

Unlike an interior-point method this takes an indefinite Hessian: it need only be definite along
the active rows, as the Lagrangian's Hessian is near a solution. That keeps the convergence
quadratic where a convexified Hessian would make it linear.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from branchinfo.base.arrays import Array, Mask
from branchinfo.subproblems.saddle_point import SaddlePoint
from branchinfo.subproblems.sparse_qp import QPSolution, SparseQP

#: The most active sets that are tried. From a good estimate, the first few settle.
ROUNDS = 6
#: The most steps of iterative refinement, which take the regularisation out again.
REFINEMENTS = 8
#: They end at this share of the tolerance, so that their error decides no row's part.
REFINED = 0.01
#: Equations whose residual stays above this, for a solution of size 1, contradict each other.
INCONSISTENT = 1e-9


class Precision(NamedTuple):
    """How exactly a QP with data of size 1 is polished."""

    #: The violation and the negative multiplier that pass.
    tolerance: float
    #: The proximal term that keeps dependent rows and flat directions solvable.
    regularisation: float


def polished(
    qp: SparseQP, active: Mask, sides: Array, precision: Precision, guess: Array | None = None
) -> QPSolution | None:
    """Return a local minimiser, or None if the active set does not settle in a few rounds.

    The first round holds the `active` rows, and the bounds on these `sides` (+1 upper, -1 lower).
    Dependent rows split their multipliers as in the `guess` of them, and with none about evenly.
    """
    tolerance = precision.tolerance
    rows = qp.G.tocsr()
    guess = np.zeros(active.size) if guess is None else guess
    for _ in range(ROUNDS):
        found = _on_face(qp, rows, active, sides, precision, guess)
        if found is None:
            return None
        v = found.v
        allowed = tolerance * max(1.0, np.abs(v).max())
        wanted = np.where(active, found.rows >= -tolerance, rows @ v > qp.h + allowed)
        outside = (v > qp.upper + allowed) - (v < qp.lower - allowed).astype(float)
        stays = (sides * found.bounds >= -tolerance) | (qp.lower == qp.upper)
        wanted_sides = np.where(sides != 0, sides * stays, outside)
        if np.array_equal(wanted, active) and np.array_equal(wanted_sides, sides):
            return found if found.accurate else None
        active, sides = wanted, wanted_sides
    return None


def _on_face(
    qp: SparseQP,
    rows: sparse.csr_matrix,
    active: Mask,
    sides: Array,
    precision: Precision,
    guess: Array,
) -> QPSolution | None:
    """Return the minimiser with the active rows and bounds as equalities.

    It is None if the Hessian is not definite there, and not `accurate` if they contradict each
    other. Its multipliers then still tell which of them to drop.
    """
    size = qp.c.size
    held = np.flatnonzero(sides)
    blocks = [rows[active]]
    if held.size:
        blocks.append(sparse.identity(size, format="csr")[held])
    if qp.A is not None:
        blocks.append(qp.A.tocsr())
    face = sparse.vstack(blocks, "csr") if len(blocks) > 1 else blocks[0]
    system = SaddlePoint(qp.P, face, precision.regularisation, precision.regularisation)
    if not system.is_definite:
        return None
    zeros = np.zeros(0 if qp.A is None else qp.A.shape[0])
    limits = np.where(sides > 0, qp.upper, qp.lower)
    right = np.concatenate([-qp.c, qp.h[active], limits[held], zeros])
    start = np.concatenate([np.zeros(size), guess[active], np.zeros(held.size), zeros])
    answer, residual = system.refined(right, start, REFINED * precision.tolerance, REFINEMENTS)
    v, of_rows, of_bounds, _ = np.split(answer, np.cumsum([size, active.sum(), held.size]))
    multipliers, bounds = np.zeros(active.size), np.zeros(size)
    multipliers[active] = of_rows
    bounds[held] = of_bounds
    is_solved = residual <= INCONSISTENT * max(1.0, np.abs(v).max())
    return QPSolution(v, multipliers, bounds, accurate=is_solved)
