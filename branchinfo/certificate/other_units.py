"""Look again in other units, where a point has passed in max(|x_k|, 1) by a narrow margin.

The tests ignore a slope that is noise beside the largest term, and search no farther than a unit.
Both are wrong for a variable that counts in billions, and no subproblem resolves one that counts in
billionths. A second look can only refute a point, and only by evaluating a lower one.
"""

from __future__ import annotations

import numpy as np

from branchinfo.base.encoder import Point
from branchinfo.certificate.branches import search_branches
from branchinfo.certificate.cells import Cells
from branchinfo.certificate.descent import Merit
from branchinfo.certificate.first_order import BranchTest
from branchinfo.certificate.local_model import LocalModel
from branchinfo.certificate.multipliers import Multipliers
from branchinfo.certificate.subproblem import resolved_lengths
from branchinfo.certificate.ties import needs_no_search
from branchinfo.linearisation.relative_errors import IDLE, is_balanced, may_be_only_small

#: Refined multipliers leave a slope of less than this share of its terms. A greater one may be a
#: gentle slope that goes on for many units.
CANCELLED = 1e-10
#: Units that are within this factor of the usual ones would show nothing new.
ALIKE = 30.0
#: The same for the costly search among a curved model's ties, as its slopes suggest sizes only
#: roughly, and that search resolves slopes far smaller than this.
ROUGHLY_ALIKE = 1e3


def lower_in_other_units(multipliers: Multipliers, merit: Merit) -> Point | None:
    """A lower point, which is sought if the multipliers leave room for one that no step found."""
    duality = multipliers.duality
    has_gap = duality.gap > duality.allowance
    has_ties = not has_gap and not needs_no_search(multipliers)
    if (has_gap or has_ties) and (lower := _in_shorter_units(multipliers, merit)):
        return lower
    if has_gap or _may_be_only_small(multipliers) or not _needs_no_excuse(multipliers):
        return _in_natural_units(multipliers, ALIKE)
    if has_ties:
        is_curved = multipliers.model.form.encoder.is_curved
        return _in_natural_units(multipliers, ROUGHLY_ALIKE if is_curved else ALIKE)
    return None


def fails_in_natural_units(model: LocalModel) -> bool:
    """Whether a piecewise-linear model has no multipliers in the units that it suggests itself."""
    if model.form.encoder.is_curved:  # Its slopes here are no coefficients.
        return False
    return not BranchTest(model.refocused(model.natural_units / model.units)).passed


def _may_be_only_small(multipliers: Multipliers) -> bool:
    """Tell whether a piecewise-linear model's value counts as zero by a guess at x's size."""
    model, scale = multipliers.model, multipliers.duality.value_scale
    at_own_size = float(multipliers.terms @ np.abs(model.x))
    is_guessed = may_be_only_small(model.form.point.value, scale, model.tol, at_own_size)
    return is_guessed and not model.form.encoder.is_curved


def _needs_no_excuse(multipliers: Multipliers) -> bool:
    """Whether every slope cancels in its own scale, as they are or without their idle rows."""
    model = multipliers.model

    def passes(each: Multipliers) -> bool:
        residual = np.abs(each.residual)
        terms = each.terms
        if is_balanced(residual, terms, 0.0, CANCELLED):  # That saves the secants.
            return True
        return is_balanced(residual, terms, model.bending(each.weights), CANCELLED)

    if passes(multipliers):
        return True
    largest = (multipliers.terms * model.units).max()
    is_busy = np.abs(multipliers.free) * model.row_scales > IDLE * largest
    return passes(Multipliers(model, multipliers.free * is_busy))


def _in_shorter_units(multipliers: Multipliers, merit: Merit) -> Point | None:
    """Search in units that change the terms by no more than the subproblem can resolve.

    Ties relative to a large x may be far apart in value, and a switch that is near, but no tie, may
    have spoilt every step.
    """
    lengths = resolved_lengths(multipliers)
    model = multipliers.model.refocused(lengths)
    has_more_walls = model.walls.size > multipliers.model.walls.size
    if lengths.min() == 1 and not has_more_walls:
        return None
    test, threshold = BranchTest(model), model.tol * multipliers.duality.value_scale
    lower = search_branches(test, merit).lower
    if has_more_walls and (lower is None or merit.gain(lower) <= threshold):
        lower = Cells(test.multipliers, merit).search().lower
    return lower and merit.lowest([lower], threshold)


def _in_natural_units(multipliers: Multipliers, alike: float) -> Point | None:
    """Search in the units that the coefficients and the bounds suggest, unless they are `alike`.

    A slope that is all but zero suggests a huge unit. So none is longer than the move whose
    curvature alone outweighs the value.
    """
    model = multipliers.model
    lengths = model.natural_units / model.units
    if value_scale := multipliers.duality.value_scale:
        curvatures = np.abs(multipliers.hessian.diagonal()[: model.n])
        longest = np.sqrt(value_scale / curvatures) / model.units
        lengths = np.minimum(lengths, np.maximum(longest, 1.0))
    if lengths.max() < alike and lengths.min() > 1 / alike:
        return None
    test = BranchTest(model.refocused(lengths))
    merit = Merit(test.multipliers)
    lower = search_branches(test, merit).lower
    scale = min(multipliers.duality.value_scale, test.multipliers.duality.value_scale)
    if not model.form.encoder.is_curved:  # Multipliers that cancel must not widen the scale.
        own = float(test.multipliers.model.objective_terms.sum())
        scale = min(scale, max(own, abs(model.form.point.value)))
    return lower and merit.lowest([lower], model.tol * scale)
