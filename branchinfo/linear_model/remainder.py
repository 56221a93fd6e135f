"""Cutting planes for what the piecewise-linear model lacks: the curvature of the joint branch L.

They are tangents of the remainder  L(x + d) - L(x) - grad L(x) d.  Those from where it is concave
are dropped.
"""

import math

import numpy as np

from branchinfo.linear_model.contract import LinearModel, Planes, Step

#: The most planes kept. They only temper the weight, so a few are enough.
PLANES = 20
#: A plane lies below the centre by at least this share of the proximal term at its distance, so
#: that one from far away cannot pass through it by accident.
LEAST_ERROR = 0.1


class Remainder:
    """The tangents' gradients and errors, and how far away they were taken."""

    def __init__(self, n: int) -> None:
        self._gradients, self._errors, self._distances = np.zeros((0, n)), np.zeros(0), np.zeros(0)

    def planes(self, weight: float) -> Planes:
        """The term to add to the model, for a proximal weight."""
        least = LEAST_ERROR * weight * self._distances**2 / 2
        return Planes(self._gradients, np.maximum(self._errors, least))

    def learn(self, old: LinearModel, new: LinearModel, step: Step, has_moved: bool) -> float:
        """Add the tangent at the far end of a step, and return the remainder over that step."""
        move = new.centre.x - old.centre.x
        (before, slope), (after, new_slope) = (
            old.joint_branch(step.shares),
            new.joint_branch(step.shares),
        )
        change, rise = new_slope - slope, after - before - float(slope @ move)
        kept, distance = (
            np.argsort(-step.plane_weights, kind="stable")[: PLANES - 1],
            math.sqrt(move @ move),
        )
        gradients, errors, distances = (
            self._gradients[kept],
            self._errors[kept],
            self._distances[kept],
        )
        if has_moved:  # The remainder is now about the new centre, and the far end is the old one.
            errors = np.concatenate([[rise], errors - gradients @ move + rise])
            gradients, distances = (
                np.concatenate([[-change], gradients - change]),
                distances + distance,
            )
        else:
            errors = np.concatenate([[change @ move - rise], errors])
            gradients = np.concatenate([[change], gradients])
        is_convex = errors > 0
        self._gradients, self._errors = gradients[is_convex], errors[is_convex]
        self._distances = np.concatenate([[distance], distances])[is_convex]
        return rise if is_convex[0] else 0.0
