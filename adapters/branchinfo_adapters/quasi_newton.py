"""BFGS with a weak Wolfe search, which samples gradients only while its steps are poor.

Curtis and Que, "A quasi-Newton algorithm for nonconvex, nonsmooth optimization with global
convergence guarantees", Mathematical Programming Computation 7 (2015).
"""

from __future__ import annotations

import math
from collections import deque
from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial
from itertools import compress
from typing import ClassVar

import numpy as np

from branchinfo.base.arrays import HUGE, TINY, Array, is_usable
from branchinfo.base.encoder import Point
from branchinfo.cuts import bundle_size
from branchinfo.host import Bundle, Host, Line, Outcome
from branchinfo.run import Run
from branchinfo.subproblems.simplex import Combination, SimplexQP
from branchinfo_adapters.gradient_sampling import GradientSampling
from branchinfo_adapters.line_searches import search_along, weak_wolfe
from branchinfo_adapters.linearised_bfgs import descend_on_models
from branchinfo_adapters.metrics import DenseMetric, LimitedMetric
from branchinfo_adapters.options import require_fractions, require_positive
from branchinfo_adapters.sampling import DISTINCT, Ball, bundle_of
from branchinfo_adapters.stationarity import NO_GRADIENT

#: Arrays of n numbers that each remembered step takes, and each kept point with its QP.
COPIES = 4
#: A metric is dropped after this many iterations without progress, and one more for every so many
#: variables up to a limit, since it needs longer to learn more of them.
PATIENCE, VARIABLES_PER_STEP, MOST_VARIABLES = 20, 4, 400
#: A fresh metric that has gained no more than this many times the noise has never paid.
WORTHWHILE = 1e3
#: While it is not sampling, the test by nearby points is made in one of this many idle iterations.
TEST_PERIOD = 4
#: The factor that shrinks the ball after a vain search.
SHRINKING = 0.1
#: The update is skipped if the slope has risen by less than this share, as it would be singular.
LEAST_CURVATURE = 1e-12


@dataclass(frozen=True)
class QuasiNewton(Host):
    """Descend along the combination of gradients that is shortest in the BFGS metric.

    Examples
    --------
    >>> import branchinfo as bi
    >>> host = QuasiNewton(memory=5)
    >>> bi.minimize(lambda x: abs(x).sum(), [1.0, 2.0], method=host).success
    True
    """

    #: The final length of the combination, in the ordinary norm. The final radius is a tenth.
    tol: float = 1e-6
    #: The steps that the metric remembers; 0 keeps a dense matrix.
    memory: int = 0
    #: Gradients drawn in an iteration that samples.
    samples: int = 5
    #: The first sampling radius. Later it is twice the last step.
    radius: float = 0.1
    #: The Armijo share, and the share of the slope that may remain at the end of a step.
    decrease: float = 1e-8
    curvature: float = 0.5
    #: A step shorter than this share of the full one is poor, and starts the sampling.
    poor_step: float = 1e-8
    decisions: ClassVar = ("linearise", *GradientSampling.decisions)

    def __post_init__(self) -> None:
        require_fractions(self, "decrease", "curvature")
        require_positive(self, "radius", "samples")

    def solve(self, run: Run, start: Point) -> Outcome:
        model = run.hook.linearise(run=run, point=start)
        is_modelled = model is not None
        if model and not model.is_postponed:
            if outcome := descend_on_models(run, model, self.tol, self.memory, self.decrease):
                return outcome
            start = run.centre
        search = _Search(self, run, start, is_modelled)
        while not search.is_exhausted:
            if model and model.is_postponed:
                model = run.hook.linearise(run=run, point=search.centre)
                if model and not model.is_postponed:
                    own = (self.tol, self.memory, self.decrease, search.metric)
                    if outcome := descend_on_models(run, model, *own):
                        return outcome
                    search.centre = run.centre
            bundle = search.collect()
            if bundle is None:
                return NO_GRADIENT
            if outcome := search.test(bundle):
                return outcome
            search.descend(bundle)
            run.end_iteration(search.centre, len(bundle.points), search.stationarity)
        # The metric has nothing more to give, and the iteration without it is gradient sampling.
        radius = search.ball.least(search.centre)
        sampler = GradientSampling(self.tol, radius=radius, target=self.tol, adaptive=True)
        return sampler.solve(run, search.centre)


