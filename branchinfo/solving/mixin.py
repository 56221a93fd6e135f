"""Branch information for somebody else's solver class, whose main loop stays as it is."""

from __future__ import annotations

import math
from collections import deque
from typing import Any

import numpy as np

from branchinfo.base.arrays import EPSILON, Array, as_vector
from branchinfo.base.encoder import Encoder, Point
from branchinfo.base.errors import ModelError
from branchinfo.base.ledger import Ledger, Settings
from branchinfo.base.limits import check_time
from branchinfo.frontends.dispatch import describe
from branchinfo.frontends.program import Program
from branchinfo.host import INSIDE, Line
from branchinfo.linear_model import LinearModel
from branchinfo.plugins.arms_model import Arms
from branchinfo.plugins.branch_bundle import BranchBundle
from branchinfo.plugins.line_search import search
from branchinfo.plugins.metric_steps import MetricSteps
from branchinfo.plugins.proposals import Proposals
from branchinfo.solving.encode import encode
from branchinfo.solving.oracle import Oracle
from branchinfo.subproblems.simplex import SimplexQP

#: This many of the latest points are remembered, so that asking for one again costs nothing.
REMEMBERED = 4
#: A probe at the edge of the ball must achieve this share of the predicted decrease.
PROBE_DECREASE = 0.1
#: A step of less than this share of the radius shows that the ball is too wide.
NULL_STEP = 1e-3


class BranchMixin:
    """Replacements for the methods of a sampling, proximal bundle or quasi-Newton solver.

    It has no constructor, so it mixes in freely. A solver that is a function can use it as a plain
    object. Call `use_branches` once before each solve. Your solver keeps its radius, weight or
    metric, and its stopping test.

    Examples
    --------
    >>> solver = BranchMixin()
    >>> solver.use_branches(lambda x: abs(x[0]) + abs(x[1] - 1), [0.0, 3.0])
    >>> solver.branch_gradients([0.0, 3.0], radius=0.1).round(6) + 0.0
    array([[0., 1.]])
    >>> step, decrease = solver.branch_proposal([0.0, 3.0], weight=0.1)
    >>> step.round(6) + 0.0
    array([ 0., -2.])
    """

    def use_branches(self, model: Any, x0: Any) -> None:
        """Begin a solve.

        Parameters
        ----------
        model
            A model without bounds or constraints; or the `fun` that `augment` and `compare` hand
            to a solver, which has them as a penalty and counts the work.
        x0 : array_like
            The start.
        """
        self.__tracker = _Tracker(model, x0)

    def branch_objective(self, x: Any) -> float:
        """The value at `x`, without a gradient. It is infinite outside the model's domain."""
        return self.__started().evaluate(x).value

    def branch_gradients(self, x: Any, radius: float) -> Array:
        """Rows to use in place of the gradients at samples within `radius` of `x`.

        Minus their shortest combination leads down at least to the edge of the ball, curvature
        aside. So a search along it fails only where the ball should shrink.
        """
        return self.__started().gradients(x, _positive(radius, "radius"))

    def branch_step_size(self, x: Any, direction: Any, radius: float) -> float:
        """A step size t for `x + t * direction`, which is 0.0 if no step descends.

        `direction` is minus the shortest combination of `branch_gradients(x, radius)`, or any
        multiple of that. A step that is lost in the ball counts as none.
        """
        return self.__started().step_size(x, direction, _positive(radius, "radius"))

    def branch_proposal(self, x: Any, weight: float) -> tuple[Array, float]:
        """The step d from the centre `x` of a bundle method, and the decrease that it predicts.

        It minimises a model plus `weight * |d|^2 / 2`. Evaluate `x + d` by `branch_objective`. The
        next call learns from that trial, and sees from its `x` whether the step was serious.
        """
        tracker = self.__started()
        return tracker.proposals.propose(tracker.evaluate(x), _positive(weight, "weight"))

    def branch_direction(self, x: Any, inverse_hessian: Any) -> tuple[Array, Array]:
        """The step d of a quasi-Newton method in its own metric, and its gradient g.

        d is `-inverse_hessian @ g`. Use g as the gradient at `x`, in the search and in the update.
        """
        tracker = self.__started()
        centre, metric = tracker.evaluate(x), np.asarray(inverse_hessian, dtype=float)
        if metric.shape != (centre.x.size,) * 2 or not np.isfinite(metric).all():
            size = f"{centre.x.size} by {centre.x.size}"
            raise ValueError(f"The inverse Hessian must be a finite {size} matrix.")
        step, gradient = tracker.metric_steps.direction(centre, metric)
        return step.copy(), gradient.copy()

    def branch_slope(self, x: Any) -> Array:
        """The gradient at a point along the last `branch_direction`, for the search and the update.

        It mixes the arms as that step did, so it changes by curvature and not by kinks.
        """
        tracker = self.__started()
        return tracker.metric_steps.gradient(tracker.evaluate(x)).copy()

    def __started(self) -> _Tracker:
        try:
            return self.__tracker
        except AttributeError:
            raise ModelError("Call use_branches(model, x0) before the solve begins.") from None


