"""The measure of stationarity: by what share the slopes and the levels would have to change.

It is the greater of two ratios, neither of which changes if the objective is scaled:

- each entry of the Lagrangian's gradient, over the terms that cancel in it plus its bending;
- the complementarity error, over the change that a unit move makes in those terms.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from branchinfo.base.arrays import EPSILON, Array
from branchinfo.linearisation.optimality import CAP, NOISE

if TYPE_CHECKING:
    from branchinfo.certificate.multipliers import Multipliers

#: A slope is noise too below this share of the largest entry's terms, if it vanishes within half
#: a unit, as near a very flat minimum.
UNRESOLVED = 1e-11
#: An error this far within the tolerance is not improved on, as any other test would pass too.
MARGIN = 0.1


def backward_error(multipliers: Multipliers, hidden: Array | float = 0.0) -> float:
    """The measure, with slopes of the size `hidden` added to the residual.

    Secants cost evaluations, so they are taken only if the test is not clear without them.
    """
    model, error = multipliers.model, without_bending(multipliers, hidden)
    if error <= MARGIN * model.tol:
        return error
    own = model.bending(model.form.branch_weights()) if _is_capped(multipliers) else 0.0
    return min(error, _ratio(multipliers, hidden, model.bending(multipliers.weights), own))


def without_bending(multipliers: Multipliers, hidden: Array | float = 0.0) -> float:
    """An upper bound on the measure that takes no evaluation."""
    return _ratio(multipliers, hidden, 0.0, 0.0)


def _ratio(
    multipliers: Multipliers,
    hidden: Array | float,
    bending: Array | float,
    objective_bending: Array | float,
) -> float:
    model, terms = multipliers.model, multipliers.terms
    form, units = model.form, model.units
    scales = (terms + bending) * units
    total = scales.sum()
    if _is_capped(multipliers):
        cap = CAP * (model.objective_terms.sum() + np.sum(objective_bending * units))
        scales, total = np.minimum(scales, cap), min(total, cap)
    contributed = form.transposes[1] @ np.abs(multipliers.weights - form.branch_weights())
    noise = np.minimum(NOISE * scales.max(), 2 * (contributed[: form.n] + hidden) * units)
    noise += np.minimum(UNRESOLVED * scales.max(), bending * units / 2)
    # Rounding counts against the multipliers, so that huge ones cannot hide a slope in it.
    residual = (np.abs(multipliers.residual) + hidden + EPSILON * terms) * units - noise
    held = np.flatnonzero(multipliers.bounds)
    of_bounds = np.abs(multipliers.bounds[held]) @ model.room_downhill(multipliers.slope)[held]
    errors, scales = np.append(residual, multipliers.gap + of_bounds), np.append(scales, total)
    errors, scales = errors[errors > 0], scales[errors > 0]
    return float((errors / np.maximum(scales, errors)).max(initial=0.0))


def _is_capped(multipliers: Multipliers) -> bool:
    return bool(multipliers.model.program.lbg.size or multipliers.model.walls.size)
