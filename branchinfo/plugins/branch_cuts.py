"""One cut per branch, kept up to date at the centre with branch values instead of gradients.

A null step names a branch that the model lacks or has wrong, and that branch is linearised at
the centre, where its cut has no error of curvature. After a serious step each cut in use is moved
onto its branch's value at the new centre. By how much it had to move tells how the branch's slope
along the step has changed, exactly so for a quadratic, and the cut is tilted to match. Such cuts
are estimates, and are made exact before the host believes its stopping test.
"""

from __future__ import annotations

import math

import numpy as np

from branchinfo.base.arrays import HUGE
from branchinfo.base.encoder import Point
from branchinfo.cuts import Cuts
from branchinfo.run import Run

#: A trial that rose by this many predicted decreases is too far for its branch to be worth a cut.
OVERSHOT = 3
#: By this share of the value, a branch may lie above the function through rounding alone.
BRANCH_ERROR = 1e-12


def revise_cuts(run: Run, cuts: Cuts, trial: Point) -> bool | None:
    """What `collect_cuts` answers. None asks for the host's tangent at the trial point."""
    code = trial.code
    index = next((i for i, seen in enumerate(cuts.witnesses) if seen and seen.code == code), None)
    if trial is cuts.centre:
        _follow_step(run, cuts)
    run.branches_seen += index is None
    if index is not None:
        cuts.witnesses[index] = trial
        if trial is cuts.centre and cuts.weights[index] > 0:
            return True
        if cuts.distances[index] == 0:
            return False
    if trial is not cuts.centre and _has_overshot(cuts, trial):
        return False
    return _linearise(run, cuts, trial, index) or None


def confirm_cuts(run: Run, cuts: Cuts, radius: float) -> None:
    """Replace each estimate in use by the tangent of the branch met on the way to its witness."""
    centre, kept = cuts.centre, []
    for index, witness in enumerate(cuts.witnesses):
        if witness is None:
            kept.append(index)
        elif cuts.weights[index] > 0:
            offset = witness.x - centre.x
            share = radius / max(float(np.linalg.norm(offset)), radius)
            near = witness if share == 1 else run.evaluate(centre.x + share * offset)
            is_exact = cuts.distances[index] == 0 and near.code == witness.code
            if near.value < math.inf and (is_exact or _linearise(run, cuts, near, index)):
                kept.append(index)
    cuts.keep(kept)


def _has_overshot(cuts: Cuts, trial: Point) -> bool:
    """Whether a trial rose so far that its branch, taken at the centre, is not worth a gradient."""
    predicted = cuts.weights @ (cuts.errors - cuts.gradients @ (trial.x - cuts.centre.x))
    return bool(trial.value - cuts.centre.value > OVERSHOT * predicted)


def _linearise(run: Run, cuts: Cuts, witness: Point, index: int | None) -> bool:
    """Cut with a branch's tangent at the centre, unless it is undefined or above f there."""
    centre, code = cuts.centre, witness.code
    if code == centre.code:
        return cuts.put(run.gradient(centre), 0.0, 0.0, witness, index)
    error = centre.value - run.branch_values([code], centre).item()
    if not -BRANCH_ERROR * abs(centre.value) <= error < math.inf:
        return False
    return cuts.put(run.branch_gradient(code, centre.x), error, 0.0, witness, index)


def _follow_step(run: Run, cuts: Cuts) -> None:
    """Move the cuts in use onto their branches at the new centre, and tilt them along the step."""
    centre, step = cuts.centre, cuts.last_step
    values = np.full(len(cuts), math.nan)
    codes = {
        i: seen.code for i in np.flatnonzero(cuts.weights).tolist() if (seen := cuts.witnesses[i])
    }
    values[list(codes)] = run.branch_values(list(codes.values()), centre)
    used = np.flatnonzero(np.abs(values) < HUGE)
    errors = centre.value - values[used]
    cuts.gradients[used] += np.outer(2 * (cuts.errors[used] - errors) / (step @ step), step)
    cuts.errors[used] = errors
    cuts.distances[used] /= 2
