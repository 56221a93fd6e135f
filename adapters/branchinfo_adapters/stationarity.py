"""What the hosts' stationarity tests share.

A point passes if a convex combination of gradients from right beside it is shorter than `tol`.
Three things keep that honest. The tolerance shrinks with an objective whose gradient at the
start is shorter than 1. It grows with long gradients only a little, and only once no step
helps, because a steep kink may hide a gentle slope. And gradients from across a jump do not
count.
"""

from __future__ import annotations

import math

import numpy as np

from branchinfo.base.arrays import Array, is_usable
from branchinfo.base.encoder import Point
from branchinfo.host import Outcome
from branchinfo.result import Status
from branchinfo.run import Run

#: A combination this much shorter than its gradients is one that no search can tell from zero.
RESOLUTION = 1e-9
NO_GRADIENT = Outcome(
    Status.STALLED,
    message="Stalled: the gradient is not finite at x or near it. Try another start.",
)
#: Once no step helps, a measure within this multiple of the tolerance passes.
RELAXED = 10
#: A change in the value by this share of it is rounding. One step's, and many steps' together.
NO_CHANGE, NOISE = 1e-14, 1e-13
#: A change is a jump if it is this many times what the steepest slope explains, plus this share of
#: the value.
JUMP, JUMP_SHARE = 100, 1e-9


def unit_slope(run: Run) -> float:
    """What tolerances are multiplied by: the length of the first gradient, if that is below 1."""

    def measure() -> float:
        gradient = run.gradient(run.centre)
        length = float(np.linalg.norm(gradient)) if is_usable(gradient) else 1.0
        return length if 0 < length < 1 else 1.0

    return run.state(unit_slope, measure)


def mean_length(gradients: Array, weights: Array) -> float:
    """The length of the gradients that a combination is made of."""
    return float(weights @ np.linalg.norm(gradients, axis=1))


def jumps(centre: Point, change: float, distance: float, slope: float) -> bool:
    """Whether a change of value this near the centre is more than slope and rounding explain."""
    allowed = JUMP * distance * slope + JUMP_SHARE * max(abs(centre.value), slope)
    return allowed < abs(change) < math.inf
