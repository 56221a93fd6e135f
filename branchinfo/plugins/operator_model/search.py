"""Improve on a full step, since evaluations cost far less than subproblems."""

from __future__ import annotations

import math
from typing import cast

import numpy as np

from branchinfo.base.arrays import Array
from branchinfo.base.encoder import Point
from branchinfo.encoding.graph_encoder import GraphPoint
from branchinfo.plugins.operator_model.centre import LEAST_MARGIN, Centre
from branchinfo.plugins.operator_model.subproblem import SQPStep

#: A step is good, or poor, beyond these shares of its predicted decrease, as in a trust region.
GOOD, POOR = 0.75, 0.25
#: The most that a step is stretched by.
LONGEST = 64
#: A step is stretched beyond the size of x only if it did better than predicted by this much. The
#: second number is that size, with an allowance for rounding.
BETTER, UNIT_MOVE = 1.05, 1.01
#: The most halvings. Beyond them a higher weight gives a better direction.
HALVINGS = 10
#: Errors in the rows that cost less than this share of the predicted decrease are not corrected.
HARMLESS = 0.1


def search(centre: Centre, step: SQPStep, trial: Point, thorough: bool) -> tuple[Point, float]:
    """The best point found, given the `trial` at the full step, and its fraction of that step.

    A step that pays is stretched while that pays more. A poor one gets a second-order correction,
    and is then halved along the arc that this gives. A correction costs a subproblem, so only a
    `thorough` search makes one for a middling step, or for a very long one.
    """
    base, merit = step.step_model.form.point, centre.merit
    level, length = merit(base), np.abs(step.relative).max()

    def at(fraction: float, correction: Array | float = 0.0) -> Point:
        return centre.evaluate(base.x + fraction * step.dx + fraction**2 * correction)

    def ratio(point: Point, fraction: float = 1.0) -> float:
        return (level - merit(point)) / (fraction * step.decrease)

    fraction, correction = 1.0, None
    if ratio(trial) >= POOR:
        penalty = max(merit(trial) - trial.value, level - base.value) + centre.negligible
        longest = (
            LONGEST if ratio(trial) > BETTER else min(LONGEST, UNIT_MOVE / max(length, 1 / LONGEST))
        )
        while 2 * fraction <= longest:
            longer = at(2 * fraction)
            gains = merit(longer) < merit(trial) - centre.rounding
            if not (gains and merit(longer) - longer.value <= penalty):
                break
            trial = longer
            fraction = 2 * fraction
        if ratio(trial) >= GOOD or fraction > 1 or not thorough:
            return trial, fraction
    if thorough or length <= 1:
        correction = correction_of(centre, step, trial)
    for fraction in 2.0 ** -np.arange(HALVINGS + 1):
        tries = [trial if fraction == 1 else at(fraction)]
        tries += [] if correction is None else [at(fraction, correction)]
        trial = min(trial, *tries, key=merit)
        if ratio(min(tries, key=merit), fraction) >= POOR:
            break
    return trial, fraction


def correction_of(centre: Centre, step: SQPStep, trial: Point) -> Array | None:
    """How the step changes if the rows take the errors that the trial revealed, if they matter."""
    form = step.step_model.form
    if not math.isfinite(trial.value):
        return None
    errors, prices = form.errors_at(trial, step.step_model.cones), np.abs(step.weights)
    prices[form.operators.row_count :] += centre.penalty.weights
    # The subproblem's own error can carry a step over a wall, which costs a whole jump.
    walls = step.step_model.shape.walls
    crossed = walls[cast(GraphPoint, trial).arms[walls] != form.point.arms[walls]]
    rows, sides = form.operators.row(crossed, 0), 1.0 - 2.0 * form.point.arms[crossed]
    beyond = np.abs(cast(GraphPoint, trial).rows[rows]) + LEAST_MARGIN * form.reach[rows]
    errors[rows] = sides * np.fmax(sides * errors[rows], beyond)
    if not crossed.size and np.abs(errors) @ prices < HARMLESS * step.decrease:
        return None
    corrected = step.subproblem.solve(errors)
    return corrected.dx - step.dx if corrected.accurate else None
