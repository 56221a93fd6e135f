"""Whether rounding leaves enough digits for a proof.

Along the floor of 1e15 |x - y| + |y - 50|, the slope of 1 is lost beside those of 1e15. No test
sees it and no search can follow it, so that a point has passed says little.
"""

from __future__ import annotations

import numpy as np

from branchinfo.base.arrays import EPSILON, Array
from branchinfo.base.patterns import rows_of
from branchinfo.certificate.basis import gap_in, orthogonal_basis
from branchinfo.certificate.multipliers import Multipliers
from branchinfo.certificate.subproblem import ACCURACY, RESOLVED

#: Rounding may hide this many times the gain that the tolerance allows. Its bounds are seldom met.
LEEWAY = 100.0


def is_resolved(multipliers: Multipliers) -> bool:
    """Whether the value has enough digits, and a gain that matters would have been seen.

    It would if the subproblem's error is below it. Otherwise the duality gap has to rule it out,
    with the rounding error of the slopes, along the axes or along orthogonal directions.
    """
    model, duality = multipliers.model, multipliers.duality
    allowed = LEEWAY * model.tol * duality.value_scale
    if not duality.rounding(model.x) <= allowed:
        return False
    moves = _moves(multipliers)
    terms = float(multipliers.terms @ moves)
    bending = float(multipliers.curvatures[: model.n] @ (moves / model.units) ** 2)
    if ACCURACY * (terms + bending) <= allowed:
        return True
    downhill = np.minimum(model.room_downhill(duality.slope), moves)
    if duality.fixed + np.abs(duality.slope) @ downhill + EPSILON * terms <= allowed:
        return True
    if (basis := orthogonal_basis(multipliers)) is None:
        return False
    unseen = (np.abs(duality.slope) + EPSILON * multipliers.terms) * moves
    shares = np.abs(basis.idle / model.units[basis.columns, None]).max(axis=1, initial=0.0)
    unseen[basis.columns] *= shares
    lost = EPSILON * multipliers.terms[basis.columns] @ np.abs(basis.directions).sum(axis=1)
    return bool(gap_in(basis._replace(extent=1.0), multipliers) + lost + unseen.sum() <= allowed)


def _moves(multipliers: Multipliers) -> Array:
    """Return each variable's trial move, which is at least its size and at most its longest move.

    It is enough for its gentlest term to change by `RESOLVED` times the value's scale.
    """
    model, form, duality = multipliers.model, multipliers.model.form, multipliers.duality
    jacobian = form.jacobian
    weights = np.abs(multipliers.weights)
    worth = weights * (form.magnitudes @ np.abs(form.z) + np.abs(form.point.rows))
    weights = weights * (worth > model.tol * duality.value_scale)
    sizes = np.abs(jacobian.data) * weights[rows_of(jacobian)]
    gentlest = np.where(form.gradient != 0, np.abs(form.gradient), np.inf)
    np.minimum.at(gentlest, jacobian.indices[sizes > 0], sizes[sizes > 0])
    gentlest = np.minimum(gentlest[: model.n], multipliers.terms)
    enough = np.maximum(RESOLVED * duality.value_scale / gentlest, np.abs(model.x))
    return np.fmin(enough, model.longest_moves)
