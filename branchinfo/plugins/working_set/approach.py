"""The approach: BFGS with a weak Wolfe search, on the gradient of whichever branch is active.

Among thousands of small kinks, the function looks smooth from afar, and BFGS learns the curvature
that they add up to. Newton's method sees only that of one branch. See Lewis and Overton, "Nonsmooth
optimization via quasi-Newton methods" (2013). A variable stays at a bound while its slope points
out.
"""

from __future__ import annotations

import math
from collections import deque
from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import dsymv, dsyr2

from branchinfo.base.arrays import Array, Indices, Mask
from branchinfo.base.encoder import Point
from branchinfo.run import Run

#: The shares of the slope in the Wolfe conditions, and the most trials in a search.
DECREASE, CURVATURE, TRIALS = 1e-4, 0.9, 20
#: A refused step is cut to no less than this share.
SHORTEST = 0.1
#: The whole metric is rescaled to the curvature of the first steps, as by Oren and Luenberger.
#: Later it is only widened, by at most `WIDENING`, since a kink would shrink it to nothing.
RESCALINGS, WIDENING = 5, 10.0
#: It ends once the value has fallen by less than the share `GAIN` over a window of iterations. The
#: window and the limit on the iterations each have a fixed part, and one for each variable.
GAIN, WINDOW, ITERATIONS = 1e-5, (5, 0.5), (100, 20)


class Approached(NamedTuple):
    """The last iterate, and the variables that had no slope at all in the last window."""

    point: Point
    idle: Indices


def descend(run: Run, start: Point, units: Array | float, gain: float = GAIN) -> Approached:
    """Iterate until the value has nearly stopped falling. The first step is a unit long."""
    lower, upper, point = run.program.lbx, run.program.ubx, start
    gradient = run.gradient(point)
    inverse = np.eye(run.n, order="F") * (units**2 / (np.linalg.norm(units * gradient) or 1.0))
    window, iterations = (int(fixed + each * run.n) for fixed, each in (WINDOW, ITERATIONS))
    latest = deque([(point.value, gradient)], window)
    for iteration in range(iterations):
        direction = _direction(inverse, gradient, point.x <= lower, point.x >= upper)
        if (trial := _search(run, point, direction)) is None:
            break
        step, change = trial.x - point.x, run.gradient(trial) - gradient
        inverse = _updated(inverse, step, change, may_shrink=iteration < RESCALINGS)
        point, gradient = trial, run.gradient(trial)
        latest.append((point.value, gradient))
        run.end_iteration(point, 1)
        if len(latest) == window and latest[0][0] - point.value <= gain * abs(point.value):
            break
    return Approached(point, np.flatnonzero(~np.any([each for _, each in latest], axis=0)))


def _updated(inverse: Array, step: Array, change: Array, may_shrink: bool) -> Array:
    """Return the BFGS update of the inverse Hessian, of which only the upper triangle is kept."""
    if not (bending := float(step @ change)) > 0:
        return inverse
    image = dsymv(1.0, inverse, change)
    scale = bending / (change @ image)
    if (scale := scale if may_shrink else min(max(scale, 1.0), WIDENING)) != 1:
        inverse, image = scale * inverse, scale * image
    pull = (1 + change @ image / bending) / 2 * step - image
    return dsyr2(1 / bending, step, pull, a=inverse, overwrite_a=True)


def _direction(inverse: Array, gradient: Array, is_low: Mask, is_high: Mask) -> Array:
    """Return the quasi-Newton direction with the variables held that would leave their bounds."""
    direction = free = dsymv(-1.0, inverse, gradient)
    held = (is_low & (gradient > 0)) | (is_high & (gradient < 0))
    while True:
        if held.any():
            columns = (np.triu(inverse) + np.triu(inverse, 1).T)[:, held]
            direction = free - columns @ np.linalg.lstsq(columns[held], free[held])[0]
            direction[held] = 0.0
        if not (leaving := (is_low & (direction < 0)) | (is_high & (direction > 0))).any():
            return direction
        held |= leaving


def _search(run: Run, centre: Point, direction: Array) -> Point | None:
    """Return a point that meets the weak Wolfe conditions, or at least lies lower, or None."""
    lower, upper, gradient = run.program.lbx, run.program.ubx, run.gradient(centre)
    slope = float(gradient @ direction)
    low, high, length, best = 0.0, math.inf, 1.0, None
    for _ in range(TRIALS if -math.inf < slope < 0 else 0):
        aim = centre.x + length * direction
        trial = run.evaluate(aim.clip(lower, upper))
        rise, expected = trial.value - centre.value, float(gradient @ (trial.x - centre.x))
        if rise < DECREASE * min(expected, 0.0) and math.isfinite(run.gradient(trial).sum()):
            low, best = length, trial
            if run.gradient(trial) @ direction >= CURVATURE * slope or (trial.x != aim).any():
                break
        else:
            high = length
        if not low and expected < 0 < rise:  # The least point of a parabola, within reason.
            length *= max(expected / (expected - rise) / 2, SHORTEST)
        else:
            length = (low + high) / 2 if high < math.inf else 2 * length
    return best
