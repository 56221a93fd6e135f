"""What the multipliers' signs decide at ties.

If every tied arm of a maximum has a multiplier of at least zero, and the reverse for a minimum, the
Lagrangian lies below the model on every branch. One test then serves them all.

In the theory of complementarity constraints this is strong stationarity. At 0, |x| + x / 2 has the
multipliers 1/4 and 3/4, and is decided. Those of -|x| are -1/2 and -1/2: they cancel the slope too,
but decide nothing, and `branches` has to search.
"""

import numpy as np

from branchinfo.base.arrays import Mask
from branchinfo.certificate.backward_error import MARGIN, backward_error
from branchinfo.certificate.multipliers import Multipliers
from branchinfo.linearisation.branch import Branch

#: A row carries no weight if a unit move of it is worth less than this share of the largest terms.
TRACE = 1e-12
#: A tie within this relative distance is exact, and so is one within this many backward errors.
EXACT, CLEAR = 1e-9, 1e3


def tight_rows(multipliers: Multipliers, distance: float | None = None) -> Mask:
    """Return the rows that are within a `distance` of their limit, or `tol`, or carry weight."""
    model, form = multipliers.model, multipliers.model.form
    operators = form.operators
    tight = np.logical_or(*model.within(distance or model.tol))
    # Where terms cancel, a relative distance of `tol` can be a long way in value.
    arms = np.flatnonzero(tight[: operators.row_count] & operators.is_arm)
    worth = np.minimum(model.above, model.below)[arms] * multipliers.through[operators.owner[arms]]
    tight[arms] = worth <= multipliers.duality.allowance / MARGIN
    tight[form.active[(form.orientation != 0) & ~form.eliminated]] = True
    # An interior point leaves a trace of a multiplier on every row.
    largest = (multipliers.terms * model.units).max()
    return tight | (np.abs(multipliers.free) * model.row_scales > TRACE * largest)


def decides_all_ties(multipliers: Multipliers, distance: float | None = None) -> bool:
    """Whether the multipliers have the convex sign at every tie, to within the tolerance.

    Only an active arm's can be wrong, as `Multipliers` reads no other that is. The wrong part is
    harmless if the backward error still passes with the slopes that it multiplies added to the
    residual, all in absolute value.
    """
    model, form, apex = multipliers.model, multipliers.model.form, multipliers.apex
    operators, owner = form.operators, form.operators.owner
    shortfall = np.maximum(-form.orientation * multipliers.adjoints, 0.0)
    if apex.any():  # A norm's multiplier must be as great as the length of its rows'.
        excess = form.lengths(multipliers.free[form.norm_rows]) - multipliers.adjoints
        shortfall[apex] = np.maximum(excess[apex], 0.0)
    if not shortfall.any():
        return True
    tied = tight_rows(multipliers, distance)[: owner.size] & operators.is_arm
    shortfall *= (np.bincount(owner, tied, form.m) > 1) | apex
    if not shortfall.any():
        return True
    # The slopes in x that the wrong signs could hide, on whichever of the tied arms.
    tied |= apex[owner]
    sizes = np.pad(shortfall[owner] * tied, (0, form.point.constraints.size))
    bound = Branch(form.magnitudes, owner, np.maximum(abs(multipliers.branch.shares), tied), form.n)
    return backward_error(multipliers, bound.pull_back(form.transposes[1] @ sizes)) <= model.tol


def decides_exact_ties(multipliers: Multipliers) -> bool:
    """Tell whether the ties that are left open are only near ones, which the point does not lie on.

    It does not if they are `CLEAR` times as far away as its backward error could move it.
    """
    distance = max(CLEAR * multipliers.error, EXACT)
    return distance < multipliers.model.tol and decides_all_ties(multipliers, distance)


def needs_no_search(multipliers: Multipliers) -> bool:
    """Tell whether the ties are decided. A large model is spared the search across near ones."""
    is_large = multipliers.model.is_large
    return decides_all_ties(multipliers) or (is_large and decides_exact_ties(multipliers))
