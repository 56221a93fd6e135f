"""BFGS on a piecewise-linear model: the quasi-Newton host's iteration when a plugin offers one.

The model has the kinks, so the metric has only the curvature of the joint branch to learn, which is
smooth. This is the method of Han (1981) for minimax problems and of Fletcher (1982) for composite
ones, with Powell's damping and the self-scaling of Oren and Luenberger.
"""

from __future__ import annotations

import math

import numpy as np

from branchinfo.base.arrays import HUGE, TINY, Array
from branchinfo.base.encoder import Point
from branchinfo.host import Line, Outcome
from branchinfo.linear_model import KinkWatch, LinearModel, Step, correction
from branchinfo.run import Run
from branchinfo.subproblems.simplex import Combination
from branchinfo_adapters.line_searches import MOST_SHARE, interpolated, search_along
from branchinfo_adapters.metrics import DenseMetric, LimitedMetric
from branchinfo_adapters.sampling import Ball
from branchinfo_adapters.stationarity import NO_CHANGE

#: Beyond this many variables the metric keeps only so many steps, so that the QP stays sparse.
DENSE_VARIABLES, MEMORY = 100, 15
#: One update lowers the curvature along its step to no less than this share (Powell's 0.2).
DAMPING = 0.2
#: Where the curvature was overestimated, the whole metric is first scaled up by at most this.
GROWTH = 30.0
#: The search cuts a step to no less than this share. Then the metric is cut instead.
SHORTEST = 1e-3
#: The model is given up after this many iterations in a row without a decrease that matters.
PATIENCE = 8
#: The relative error of a curvature that should be zero.
FLAT = 1e-8


def descend_on_models(
    run: Run,
    model: LinearModel,
    tol: float,
    memory: int,
    decrease: float,
    metric: DenseMetric | LimitedMetric | None = None,
) -> Outcome | None:
    """Iterate from the model's centre, with any metric so far. None once they stop paying."""
    search = _Search(run, model, tol, memory)
    if metric is not None:
        search.metric, search.may_shrink = metric, search.is_limited
    while not search.is_exhausted and search.find_step():
        if outcome := search.test():
            return outcome
        centre = search.descend(decrease)
        run.end_iteration(centre, search.model.size, search.slope)
    return None


class _Search:
    """The state of one solve."""

    #: The model's minimiser, the gradient of its joint branch, and that gradient's length.
    step: Step
    aggregate: Array
    slope: float

    def __init__(self, run: Run, model: LinearModel, tol: float, memory: int) -> None:
        self.run, self.model, self.watch = run, model, KinkWatch()
        model.centre.gradient = model.gradient
        self.ball = Ball(run, model.centre, 0.0, tol)
        scale = 1 / (float(np.linalg.norm(model.gradient)) or 1.0)
        memory = memory or (MEMORY if run.n > DENSE_VARIABLES else 0)
        self.metric = (
            LimitedMetric(run.n, scale, memory, 0.0) if memory else DenseMetric(run.n, scale)
        )
        #: A dense metric keeps all that it has learnt, so only its first scaling may shrink it.
        self.may_shrink, self.is_limited = True, memory > 0
        self.idle_steps, self.is_exhausted = 0, False

    def find_step(self) -> bool:
        """Minimise the model in the metric."""
        if step := self.model.minimise(self.metric.factor):
            self.take(step)
        return step is not None

    def take(self, step: Step) -> None:
        self.step, self.aggregate = step, self.model.joint_branch(step.shares)[1]
        self.slope = math.sqrt(self.aggregate @ self.aggregate)

    def test(self) -> Outcome | None:
        """The host's test in the least ball, once the step says that it may pass."""
        ball, centre = self.ball, self.model.centre
        if self.slope > ball.tol * ball.unit and self.step.decrease > ball.noise(centre):
            return None
        bundle = self.model.bundle(radius := ball.least(centre))
        if bundle is None or not self.model.is_regular(radius):
            return None
        (shortest,) = bundle.gradients
        length = math.sqrt(shortest @ shortest)
        return ball.outcome(centre, bundle, Combination(np.ones(1), shortest, length))

    def descend(self, decrease: float) -> Point:
        """Search along the step, learn from it, and return the next iterate."""
        run, centre, step = self.run, self.model.centre, self.step
        if not (TINY < step.length < HUGE and step.decrease > 0):
            self.is_exhausted = True
            return centre
        direction, rate = step.direction / step.length, step.decrease / step.length
        line = Line(centre, direction, rate, step.length, decrease, is_modelled=True)
        point = search_along(run, line, self.backtrack)
        share = float(np.linalg.norm(point.x - centre.x)) / self.step.length
        self.idle_steps = (
            0 if centre.value - point.value > self.ball.noise(point) else self.idle_steps + 1
        )
        self.is_exhausted = self.idle_steps >= PATIENCE
        self.is_exhausted |= self.watch.is_stuck(
            self.model, self.slope, refused=share <= MOST_SHARE
        )
        if not share:
            self.metric.rescale(SHORTEST)
            return centre
        if model := run.hook.linearise(run=run, point=point):
            self.model = model
            self.learn(point.x - centre.x, share)
        self.is_exhausted |= model is None
        return point

    def backtrack(self, run: Run, line: Line) -> Point:
        """Try the full step, then its correction, then the minimisers of parabolas."""
        length, value = line.first, line.centre.value
        trial = run.evaluate(line.at(length))
        if max(self.step.decrease, trial.value - value) <= NO_CHANGE * abs(value):
            return trial  # Values can no longer judge a step, but the gradients still improve.
        if other := correction(self.model, self.metric.factor, self.step, trial):
            second = run.evaluate(line.centre.x + other.direction)
            if second.value < trial.value and line.accepts(length, second.value):
                self.take(other)
                return second
        while not line.accepts(length, trial.value):
            length *= interpolated((value - trial.value) / (line.rate * length))
            if length <= max(line.shortest, SHORTEST * line.first):
                return line.centre
            trial = run.evaluate(line.at(length))
        return trial

    def learn(self, move: Array, share: float) -> None:
        """Update the metric after a move by this share of the step."""
        change = self.model.joint_branch(self.step.shares)[1] - self.aggregate
        unscaled = share * self.step.scaled
        assumed, found = float(unscaled @ unscaled), float(move @ change)
        if not (math.isfinite(found) and assumed > 0):
            return
        stiffening = max(found / assumed, 1 / GROWTH) if found > -FLAT * assumed else 1.0
        if not self.may_shrink:
            stiffening = min(stiffening, 1.0)
        if share <= MOST_SHARE:  # The search had to cut the step.
            stiffening = max(stiffening, 1 / math.sqrt(share))
        self.metric.rescale(1 / stiffening)
        self.may_shrink, assumed = self.is_limited, assumed * stiffening
        if found < DAMPING * assumed:
            mix = (1 - DAMPING) * assumed / (assumed - found)
            change = mix * change - (1 - mix) * share * stiffening * self.aggregate
        if move @ change > 0:
            self.metric.update(move, unscaled * math.sqrt(stiffening), change)
