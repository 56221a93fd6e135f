"""Gradient sampling: descend along the shortest combination of gradients from a small ball.

Burke, Lewis and Overton, "A robust gradient sampling algorithm for nonsmooth, nonconvex
optimization", SIAM Journal on Optimization 15 (2005).
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from branchinfo.base.encoder import Point
from branchinfo.host import INSIDE, Bundle, Host, Line, Outcome
from branchinfo.run import Run
from branchinfo.subproblems.simplex import Combination, SimplexQP
from branchinfo_adapters.line_searches import armijo, search_along
from branchinfo_adapters.options import require_fractions, require_positive
from branchinfo_adapters.sampling import DISTINCT, Ball, bundle_of
from branchinfo_adapters.stationarity import NO_CHANGE, NO_GRADIENT

#: Once full steps outnumber shortened ones by this many, even a fixed first step starts to double.
PATIENCE = 50
#: The number of steps whose chord an adaptive solve searches.
TRAIL = 4
#: That search tries half the chord, and doubles it up to this many times.
DOUBLINGS = 20
#: Where a plugin gives the bundles, samples are only a fallback, and at most this many are drawn.
FALLBACK_SAMPLES = 400
#: The bundle and its QP take about this many arrays of its size.
COPIES = 5
#: The ball shrinks after this many steps in a row that are shorter than half its radius, and grows
#: after one that is this many times longer.
SHORT_STEPS, LONG_STEP = 4, 10
#: A step of this share of the radius is a null step.
NULL_STEP = 1e-6
#: Null steps in the least ball add points, up to this multiple of the samples plus this many.
HELD_MULTIPLE, HELD_MORE = 4, 100


@dataclass(frozen=True)
class GradientSampling(Host):
    """Sample, solve the QP, search the line; shrink the ball when its centre looks stationary.

    Examples
    --------
    >>> import branchinfo as bi
    >>> host = GradientSampling(samples=10)
    >>> bi.minimize(lambda x: abs(x).sum(), [1.0, 2.0], method=host).success
    True
    """

    #: The final target (nu_opt). The final radius (epsilon_opt) is a tenth of it.
    tol: float = 1e-6
    #: Gradients drawn per iteration (m); 0 stands for 2n.
    samples: int = 0
    #: The first radius (epsilon_0), and its reduction (theta_epsilon).
    radius: float = 0.1
    radius_factor: float = 0.1
    #: The first length of the combination that shrinks the ball (nu_0), and its reduction.
    target: float = 0.1
    target_factor: float = 0.1
    #: The Armijo share (beta), and the factor that shortens a step (gamma).
    decrease: float = 1e-6
    backtrack: float = 0.5
    #: Let the radius and the trial steps follow the steps taken. If not, each search starts at 1.
    adaptive: bool = False
    decisions: ClassVar = ("collect_bundle", "compute_step", "search_line")

    def __post_init__(self) -> None:
        require_fractions(self, "radius_factor", "decrease", "backtrack")
        require_positive(self, "radius", "target_factor")

    def for_branches(self) -> Self:
        return replace(self, adaptive=True)

    def solve(self, run: Run, start: Point) -> Outcome:
        search = _Search(self, run, start)
        ball = search.ball
        qp = SimplexQP()
        while True:
            bundle = search.collect()
            if bundle is None:
                return NO_GRADIENT
            with run.solving_qp():
                shortest = qp.solve(bundle.gradients)
            if ball.is_least and (outcome := ball.outcome(search.centre, bundle, shortest)):
                return outcome
            if search.is_exhausted(shortest):
                search.shrink()
            else:
                search.descend(bundle, shortest)
            run.end_iteration(search.centre, len(bundle.points), shortest.norm)


class _Search:
    """The state of one solve."""

    def __init__(self, options: GradientSampling, run: Run, start: Point) -> None:
        self.options, self.run, self.centre = options, run, start
        self.samples = options.samples or 2 * run.n
        if run.hook.collect_bundle.get_hookimpls():
            self.samples = options.samples or min(self.samples, FALLBACK_SAMPLES)
        run.require_memory(COPIES * self.samples * run.n, "gradient sampling")
        self.ball = Ball(run, start, options.radius, options.tol)
        self.target = options.target * self.ball.unit
        self.stalled = False
        #: The length of the combination whose search has just failed.
        self.refused = math.inf
        #: The samples, which outlive a null step in the least ball.
        self.held: list[Point] = []
        self.full_steps = self.short_steps = 0
        self.stride = 0.0
        self.trail = [start]

    def collect(self) -> Bundle | None:
        """A plugin's bundle, or else the gradients at the centre and at the samples."""
        run, centre, radius = self.run, self.centre, self.ball.radius
        stalled, self.stalled = self.stalled, False
        if not self.held:
            bundle = run.hook.collect_bundle(run=run, centre=centre, radius=radius, stalled=stalled)
            if bundle:
                return bundle
            self.held = self.ball.sample(centre, self.samples)
        return bundle_of(run, [centre, *self.held])

    def is_exhausted(self, shortest: Combination) -> bool:
        """Whether the target is met, the steps are small for the ball, or a null step was vain."""
        target = max(self.target, self.options.tol * self.ball.unit)
        is_too_wide = shortest.norm <= target or self.short_steps >= SHORT_STEPS
        return shortest.norm >= self.refused or (is_too_wide and not self.ball.is_least)

    def shrink(self) -> None:
        """Reduce the radius and the target; in the least ball, count a failure."""
        if self.ball.is_least:
            self.ball.fail(self.centre)
            self.stalled = True
        else:
            self.ball.resize(self.centre, self.options.radius_factor)
            self.target *= self.options.target_factor
        self.refused, self.stride, self.held, self.short_steps = math.inf, 0.0, [], 0

    def descend(self, bundle: Bundle, shortest: Combination) -> None:
        """Search against the combination."""
        options, ball = self.options, self.ball
        if options.adaptive:
            first = max(INSIDE * ball.radius, self.stride)
        else:
            first = 2.0 ** max(0, self.full_steps - PATIENCE)
        line = Line(
            self.centre,
            shortest.gradient / -shortest.norm,
            shortest.norm,
            first,
            options.decrease,
            options.backtrack,
            geometric=not options.adaptive,
            radius=ball.radius,
            codes=bundle.codes,
        )
        self.centre = search_along(self.run, line, armijo)
        self.learn(line, float(np.linalg.norm(self.centre.x - line.centre.x)))
        if options.adaptive and self.centre is not line.centre:
            self.follow_trail()

    def follow_trail(self) -> None:
        """Every few steps, go on along their chord, which points down the valley they zigzag in."""
        self.trail.append(self.centre)
        if len(self.trail) <= TRAIL:
            return
        end = self.centre.x
        chord = self.centre.x - self.trail[0].x
        for power in range(-1, DOUBLINGS):
            trial = self.run.evaluate(end + 2.0**power * chord)
            if trial.value >= self.centre.value:
                break
            self.centre, self.refused, self.held = trial, math.inf, []
        self.trail = [self.centre]

    def learn(self, line: Line, step: float) -> None:
        """Set up the next iteration after a step of this length."""
        options, ball = self.options, self.ball
        # A step that is lost in the ball, or in rounding, changes no more than a null step does.
        is_lost = line.centre.value - self.centre.value <= NO_CHANGE * abs(self.centre.value)
        is_null = step <= NULL_STEP * ball.radius or (is_lost and ball.is_least)
        self.refused = line.rate * (1 - DISTINCT) if is_null else math.inf
        if (
            ball.is_least
            and step <= NULL_STEP * ball.radius
            and 0 < len(self.held) < HELD_MULTIPLE * self.samples + HELD_MORE
        ):
            # Random samples may never hit the branch that is in the way; this one does.
            self.held.append(self.run.evaluate(line.at(ball.radius / 2)))
            self.held += [line.centre] if step else []
        else:
            self.held = []
        is_full = step > INSIDE * line.first
        self.full_steps = self.full_steps + 1 if is_full else max(self.full_steps - (step > 0), 0)
        self.stride = 2 * step if is_full else step
        if options.adaptive and step:
            self.short_steps = self.short_steps + 1 if step < ball.radius / 2 else 0
        if options.adaptive and step > LONG_STEP * ball.radius:
            ball.resize(self.centre, 1 / options.radius_factor)
            self.target = min(self.target / options.target_factor, line.rate / 2)