class _Search:
    """The state of one solve."""

    def __init__(self, options: QuasiNewton, run: Run, start: Point, is_modelled: bool) -> None:
        self.options, self.run, self.centre, self.is_modelled = options, run, start, is_modelled
        room = bundle_size(run.n)
        width = COPIES * options.memory or run.n
        run.require_memory(run.n * (width + COPIES * room), "qn (its option memory sets a limit)")
        #: The last iterates and samples.
        self.kept: deque[Point] = deque([start], maxlen=room)
        self.direction_qp, self.test_qp = SimplexQP(), SimplexQP()
        self.stationarity = math.nan
        #: How many iterations without a decrease that matters end a metric's use.
        self.patience = PATIENCE + min(run.n, MOST_VARIABLES) // VARIABLES_PER_STEP
        self.is_exhausted = False
        self.start_afresh()

    def start_afresh(self) -> None:
        """Take a multiple of the identity as the metric, such that the first step has length 1."""
        run, memory = self.run, self.options.memory
        gradient = self.run.gradient(self.centre)
        self.ball = Ball(run, self.centre, self.options.radius, self.options.tol)
        self.sampling = not is_usable(gradient)
        scale = 1.0 if self.sampling else 1 / (float(np.linalg.norm(gradient)) or 1.0)
        self.metric = LimitedMetric(run.n, scale, memory) if memory else DenseMetric(run.n, scale)
        self.fresh_value = self.marked_value = self.centre.value
        self.idle_steps = 0
        #: The length of the last step, and of the combination whose search has just failed.
        self.taken = self.refused = math.inf

    def collect(self) -> Bundle | None:
        """The centre's gradient, and its neighbours' after a poor step."""
        if self.sampling:
            return self.neighbours(self.ball.radius, self.options.samples)
        return bundle_of(self.run, [self.centre])

    def neighbours(self, radius: float, samples: int) -> Bundle | None:
        """A plugin's bundle, or else the points kept within the radius and some new ones."""
        run, centre = self.run, self.centre
        if bundle := run.hook.collect_bundle(run=run, centre=centre, radius=radius, stalled=False):
            return bundle
        self.kept.extend(self.ball.sample(centre, samples))
        offsets = np.array([point.x for point in self.kept]) - centre.x
        near = np.einsum("ij,ij->i", offsets, offsets) <= radius**2
        return bundle_of(run, [centre, *compress(self.kept, near)])

    def test(self, bundle: Bundle) -> Outcome | None:
        """Test for stationarity, in the ordinary norm, once the steps fit in the least ball."""
        ball = self.ball
        least = self.ball.least(self.centre)
        if self.sampling and not ball.is_least:
            return None
        if not self.sampling and self.taken <= least and not self.idle_steps % TEST_PERIOD:
            bundle = self.neighbours(least, 0) or bundle
        shortest = self.solve_qp(self.test_qp, bundle.gradients)
        self.stationarity = shortest.norm
        return ball.outcome(self.centre, bundle, shortest)

    def solve_qp(self, qp: SimplexQP, rows: Array) -> Combination:
        with self.run.solving_qp() if len(rows) > 1 else nullcontext():
            return qp.solve(rows)

    def descend(self, bundle: Bundle) -> None:
        """Search along the quasi-Newton direction, and update the metric and the ball."""
        run, ball, options = self.run, self.ball, self.options
        shortest = self.solve_qp(self.direction_qp, self.metric.scale(bundle.gradients))
        direction = self.metric.unscale(-shortest.gradient)
        length = math.sqrt(direction @ direction)
        if shortest.norm >= self.refused or not TINY < length < HUGE:
            self.refused, self.sampling = math.inf, True
            self.idle_steps += self.patience if ball.is_least else 0
            ball.resize(self.centre, SHRINKING)
        else:
            line = Line(
                self.centre,
                direction / length,
                shortest.norm**2 / length,
                length,
                decrease=options.decrease,
                radius=ball.radius,
                codes=bundle.codes,
                is_modelled=self.is_modelled,
            )
            self.centre = search_along(run, line, partial(weak_wolfe, curvature=options.curvature))
            self.learn(line, shortest)
            if self.taken:
                ball.resize(self.centre, 2 * self.taken / ball.radius)
        self.watch_progress()

    def learn(self, line: Line, shortest: Combination) -> None:
        step = self.centre.x - line.centre.x
        self.taken = math.sqrt(step @ step)
        self.refused = (
            shortest.norm * (1 - DISTINCT) if self.sampling and not self.taken else math.inf
        )
        self.sampling = self.taken <= self.options.poor_step * line.first
        if not self.taken:
            return
        self.kept.append(self.centre)
        before, after = self.run.gradient(line.centre), self.run.gradient(self.centre)
        if not is_usable(after):
            self.sampling = True
        elif (
            is_usable(before) and step @ (after - before) > LEAST_CURVATURE * self.taken * line.rate
        ):
            self.metric.update(step, shortest.gradient * (-self.taken / line.first), after - before)

    def watch_progress(self) -> None:
        """Drop a metric that has stopped paying; give up on one that never paid."""
        value = self.centre.value
        noise = self.ball.noise(self.centre)
        self.idle_steps += 1
        if self.marked_value - value > noise:
            self.marked_value, self.idle_steps = value, 0
        elif self.idle_steps > self.patience:
            self.is_exhausted = self.fresh_value - value <= WORTHWHILE * noise
            self.start_afresh()