class _Tracker:
    """The points, branches and models of one solve."""

    def __init__(self, model: Any, x0: Any) -> None:
        self._encoder = encoder = _encoder_of(model, x0)
        self._store = BranchBundle().track(encoder, x0)
        self._recent = deque([self._store.centre], maxlen=REMEMBERED)
        self._arms = Arms.of(encoder, Ledger(Settings()))
        #: The last answer of `gradients`, and the point that it is for.
        self._bundle: tuple[Point | None, Array] = None, np.zeros(0)
        self._qp = SimplexQP()
        self._stride = 0.0
        self.proposals = Proposals(self.evaluate, encoder.gradient, self._linearise)
        self.metric_steps = MetricSteps(self.evaluate, encoder.gradient, self._linearise)

    def evaluate(self, x: Any) -> Point:
        """The point at `x`, or a recent one that differs from it by rounding alone."""
        check_time()  # A solver that cycles among remembered points must end too.
        x = as_vector(x, "x", self._store.centre.x.size, finite=False)
        blur = 2 * EPSILON * np.abs(x).max()
        point = next((seen for seen in self._recent if np.abs(seen.x - x).max() <= blur), None)
        if point is None:
            point = self._store.evaluate(x)
        else:
            self._recent.remove(point)
        self._recent.appendleft(point)
        return point

    def branch_value(self, code: Any, x: Array) -> float:
        return self._encoder.branch_value(code, x)

    def gradients(self, x: Any, radius: float) -> Array:
        centre = self.evaluate(x)
        self._bundle = centre, self._gradients(centre, radius)
        return self._bundle[1].copy()

    def _gradients(self, centre: Point, radius: float) -> Array:
        """The model's answer. If that may lack kinks, probes add the branches in the way."""
        model = self._linearise(centre)
        bundle = model.bundle(radius) if model and model.is_regular(radius) else None
        if model and bundle and model.has_all_kinks:
            return bundle.gradients
        own = [bundle.gradients] if bundle else []
        rows = own[0] if own else self._stored(centre, radius)
        last = math.inf
        for _ in range(2 * centre.x.size):
            if not len(rows) or not 0 < (shortest := self._qp.solve(rows)).norm < last:
                break
            reach = INSIDE * radius
            last = shortest.norm
            probe = self.evaluate(centre.x - reach / last * shortest.gradient)
            if centre.value - probe.value > PROBE_DECREASE * reach * last:
                break
            rows = np.concatenate([*own, self._stored(centre, radius)])
        return rows

    def step_size(self, x: Any, direction: Any, radius: float) -> float:
        centre = self.evaluate(x)
        direction = as_vector(direction, "direction", centre.x.size)
        if not (length := float(np.linalg.norm(direction))):
            return 0.0
        point, rows = self._bundle
        rate = (
            -float((rows @ direction).max()) / length if point is centre and len(rows) else length
        )
        if not rate > 0:
            return 0.0
        line = Line(centre, direction / length, rate, max(INSIDE * radius, self._stride))
        self._stride = float(np.linalg.norm(search(self, line).x - centre.x))
        return self._stride / length if self._stride > NULL_STEP * radius else 0.0

    def _stored(self, centre: Point, radius: float) -> Array:
        bundle = self._store.bundle(centre, radius)
        return np.empty((0, centre.x.size)) if bundle is None else bundle.gradients

    def _linearise(self, point: Point) -> LinearModel | None:
        return self._arms.model(point) if self._arms else None


def _encoder_of(model: Any, x0: Any) -> Encoder:
    if isinstance(model, Encoder | Oracle):
        return encode(model)
    advice = "Run the solver as branchinfo.augment(lambda fun, x0: ...), and pass that fun here."
    try:
        program = Program.of(describe(model, x0))
    except ModelError as error:
        if "jac=True" not in str(error):
            raise
        raise ModelError(
            f"use_branches needs a function that returns its value alone. {advice}"
        ) from error
    if program.is_constrained:
        raise ModelError(f"The model has bounds or constraints, which would be lost. {advice}")
    return program.encoder


def _positive(number: float, name: str) -> float:
    if not number > 0:
        raise ValueError(f"The {name} must be positive, not {number!r}.")
    return number
