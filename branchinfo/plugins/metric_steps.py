"""The steps of somebody else's quasi-Newton method, in its own metric, and its gradients.

A step minimises the piecewise-linear model plus the metric's quadratic term. Its multipliers mix
the arms into a smooth *joint branch*, and the change in that one's gradient is all that the metric
has to learn. Where there is no such model, or once it creeps, the gradients are the plain ones.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from branchinfo.base.arrays import Array
from branchinfo.base.encoder import Point
from branchinfo.linear_model import Factor, KinkWatch, LinearModel, Step, correction

#: A gradient shows at least this share of the curvature that the metric assumed (Powell's damping).
#: So the update stays positive definite, and a Wolfe search accepts the whole step.
DAMPING = 0.2
#: A step counts as refused if the search kept no more than this share of it.
REFUSED = 0.5


class MetricSteps:
    """`evaluate` must remember the latest points, as the solver evaluates each trial itself."""

    def __init__(
        self,
        evaluate: Callable[[Array], Point],
        differentiate: Callable[[Point], Array],
        linearise: Callable[[Point], LinearModel | None],
    ) -> None:
        self._evaluate, self._differentiate, self._linearise = evaluate, differentiate, linearise
        self._watch, self._is_stuck = KinkWatch(), False
        #: The last step with its model, and its joint branch's gradient there.
        self._last: tuple[LinearModel, Step, Array] | None = None

    def direction(self, centre: Point, inverse_hessian: Array) -> tuple[Array, Array]:
        """Return the step, and the gradient g for which it is -inverse_hessian @ g."""
        if self._last is not None:
            model, step, gradient = self._last
            is_refused = math.dist(centre.x, model.centre.x) <= REFUSED * step.length
            self._is_stuck |= self._watch.is_stuck(
                model, math.sqrt(gradient @ gradient), is_refused
            )
        self._last = None if self._is_stuck else self._from_model(centre, inverse_hessian)
        if self._last is None:
            return -inverse_hessian @ (gradient := self._plain(centre)), gradient
        return self._last[1].direction, self._last[2]

    def gradient(self, point: Point) -> Array:
        """Return the gradient of the last step's joint branch, damped."""
        if self._last is None or point.value == math.inf or not (here := self._linearise(point)):
            return self._plain(point)
        model, step, before = self._last
        change, move = here.joint_branch(step.shares)[1] - before, point.x - model.centre.x
        # A step that had to be cut counts as a whole one, which makes the metric stiffer along it.
        assumed = -before * max(math.sqrt(move @ move) / step.length, 1.0)
        found, expected = float(move @ change), float(move @ assumed)
        if found < DAMPING * expected and expected > 0:
            mix = (1 - DAMPING) * expected / (expected - found)
            change = mix * change + (1 - mix) * assumed
        return before + change

    def _from_model(self, centre: Point, metric: Array) -> tuple[LinearModel, Step, Array] | None:
        model = self._linearise(centre)
        if model is None or model.is_postponed:
            return None
        factor = _factor_of(metric)
        step = model.minimise(factor)
        if step is None or not step.length > 0:
            return None
        trial = self._evaluate(centre.x + step.direction)
        other = correction(model, factor, step, trial)
        if other and self._evaluate(centre.x + other.direction).value < min(
            trial.value, centre.value
        ):
            step = other
        return model, step, model.joint_branch(step.shares)[1]

    def _plain(self, point: Point) -> Array:
        if point.value == math.inf:
            return np.zeros(point.x.size)
        if point.gradient is None:
            point.gradient = self._differentiate(point)
        return point.gradient


def _factor_of(metric: Array) -> Factor:
    """Return F with F F' = metric. Rounding may have left that only semidefinite."""
    try:
        return Factor(0.0, np.linalg.cholesky(metric).T.astype(float, copy=False))
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(metric)
        return Factor(0.0, (vectors * np.sqrt(np.abs(values))).T)
