"""Improve on a full step, since evaluations cost far less than subproblems."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from branchinfo.arrays import Array
from branchinfo.plugins.operator_model.centre import Centre
from branchinfo.plugins.operator_model.subproblem import Step

if TYPE_CHECKING:
    from branchinfo.encoding.interface import Point

#: Shares of the predicted decrease.
GOOD, POOR = 0.75, 0.25
LONGEST = 64


def search(centre: Centre, step: Step, trial: Point, halvings: int) -> tuple[Point, float]:
    """The best point found, given the `trial` at the full step, and its fraction of that step.

    A step that did better than predicted is stretched. A poor one gets a second-order correction,
    and is then halved along the arc that this gives.
    """
    base, merit = step.routed.form.point, centre.merit
    level = merit(base)

    def at(fraction: float, correction: Array | float = 0.0) -> Point:
        return centre.evaluate(base.x + fraction * step.dx + fraction**2 * correction)

    def pays(point: Point, fraction: float) -> bool:
        return level - merit(point) >= POOR * fraction * step.decrease

    fraction = 1.0
    if pays(trial, fraction):
        allowed = max(merit(trial) - trial.value, level - base.value) + centre.negligible
        while fraction < LONGEST and level - merit(trial) > 1.05 * step.decrease:
            longer = at(2 * fraction)
            if not (merit(longer) < merit(trial) and merit(longer) - longer.value <= allowed):
                break
            trial, fraction = longer, 2 * fraction
        return trial, fraction
    correction = _correction(centre, step, trial)
    for fraction in 0.5 ** np.arange(1 if correction is None else 0, halvings + 1):
        tries = [] if fraction == 1 else [at(fraction)]
        tries += [] if correction is None else [at(fraction, correction)]
        trial = min(trial, *tries, key=merit)
        if pays(min(tries, key=merit), fraction):
            break
    return trial, fraction


def descend(centre: Centre, step: Step, halvings: int) -> Point:
    """The best point along a step."""
    form = step.routed.form
    if step.decrease <= centre.negligible:
        return form.point
    return search(centre, step, centre.evaluate(form.x + step.dx), halvings)[0]


def _correction(centre: Centre, step: Step, trial: Point) -> Array | None:
    """How the step changes if the rows take the errors that the trial revealed, if they matter."""
    form = step.routed.form
    if not math.isfinite(trial.value):
        return None
    errors, prices = form.errors_at(trial), np.abs(step.weights)
    prices[form.operators.row_count :] += centre.penalty.weights
    if np.abs(errors) @ prices < 0.1 * step.decrease:
        return None
    corrected = step.subproblem.solve(errors)
    return corrected.dx - step.dx if corrected.accurate else None
