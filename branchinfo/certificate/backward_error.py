"""The measure of stationarity: the relative KKT error, as a componentwise backward error.

It is the share by which the terms of the Lagrangian's gradient, and the rows' values, would have to
change for the point to be exactly stationary:

    error = max( max_k |r_k| / (t_k + b_k),  C / sum_k (t_k + b_k) u_k ),  and at most 1.

- r is the Lagrangian's gradient (`Lagrangian.residual`).
- t_k is the sum of the sizes of the terms that add up to r_k (`Lagrangian.terms`).
- b_k is the change in r_k over a unit move (`LocalModel.bending`).
- u_k is the unit of x_k, and C is the sum of |multiplier| times slack over the rows and bounds.

It does not change if the objective is scaled. For (x - 1)**2 at 1 + e, it is about |e|.

Two rules amend it, in which S_k = (t_k + b_k) u_k and T is the greatest S_k.

- Opposite constraints can carry equal multipliers of any size, and so inflate t. If there are
  constraints or walls, each S_k and their sum count for at most `CAP` times the objective's own.
- Computed multipliers are accurate only beside T. So what they add to |r_k| u_k is ignored up to
  `NOISE` T. A slope that vanishes within `NEAR_FLAT` units is ignored up to `LEAST_TERM` T.
"""

from __future__ import annotations

import numpy as np

from branchinfo.base.arrays import Array
from branchinfo.certificate.lagrangian import Lagrangian
from branchinfo.linearisation.relative_errors import CAP, NEAR_FLAT, slope_errors, worst_ratio

#: A slope is noise too below this share of the largest entry's terms, if it vanishes within
#: `NEAR_FLAT` units.
LEAST_TERM = 1e-11
#: An error below this share of `tol` is a clear pass, and no work is spent on improving it.
MARGIN = 0.1


def backward_error(lagrangian: Lagrangian, hidden: Array | float = 0.0) -> float:
    """The measure, with slopes of the size `hidden` added to the residual.

    Secants cost evaluations, so they are taken only if the test is not clear without them.
    """
    model = lagrangian.model
    error = without_bending(lagrangian, hidden)
    if error <= MARGIN * model.tol:
        return error
    own = model.bending(model.form.branch_weights()) if _is_capped(lagrangian) else 0.0
    return min(error, _ratio(lagrangian, hidden, model.bending(lagrangian.weights), own))


def without_bending(lagrangian: Lagrangian, hidden: Array | float = 0.0) -> float:
    """An upper bound on the measure that takes no evaluation."""
    return _ratio(lagrangian, hidden, 0.0, 0.0)


def _ratio(
    lagrangian: Lagrangian,
    hidden: Array | float,
    bending: Array | float,
    objective_bending: Array | float,
) -> float:
    """The module's formula. `bending` is b, and `objective_bending` is b for f alone."""
    model, terms = lagrangian.model, lagrangian.terms
    form, units = model.form, model.units
    scales = (terms + bending) * units
    total = scales.sum()
    if _is_capped(lagrangian):
        cap = CAP * (model.objective_terms.sum() + np.sum(objective_bending * units))
        scales, total = np.minimum(scales, cap), min(total, cap)
    contributed = form.transposes[1] @ np.abs(lagrangian.weights - form.branch_weights())
    sizes = (np.abs(lagrangian.residual) + hidden) * units
    residual = slope_errors(sizes, terms * units, scales, (contributed[: form.n] + hidden) * units)
    residual -= np.minimum(LEAST_TERM * scales.max(), NEAR_FLAT * bending * units)
    held = np.flatnonzero(lagrangian.bounds)
    of_bounds = np.abs(lagrangian.bounds[held]) @ model.room_downhill(lagrangian.slope)[held]
    return worst_ratio(np.append(residual, lagrangian.gap + of_bounds), np.append(scales, total))


def _is_capped(lagrangian: Lagrangian) -> bool:
    """Whether there are rows whose multipliers could be of any size: constraints or walls."""
    return bool(lagrangian.model.program.lbg.size or lagrangian.model.walls.size)
